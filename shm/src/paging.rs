//! Giving a segment its pages, and a process its page tables, before any stage is timed.
//!
//! | call | since Linux | without it |
//! |---|---|---|
//! | `MADV_POPULATE_WRITE`, `MADV_POPULATE_READ` | 5.14 | each page is touched |
//! | `MADV_COLLAPSE` | 6.1 | `MADV_HUGEPAGE` gives huge pages where `shmem_enabled` allows them |

use std::ops::Range;

use anyhow::{Context, Result};
use ljcoord_errors::Error;
use nix::errno::Errno;
use nix::libc;

use crate::layout::{HUGE, base_page};
use crate::memory::kilobytes;
use crate::placement::ThreadPolicy;
use crate::{Mapping, PageKind, Policy};

/// Advice to the kernel that leaves the contents of memory as they are.
#[derive(Clone, Copy)]
enum Advice {
    DontFork = 10,
    HugePage = 14,
    NoHugePage = 15,
    PopulateRead = 22,
    PopulateWrite = 23,
    Collapse = 25,
}

impl Mapping {
    /// Says which pages this mapping should get. A kernel without transparent huge pages refuses both.
    pub(crate) fn request_page_size(&self) {
        let advice = match self.layout().aim {
            PageKind::Small => Advice::NoHugePage,
            PageKind::Thp => Advice::HugePage,
            PageKind::Hugetlb => return,
        };
        let _ = self.advise(0..self.layout().bytes(), advice);
    }

    /// A forked child that had the mapping would keep the segment's memory alive for as long as it runs.
    pub(crate) fn hide_from_children(&self) {
        let _ = self.advise(0..self.layout().bytes(), Advice::DontFork);
    }

    /// Gives memory to one of `parts` shares of a region, so that threads can fault side by side. The pages
    /// go where `policy` says if the kernel allows that, which [`place`](Self::place) tells afterwards.
    ///
    /// Huge pages are interleaved here, by asking for each one's node. The kernel would go by the number of
    /// the small page from which a huge one is collapsed, in units that differ with its version and settings.
    /// With 64 KiB pages enabled for shared memory, for example, all huge pages would land on one node.
    pub fn fault(&self, index: usize, policy: &Policy, part: usize, parts: usize) -> Result<()> {
        /// Each call to collapse takes a lock of the whole machine, so it gets many pages. The limit is for the sake
        /// of signals, which have to wait for its end.
        const MOST_COLLAPSED_BYTES: usize = 1 << 30;
        let page = self.layout().alignment();
        let own = self.share(self.layout().region(index), part, parts);
        let thread = ThreadPolicy::follow(policy);
        let each_page = |bytes: &Range<usize>| {
            let end = bytes.end;
            let thread = &thread;
            bytes.clone().step_by(page).map(move |start| {
                if let (Policy::Interleave(nodes), true) = (policy, self.layout().wants_huge_pages()) {
                    thread.prefer(nodes[start / page % nodes.len()]);
                }
                start..end.min(start + page)
            })
        };
        for start in own.clone().step_by(MOST_COLLAPSED_BYTES.next_multiple_of(page)) {
            let batch = start..own.end.min(start + MOST_COLLAPSED_BYTES.next_multiple_of(page));
            let mut is_collapsed = true;
            if self.layout().aim == PageKind::Thp {
                // Collapsing needs one small page to start from, and puts the huge page on that one's node.
                // It works whatever `shmem_enabled` says.
                each_page(&batch).for_each(|page| _ = self.populate(page.start..page.start + 1));
                is_collapsed = self.advise(batch.clone(), Advice::Collapse).is_ok();
            }
            for page in each_page(&batch) {
                if !is_collapsed {
                    // The kernel may have stopped at the first page that failed.
                    let _ = self.advise(page.clone(), Advice::Collapse);
                }
                self.populate(page).map_err(|error| {
                    Error::resources(format!(
                        "the kernel has no memory for a segment ({error}); free some or join less"
                    ))
                })?;
            }
        }
        Ok(())
    }

    /// One of `parts` stretches of `bytes`, which no huge page straddles.
    fn share(&self, bytes: Range<usize>, part: usize, parts: usize) -> Range<usize> {
        let page = self.layout().alignment();
        let bound =
            |part: usize| bytes.end.min(bytes.start + bytes.len().div_ceil(page) * part / parts * page);
        bound(part)..bound(part + 1)
    }

    /// Fills this process's page tables for one of `parts` shares of the segment, so that no stage pays for that.
    /// All regions must have been faulted.
    pub fn attach(&self, part: usize, parts: usize) {
        let own = self.share(0..self.layout().bytes(), part, parts);
        if !own.is_empty() && self.advise(own.clone(), Advice::PopulateRead).is_err() {
            for offset in own.step_by(self.least_page()) {
                // SAFETY: the byte is mapped and has memory, and no one writes the segment in this stage.
                unsafe { self.address(offset).read_volatile() };
            }
        }
    }

    fn least_page(&self) -> usize {
        if self.layout().aim == PageKind::Hugetlb { HUGE } else { base_page() }
    }

    fn populate(&self, range: Range<usize>) -> nix::Result<()> {
        match self.advise(range.clone(), Advice::PopulateWrite) {
            // The kernel does not know this advice, or a sandbox denies it.
            Err(Errno::EINVAL | Errno::EPERM | Errno::ENOSYS) => {
                range.step_by(self.least_page()).try_for_each(|offset| self.touch(offset))
            }
            outcome => outcome,
        }
    }

    /// Has the kernel write to a page. If there is no memory for it, as when a node's hugetlb pool is
    /// empty, that gives an error where a store of our own would give SIGBUS.
    fn touch(&self, offset: usize) -> nix::Result<()> {
        let word = self.address(offset);
        let operation = libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG;
        let add_zero = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 0, libc::FUTEX_OP_CMP_EQ, 0);
        // SAFETY: the word is mapped and aligned. The call adds 0 to it atomically, and nobody waits on it.
        Errno::result(unsafe { libc::syscall(libc::SYS_futex, word, operation, 0, 0usize, word, add_zero) })
            .map(drop)
    }

    fn advise(&self, range: Range<usize>, advice: Advice) -> nix::Result<()> {
        // SAFETY: the range is mapped, and no `Advice` changes its contents.
        Errno::result(unsafe { libc::madvise(self.address(range.start).cast(), range.len(), advice as i32) })
            .map(drop)
    }

    /// The kind of the pages that this process has touched: `Thp` if at least nine in ten are huge.
    pub fn page_kind(&self) -> Result<PageKind> {
        if self.layout().aim == PageKind::Hugetlb {
            return Ok(PageKind::Hugetlb);
        }
        let smaps = std::fs::read_to_string("/proc/self/smaps").context("cannot read /proc/self/smaps")?;
        let ours = self.address(0).addr()..self.address(self.layout().bytes()).addr();
        let mut inside = false;
        let mut resident = 0;
        let mut huge = 0;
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
