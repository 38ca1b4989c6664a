//! A shared segment: one memfd that every process maps, with a region for each worker.
//!
//! It has no name, so no other user can open it, and the kernel frees it with its last process.

use std::fs::File;
use std::ops::Range;
use std::os::fd::OwnedFd;

use anyhow::{Result, ensure};
use bytemuck::Pod;
use ljcoord_errors::Error;
use nix::errno::Errno;
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::layout::HUGE;
use crate::{Barrier, Layout, PageKind, Pages, Turnstile};

/// A mapping of a segment.
///
/// The borrow checker orders access within a process. Between processes the stages do: in a stage a
/// region is either written by one process or read by any, never both.
pub struct Segment {
    base: *mut u8,
    memory: Memory,
    layout: Layout,
}

enum Memory {
    /// The start and the length of the addresses that were reserved.
    Mapped(*mut libc::c_void, usize),
    Heap(#[expect(dead_code, reason = "it is reached through the segment's base")] Vec<CacheLine>),
}

#[derive(Clone)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

// SAFETY: a segment owns its mapping like a `Box<[u8]>`, and writes need `&mut self`.
unsafe impl Send for Segment {}
// SAFETY: as above; `&self` gives only reads and calls that leave the contents as they are.
unsafe impl Sync for Segment {}

impl Segment {
    /// A new segment of zeros, which takes no memory until its regions are faulted. Huge pages come
    /// from the hugetlb pool only if `try_pool`.
    pub fn create(region_bytes: &[usize], pages: Pages, try_pool: bool) -> Result<(OwnedFd, Self)> {
        let layout = Layout::new(region_bytes, pages);
        // Past this limit the kernel would end the process with a signal.
        let (most, _) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_FSIZE)?;
        let bytes = layout.bytes();
        ensure!(
            bytes as u64 <= most,
            Error::resources(format!(
                "a segment needs {bytes} bytes, but {most} are available under `ulimit -f`; raise it"
            ))
        );
        let create = |aim, flags| {
            let mut layout = layout.clone();
            layout.aim = aim;
            let file = File::from(memfd_create("ljcoord", MFdFlags::MFD_CLOEXEC | flags)?);
            file.set_len(layout.bytes() as u64)?;
            let fd = OwnedFd::from(file);
            let segment = Self::map(&fd, layout)?;
            anyhow::Ok((fd, segment))
        };
        // Mapping reserves from the hugetlb pool, and fails at once if that is too small.
        if layout.wants_huge_pages()
            && try_pool
            && let Ok(made) = create(PageKind::Hugetlb, MFdFlags::MFD_HUGETLB | MFdFlags::MFD_HUGE_2MB)
        {
            return Ok(made);
        }
        create(layout.aim, MFdFlags::empty())
    }

    /// A segment of zeros with one region, for this process alone. It needs no system call, and its region is
    /// aligned only to cache lines.
    pub fn on_heap(bytes: usize) -> Self {
        let layout = Layout::new(&[bytes], Pages::Small);
        let mut lines: Vec<CacheLine> = vec![CacheLine([0; 64]); layout.bytes() / size_of::<CacheLine>()];
        Self { base: lines.as_mut_ptr().cast(), memory: Memory::Heap(lines), layout }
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
        let segment = Self { base: base.cast(), memory: Memory::Mapped(start, bytes + HUGE), layout };
        let fd = std::os::fd::AsRawFd::as_raw_fd(fd);
        // SAFETY: the range lies inside the reservation just made, which nothing else uses.
        let mapped =
            unsafe { libc::mmap(base, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, fd, 0) };
        ensure!(mapped != MAP_FAILED, failure());
        segment.request_page_size();
        segment.hide_from_children();
        Ok(segment)
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The address of a byte of the segment, or of its end.
    pub(crate) fn address(&self, offset: usize) -> *mut u8 {
        assert!(offset <= self.layout.bytes());
        self.base.wrapping_add(offset)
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
        (0..self.layout.regions()).map(part).collect()
    }

    /// The barrier in the first words of a segment that is kept for this alone.
    pub fn barrier(&self) -> &Barrier {
        // SAFETY: the words are mapped, aligned and at first zero, and every process uses them only as this.
        unsafe { &*self.base.cast() }
    }

    /// The first `N` cache lines as turnstiles, and the rest as counters. No other view of the segment is
    /// ever used.
    pub fn turnstiles_and_counters<const N: usize>(
        &self,
    ) -> (&[Turnstile; N], &[std::sync::atomic::AtomicU64]) {
        let counters = &self.atomic_words()[size_of::<[Turnstile; N]>() / 8..];
        // SAFETY: the lines are mapped, aligned and at first zero, and every process uses them only as this.
        (unsafe { &*self.base.cast() }, counters)
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        if let Memory::Mapped(start, bytes) = self.memory {
            // SAFETY: the reservation is this segment's own, and no borrow of it outlives the segment.
            unsafe { libc::munmap(start, bytes) };
        }
    }
}
