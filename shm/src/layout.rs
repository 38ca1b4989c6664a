//! The sizes of pages, and where the regions of a segment lie.

use std::ops::Range;
use std::sync::LazyLock;

use nix::libc;
use serde::{Deserialize, Deserializer, Serialize};

/// The size of the hugetlb pages that segments use, whatever the kernel's default is. Over base pages of 4 KiB,
/// it is also that of a transparent huge page.
pub(crate) const HUGE: usize = 2 << 20;
/// Small regions are padded to this, a multiple of every base page size.
const SMALL: usize = 64 << 10;

/// The bytes in one of the kernel's ordinary pages.
pub(crate) fn base_page() -> usize {
    // SAFETY: `sysconf` only returns a number.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// The bytes in a transparent huge page, which is 512 MiB on an Arm kernel with base pages of 64 KiB.
fn transparent_page() -> usize {
    static BYTES: LazyLock<usize> = LazyLock::new(|| {
        let text = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
        text.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(HUGE)
    });
    *BYTES
}

/// The pages to ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pages {
    /// Huge pages where a region fills one.
    #[default]
    Auto,
    Huge,
    Small,
}

/// The pages that the kernel gave, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum PageKind {
    #[serde(rename = "4k")]
    Small,
    #[serde(rename = "thp")]
    Thp,
    #[serde(rename = "hugetlb")]
    Hugetlb,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    /// Where each region starts, and where the last ends.
    #[serde(deserialize_with = "checked_bounds")]
    bounds: Vec<usize>,
    /// The pages that the segment is meant to get.
    pub(crate) aim: PageKind,
    unit: usize,
}

/// Slices are made from the bounds without a check, so those that come in a message are checked here.
fn checked_bounds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<usize>, D::Error> {
    let bounds = Vec::<usize>::deserialize(deserializer)?;
    let is_page = |&bound: &usize| bound.is_multiple_of(SMALL) && bound <= isize::MAX as usize;
    let are_sound = bounds.first() == Some(&0) && bounds.is_sorted() && bounds.iter().all(is_page);
    if are_sound {
        Ok(bounds)
    } else {
        Err(serde::de::Error::custom("a segment's regions overlap or are not whole pages"))
    }
}

impl Layout {
    /// Regions of at least these sizes. If one of them is to have huge pages, all are padded to those.
    pub fn new(region_bytes: &[usize], pages: Pages) -> Self {
        Self::for_kernel(region_bytes, pages, transparent_page())
    }

    fn for_kernel(region_bytes: &[usize], pages: Pages, transparent_page: usize) -> Self {
        let largest = region_bytes.iter().copied().max().unwrap_or(0);
        let (aim, unit) = match pages {
            Pages::Small => (PageKind::Small, SMALL),
            Pages::Auto if largest < HUGE => (PageKind::Small, SMALL),
            // Padding a region to very large pages must not add more than an eighth to it.
            _ if largest / 8 >= transparent_page => (PageKind::Thp, transparent_page.max(HUGE)),
            _ => (PageKind::Thp, HUGE),
        };
        let mut layout = Self { bounds: vec![0], aim, unit };
        for &bytes in region_bytes {
            layout.bounds.push(layout.bytes() + bytes.max(1).next_multiple_of(layout.unit()));
        }
        layout
    }

    pub fn wants_huge_pages(&self) -> bool {
        self.aim != PageKind::Small
    }

    /// The size of which every region is a multiple. No page of the segment is larger.
    pub fn unit(&self) -> usize {
        self.unit
    }

    /// The multiple of which a mapping's address must be, for the kernel to give it huge pages.
    pub fn alignment(&self) -> usize {
        self.unit.max(HUGE)
    }

    pub fn bytes(&self) -> usize {
        self.bounds[self.regions()]
    }

    pub fn regions(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn region(&self, index: usize) -> Range<usize> {
        self.bounds[index]..self.bounds[index + 1]
    }
}

#[cfg(test)]
mod tests {
    use serde::de::IntoDeserializer;

    use super::*;

    #[test]
    fn only_large_regions_are_padded_to_the_transparent_pages_of_a_kernel_with_large_base_pages() {
        let sizes = |bytes: usize, page: usize| {
            let layout = Layout::for_kernel(&[bytes, 1], Pages::Auto, page << 20);
            [layout.alignment(), layout.region(0).len(), layout.region(1).len()].map(|bytes| bytes >> 20)
        };
        assert_eq!(sizes(4097 << 20, 512), [512, 4608, 512]);
        assert_eq!(sizes(4097 << 20, 2), [2, 4098, 2]);
        assert_eq!(sizes(513 << 20, 512), [2, 514, 2]);
    }

    #[test]
    fn only_ascending_whole_pages_are_decoded() {
        let is_decoded = |bounds: &[usize]| {
            checked_bounds(IntoDeserializer::<serde::de::value::Error>::into_deserializer(bounds.to_vec()))
                .is_ok()
        };
        assert!(is_decoded(&Layout::new(&[1, 3 << 20], Pages::Auto).bounds));
        for bounds in [&[][..], &[SMALL], &[0, 2 * SMALL, SMALL], &[0, 8], &[0, usize::MAX - SMALL + 1]] {
            assert!(!is_decoded(bounds), "{bounds:?}");
        }
    }
}
