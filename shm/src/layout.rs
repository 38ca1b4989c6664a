//! The sizes of pages, and where the regions of a segment lie.

use std::ops::Range;

use nix::libc;
use serde::{Deserialize, Deserializer, Serialize};

/// The only size of huge page that segments use, whatever the kernel's default is.
pub(crate) const HUGE: usize = 2 << 20;
/// Small regions are padded to this, a multiple of every base page size.
const SMALL: usize = 64 << 10;

/// The bytes in one of the kernel's ordinary pages.
pub(crate) fn base_page() -> usize {
    // SAFETY: `sysconf` only returns a number.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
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
        let huge = pages == Pages::Huge || pages == Pages::Auto && region_bytes.iter().any(|&b| b >= HUGE);
        let mut layout = Self { bounds: vec![0], aim: if huge { PageKind::Thp } else { PageKind::Small } };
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
        if self.wants_huge_pages() { HUGE } else { SMALL }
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
