//! The memory under a segment: one memfd that every process maps, with a region for each worker.
//!
//! It has no name, so no other user can open it, and the kernel frees it with its last process.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use nix::errno::Errno;
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::layout::HUGE;
use crate::{Layout, PageKind, Pages};

/// A range of addresses whose pages can be placed, faulted and audited. It gives no access to its contents:
/// for that it becomes one view, such as a [`Segment`](crate::Segment) or an [`AtomicSegment`](crate::AtomicSegment).
///
/// A process has at most one mapping of a memfd, so that whoever owns the mapping owns every way in which
/// the process can reach those bytes.
pub struct Mapping {
    base: *mut u8,
    memory: Memory,
    layout: Layout,
}

enum Memory {
    /// The start and the length of the addresses that were reserved, and the file that is mapped there.
    Mapped(*mut libc::c_void, usize, FileId),
    Heap(#[expect(dead_code, reason = "it is reached through the segment's base")] Vec<CacheLine>),
}

#[derive(Clone)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

/// The device and the inode of a memfd.
type FileId = (u64, u64);

/// The files of this process's mappings.
fn mapped_files() -> MutexGuard<'static, BTreeSet<FileId>> {
    static FILES: Mutex<BTreeSet<FileId>> = Mutex::new(BTreeSet::new());
    FILES.lock().unwrap_or_else(PoisonError::into_inner)
}

// SAFETY: a mapping owns its addresses as a `Box<[u8]>` does, and no thread has a special claim on them.
unsafe impl Send for Mapping {}
// SAFETY: its methods only make system calls that leave the contents as they are.
unsafe impl Sync for Mapping {}

impl Mapping {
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
        let file = nix::sys::stat::fstat(fd)?;
        // Touching a page beyond the end of the file would end the process with SIGBUS.
        ensure!(file.st_size as u64 >= bytes as u64, Error::internal("a segment is smaller than its layout"));
        let file = (file.st_dev, file.st_ino);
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
        if !mapped_files().insert(file) {
            // SAFETY: nothing uses the reservation that was just made.
            unsafe { libc::munmap(start, bytes + HUGE) };
            return Err(Error::internal("a process has mapped a segment twice").into());
        }
        let base = start.map_addr(|address| address.next_multiple_of(HUGE));
        let segment = Self { base: base.cast(), memory: Memory::Mapped(start, bytes + HUGE, file), layout };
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
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if let Memory::Mapped(start, bytes, file) = self.memory {
            // SAFETY: the reservation is this mapping's own, and no borrow of it outlives the mapping.
            unsafe { libc::munmap(start, bytes) };
            mapped_files().remove(&file);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_maps_a_file_once_at_a_time_and_never_past_its_end() {
        let (descriptor, first) = Mapping::create(&[1], Pages::Small, false).unwrap();
        let layout = first.layout().clone();
        let refusal = |layout| Mapping::map(&descriptor, layout).err().map(|error| error.to_string());
        assert!(refusal(layout.clone()).unwrap().contains("twice"));
        drop(first);
        assert_eq!(refusal(layout), None);
        assert!(refusal(Layout::new(&[1, 1], Pages::Small)).unwrap().contains("smaller"));
    }
}
