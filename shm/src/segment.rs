//! A shared segment: one memfd that every process maps, with a region for each worker.
//!
//! It has no name, so no other user can open it, and the kernel frees it with its last process.

use std::fs::File;
use std::ops::Range;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, bail, ensure};
use bytemuck::Pod;
use ljcoord_errors::Error;
use nix::errno::Errno;
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};

use crate::Barrier;
use crate::memory::kilobytes;

const HUGE: usize = 2 << 20;
/// Small regions are padded to this, a multiple of every base page size.
const SMALL: usize = 64 << 10;
const MADV_POPULATE_READ: i32 = 22;
const MADV_POPULATE_WRITE: i32 = 23;
const MADV_COLLAPSE: i32 = 25;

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

/// The nodes on which a region's pages should lie.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Policy {
    Bind(u32),
    Interleave(Vec<u32>),
}

impl Policy {
    pub fn nodes(&self) -> &[u32] {
        match self {
            Self::Bind(node) => std::slice::from_ref(node),
            Self::Interleave(nodes) => nodes,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    /// Where each region starts, and where the last ends.
    bounds: Vec<usize>,
    aim: PageKind,
}

impl Layout {
    pub fn bytes(&self) -> usize {
        self.bounds[self.bounds.len() - 1]
    }

    pub fn region(&self, index: usize) -> Range<usize> {
        self.bounds[index]..self.bounds[index + 1]
    }
}

/// A mapping of a segment.
///
/// The borrow checker orders access within a process. Between processes the stages do: in a stage a
/// region is either written by one process or read by any, never both.
pub struct Segment {
    base: *mut u8,
    reservation: (*mut libc::c_void, usize),
    layout: Layout,
}

// SAFETY: a segment owns its mapping like a `Box<[u8]>`, and writes need `&mut self`.
unsafe impl Send for Segment {}
// SAFETY: as above; `&self` gives only reads and calls that leave the contents as they are.
unsafe impl Sync for Segment {}

impl Segment {
    /// About what a region of `bytes` takes, in whole pages.
    pub fn padded(bytes: usize, pages: Pages) -> usize {
        bytes.max(1).next_multiple_of(if pages == Pages::Huge || pages == Pages::Auto && bytes >= HUGE {
            HUGE
        } else {
            SMALL
        })
    }

    /// A new segment of zeros, which takes no memory until its regions are faulted. Huge pages come
    /// from the hugetlb pool only if `try_pool`.
    pub fn create(region_bytes: &[usize], pages: Pages, try_pool: bool) -> Result<(OwnedFd, Self)> {
        let huge = pages == Pages::Huge || pages == Pages::Auto && region_bytes.iter().any(|&b| b >= HUGE);
        let mut bounds = vec![0];
        for bytes in region_bytes {
            bounds.push(
                bounds[bounds.len() - 1] + bytes.max(&1).next_multiple_of(if huge { HUGE } else { SMALL }),
            );
        }
        // Past this limit the kernel would end the process with a signal.
        let (most, _) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_FSIZE)?;
        let bytes = bounds[bounds.len() - 1];
        ensure!(
            bytes as u64 <= most,
            Error::resources(format!(
                "a segment needs {bytes} bytes, but {most} are available under `ulimit -f`; raise it"
            ))
        );
        let create = |aim, flags| {
            let layout = Layout { bounds: bounds.clone(), aim };
            let file = File::from(memfd_create("ljcoord", MFdFlags::MFD_CLOEXEC | flags)?);
            file.set_len(layout.bytes() as u64)?;
            let fd = OwnedFd::from(file);
            let segment = Self::map(&fd, layout)?;
            anyhow::Ok((fd, segment))
        };
        // Mapping reserves from the hugetlb pool, and fails at once if that is too small.
        if huge
            && try_pool
            && let Ok(made) = create(PageKind::Hugetlb, MFdFlags::MFD_HUGETLB | MFdFlags::MFD_HUGE_2MB)
        {
            return Ok(made);
        }
        create(if huge { PageKind::Thp } else { PageKind::Small }, MFdFlags::empty())
    }

    /// Maps at a 2 MiB boundary, without which the kernel gives no transparent huge pages.
    pub fn map(fd: &OwnedFd, layout: Layout) -> Result<Self> {
        use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_FIXED, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
        let bytes = layout.bytes();
        let failure = || {
            Error::resources(format!(
                "cannot map {bytes} bytes ({}); raise `ulimit -v` or join less",
                Errno::last()
            ))
        };
        // SAFETY: a new anonymous mapping at an address of the kernel's choice touches nothing else.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), bytes + HUGE, 0, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) };
        ensure!(start != MAP_FAILED, failure());
        let base = start.map_addr(|address| address.next_multiple_of(HUGE));
        let segment = Self { base: base.cast(), reservation: (start, bytes + HUGE), layout };
        let fd = std::os::fd::AsRawFd::as_raw_fd(fd);
        // SAFETY: the range lies inside the reservation just made, which nothing else uses.
        let mapped =
            unsafe { libc::mmap(base, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, fd, 0) };
        ensure!(mapped != MAP_FAILED, failure());
        Ok(segment)
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn region<T: Pod>(&self, index: usize) -> &[T] {
        let range = self.layout.region(index);
        // SAFETY: the range is mapped for as long as `self` lives, and no one writes it in this stage.
        bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(self.base.add(range.start), range.len()) })
    }

    pub fn region_mut<T: Pod>(&mut self, index: usize) -> &mut [T] {
        let range = self.layout.region(index);
        // SAFETY: the range is mapped, `self` is borrowed alone, and no one else uses it in this stage.
        bytemuck::cast_slice_mut(unsafe {
            std::slice::from_raw_parts_mut(self.base.add(range.start), range.len())
        })
    }

    /// All regions as one array, for a stage in which every process may write anywhere. No other view
    /// of the segment is used in such a stage.
    pub fn atomic_words(&self) -> &[std::sync::atomic::AtomicU64] {
        // SAFETY: the mapping is writable, page-aligned and lives as long as `self`; all access is atomic.
        unsafe { std::slice::from_raw_parts(self.base.cast(), self.layout.bytes() / 8) }
    }

    /// All regions as one array, for a stage in which no process writes it.
    pub fn whole<T: Pod>(&self) -> &[T] {
        // SAFETY: the range is mapped for as long as `self` lives, and no one writes it in this stage.
        bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(self.base, self.layout.bytes()) })
    }

    /// Some items of that array, for a stage in which the nodes have agreed on who writes which.
    pub fn part_of_whole_mut<T: Pod>(&mut self, items: Range<usize>) -> &mut [T] {
        assert!(items.start <= items.end && items.end <= self.layout.bytes() / size_of::<T>());
        let start = self.base.wrapping_add(items.start * size_of::<T>());
        // SAFETY: the stretch is mapped, `self` is borrowed alone, and no other process uses it in this stage.
        bytemuck::cast_slice_mut(unsafe {
            std::slice::from_raw_parts_mut(start, items.len() * size_of::<T>())
        })
    }

    /// A stretch of items in each region, for a stage in which the nodes have agreed on who writes which.
    pub fn stretches_mut<T: Pod>(&mut self, stretch: impl Fn(usize) -> Range<usize>) -> Vec<&mut [T]> {
        let part = |index| {
            let (region, items) = (self.layout.region(index), stretch(index));
            assert!(items.start <= items.end && items.end <= region.len() / size_of::<T>());
            let (start, bytes) = (region.start + items.start * size_of::<T>(), items.len() * size_of::<T>());
            // SAFETY: each stretch lies in a region of its own, `self` is borrowed alone, and no
            // other process uses the stretch in this stage.
            bytemuck::cast_slice_mut(unsafe { std::slice::from_raw_parts_mut(self.base.add(start), bytes) })
        };
        (0..self.layout.bounds.len() - 1).map(part).collect()
    }

    /// The barrier in the first words of a segment that is kept for this alone.
    pub fn barrier(&self) -> &Barrier {
        // SAFETY: the words are mapped, aligned and at first zero, and every process uses them only as this.
        unsafe { &*self.base.cast() }
    }

    /// Asks the kernel for the node of up to `most` pages, spread evenly over a region. A page that is
    /// not in memory gets a negative number.
    pub fn page_nodes(&self, index: usize, most: usize) -> Result<Vec<i32>> {
        let region = self.layout.region(index);
        // An odd stride, so that interleaved pages do not all seem to lie on one node.
        let stride = ((region.len() / 4096).div_ceil(most) | 1) * 4096;
        let pages: Vec<*mut u8> =
            region.step_by(stride).map(|offset| self.base.wrapping_add(offset)).collect();
        let mut nodes = vec![-1; pages.len()];
        // SAFETY: without target nodes `move_pages` moves nothing; it writes one status for each page.
        let status = unsafe {
            libc::syscall(libc::SYS_move_pages, 0, pages.len(), pages.as_ptr(), 0usize, nodes.as_mut_ptr(), 0)
        };
        Errno::result(status)
            .context("the kernel will not say where pages lie (containers need CAP_SYS_NICE)")?;
        Ok(nodes)
    }

    /// Decides where a region's future pages go. Containers deny this by default.
    pub fn place(&self, index: usize, policy: &Policy) -> Result<()> {
        let (mode, nodes) = (
            if matches!(policy, Policy::Bind(_)) { libc::MPOL_BIND } else { libc::MPOL_INTERLEAVE },
            policy.nodes(),
        );
        let range = self.layout.region(index);
        let mut mask = vec![0u64; nodes.iter().max().map_or(0, |&node| node as usize) / 64 + 2];
        nodes.iter().for_each(|node| mask[*node as usize / 64] |= 1 << (node % 64));
        let start = self.base.wrapping_add(range.start);
        // SAFETY: `mbind` reads the mask, whose length it is told, and leaves the contents as they are.
        let status = unsafe {
            libc::syscall(
                libc::SYS_mbind,
                start,
                range.len(),
                mode as usize,
                mask.as_ptr(),
                mask.len() * 64,
                0usize,
            )
        };
        Errno::result(status).map(drop).context("mbind")
    }

    /// Gives memory to one of `parts` shares of a region, so that threads can fault side by side.
    pub fn fault(&self, index: usize, part: usize, parts: usize) -> Result<()> {
        let region = self.layout.region(index);
        for start in region.clone().step_by(HUGE).skip(part).step_by(parts) {
            let page = start..region.end.min(start + HUGE);
            // Collapsing needs one small page to start from, and works whatever `shmem_enabled` says.
            let collapse = || {
                self.advise(start..start + 1, MADV_POPULATE_WRITE)
                    .and(self.advise(page.clone(), MADV_COLLAPSE))
            };
            if self.layout.aim == PageKind::Thp {
                let _ = collapse();
            }
            match self.advise(page, MADV_POPULATE_WRITE) {
                // Kernels before 5.14 cannot populate; there the first write faults.
                Ok(()) | Err(Errno::EINVAL) => {}
                Err(error) => {
                    bail!(Error::resources(format!(
                        "the kernel has no memory for a segment ({error}); free some or join less"
                    )))
                }
            }
        }
        Ok(())
    }

    /// Fills this process's page tables for all regions, so that no stage pays for that.
    pub fn attach(&self) {
        // Where this fails, the first read does the same work.
        let _ = self.advise(0..self.layout.bytes(), MADV_POPULATE_READ);
    }

    fn advise(&self, range: Range<usize>, advice: i32) -> nix::Result<()> {
        // SAFETY: the range is mapped, and neither populating nor collapsing changes its contents.
        Errno::result(unsafe { libc::madvise(self.base.add(range.start).cast(), range.len(), advice) })
            .map(drop)
    }

    /// The kind of the pages that this process has touched: `Thp` if at least nine in ten are huge.
    pub fn page_kind(&self) -> Result<PageKind> {
        if self.layout.aim == PageKind::Hugetlb {
            return Ok(PageKind::Hugetlb);
        }
        let smaps = std::fs::read_to_string("/proc/self/smaps").context("cannot read /proc/self/smaps")?;
        let ours = self.base.addr()..self.base.addr() + self.layout.bytes();
        let (mut inside, mut resident, mut huge) = (false, 0, 0);
        for line in smaps.lines() {
            if let Some(start) =
                line.split_once('-').and_then(|(start, _)| usize::from_str_radix(start, 16).ok())
            {
                inside = ours.contains(&start);
            } else if inside {
                resident += kilobytes(line, "Rss:").unwrap_or(0);
                huge += kilobytes(line, "ShmemPmdMapped:").unwrap_or(0);
            }
        }
        Ok(if huge > 0 && huge * 10 >= resident * 9 { PageKind::Thp } else { PageKind::Small })
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        // SAFETY: the reservation is this segment's own, and no borrow of it outlives the segment.
        unsafe { libc::munmap(self.reservation.0, self.reservation.1) };
    }
}
