//! The memory under a segment: memfds that every process maps, with a region for each worker.
//!
//! A memfd has no name, so no other user can open it, and the kernel frees it with its last process. It does so
//! on one thread for each file, which takes seconds for hundreds of gigabytes. So a large segment consists of
//! several files, mapped one after the other, which threads can free side by side.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use nix::errno::Errno;
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};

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
    /// The start and the length of the addresses that were reserved, and the files that are mapped there.
    Mapped(*mut libc::c_void, usize, Vec<MappedFile>),
    Heap(#[expect(dead_code, reason = "it is reached through the segment's base")] Vec<CacheLine>),
}

#[derive(Clone)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

/// The device and the inode of a memfd.
type FileId = (u64, u64);

struct MappedFile {
    id: FileId,
    /// Where it lies in the segment.
    bytes: Range<usize>,
}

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
        let (mut files, segment) = Self::create_for_threads(region_bytes, pages, try_pool, 1)?;
        Ok((files.pop().expect("one thread gets one file"), segment))
    }

    /// As [`create`](Self::create), in enough files for so many threads to [`free`](Self::free) it.
    pub fn create_for_threads(
        region_bytes: &[usize],
        pages: Pages,
        try_pool: bool,
        threads: usize,
    ) -> Result<(Vec<OwnedFd>, Self)> {
        /// Each file costs a round of messages, which only a large one earns back.
        const LEAST_FILE_BYTES: usize = 32 << 20;
        const MOST_FILES: usize = 64;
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
        let file_bytes = bytes
            .div_ceil((bytes / LEAST_FILE_BYTES).clamp(1, threads.min(MOST_FILES)))
            .next_multiple_of(layout.unit());
        let create = |aim, flags| {
            let mut layout = layout.clone();
            layout.aim = aim;
            let file = |start: usize| {
                let file = File::from(memfd_create("ljcoord", MFdFlags::MFD_CLOEXEC | flags)?);
                file.set_len(file_bytes.min(bytes - start) as u64)?;
                Ok(OwnedFd::from(file))
            };
            let files: Vec<_> = (0..bytes).step_by(file_bytes).map(file).collect::<Result<_>>()?;
            let segment = Self::map_files(&files, layout)?;
            anyhow::Ok((files, segment))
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

    /// Maps a segment of one file.
    pub fn map(file: &OwnedFd, layout: Layout) -> Result<Self> {
        Self::map_files(std::slice::from_ref(file), layout)
    }

    /// Maps at the boundary of a huge page, without which the kernel gives no transparent ones.
    pub fn map_files(descriptors: &[OwnedFd], layout: Layout) -> Result<Self> {
        use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_FIXED, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
        let bytes = layout.bytes();
        let mut files = Vec::new();
        let mut end = 0;
        for descriptor in descriptors {
            let file = nix::sys::stat::fstat(descriptor)?;
            let start = end;
            end = bytes.min(start + file.st_size as usize);
            files.push(MappedFile { id: (file.st_dev, file.st_ino), bytes: start..end });
        }
        // Touching a page beyond the end of a file would end the process with SIGBUS.
        ensure!(end == bytes, Error::internal("a segment is smaller than its layout"));
        let failure = || {
            Error::resources(format!(
                "cannot map {bytes} bytes ({}); raise `ulimit -v` or join less",
                Errno::last()
            ))
        };
        let reserved = bytes.saturating_add(layout.alignment());
        // SAFETY: a new anonymous mapping at an address of the kernel's choice touches nothing else.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), reserved, 0, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) };
        ensure!(start != MAP_FAILED, failure());
        let base = start.map_addr(|address| address.next_multiple_of(layout.alignment()));
        let mut segment =
            Self { base: base.cast(), memory: Memory::Mapped(start, reserved, Vec::new()), layout };
        for (file, descriptor) in files.into_iter().zip(descriptors) {
            ensure!(mapped_files().insert(file.id), Error::internal("a process has mapped a segment twice"));
            let (address, len) = (segment.address(file.bytes.start).cast(), file.bytes.len());
            if let Memory::Mapped(_, _, mapped) = &mut segment.memory {
                mapped.push(file);
            }
            // SAFETY: the range lies inside the reservation just made, which nothing else uses.
            let mapped = unsafe {
                libc::mmap(
                    address,
                    len,
                    PROT_READ | PROT_WRITE,
                    MAP_SHARED | MAP_FIXED,
                    descriptor.as_raw_fd(),
                    0,
                )
            };
            ensure!(mapped != MAP_FAILED, failure());
        }
        segment.request_page_size();
        segment.hide_from_children();
        Ok(segment)
    }

    fn files(&self) -> &[MappedFile] {
        match &self.memory {
            Memory::Mapped(_, _, files) => files,
            Memory::Heap(_) => &[],
        }
    }

    pub fn has_several_files(&self) -> bool {
        self.files().len() > 1
    }

    /// Gives the memory back to the kernel, although other processes may still map it. None may have a view of it.
    ///
    /// `on_threads` gets a function that frees one of so many shares of the files. A share that nobody frees
    /// goes with the last mapping, as ever.
    pub fn free(self, on_threads: impl FnOnce(&(dyn Fn(usize, usize) + Sync))) {
        let files = self.files();
        on_threads(&|part, parts| {
            for file in &files[files.len() * part / parts..files.len() * (part + 1) / parts] {
                // SAFETY: the range is mapped, and nothing can see its contents, as `self` is part of no view.
                unsafe {
                    libc::madvise(self.address(file.bytes.start).cast(), file.bytes.len(), libc::MADV_REMOVE)
                };
            }
        });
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
        if let Memory::Mapped(start, bytes, ref files) = self.memory {
            // SAFETY: the reservation is this mapping's own, and no borrow of it outlives the mapping.
            unsafe { libc::munmap(start, bytes) };
            files.iter().for_each(|file| _ = mapped_files().remove(&file.id));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_files_are_one_segment_and_each_is_freed_by_itself() {
        let (files, mapping) =
            Mapping::create_for_threads(&[70 << 20, 31 << 20], Pages::Auto, false, 5).unwrap();
        let layout = mapping.layout().clone();
        let places = (0..layout.bytes() / 8).step_by(1 << 16);
        let mut segment = crate::Segment::from(mapping);
        places.clone().for_each(|place| segment.part_of_whole_mut(place..place + 1)[0] = place + 1);
        drop(segment);
        let segment = crate::Segment::from(Mapping::map_files(&files, layout).unwrap());
        assert!(places.clone().all(|place| segment.whole::<usize>()[place] == place + 1));
        segment.into_mapping().free(|free| free(1, 3));
        let has_memory = |file| nix::sys::stat::fstat(file).unwrap().st_blocks > 0;
        assert_eq!(files.iter().map(has_memory).collect::<Vec<_>>(), [true, false, true]);
    }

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
