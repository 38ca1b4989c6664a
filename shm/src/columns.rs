//! Columns of words in private memory, to which many threads append rows at once.
//!
//! The addresses for the most rows are reserved at the start, so no word is ever moved. Only the pages that
//! are written take memory, and the unused addresses are given back at the end.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use nix::errno::Errno;
use nix::libc;

use crate::layout::{HUGE, base_page};

/// A column with room for so many bytes gets huge pages, and may be used again.
const LARGE_BYTES: usize = 128 << 20;

struct Mapping {
    base: *mut u64,
    bytes: usize,
}

// SAFETY: this owns its memory like a `Box<[u64]>`.
unsafe impl Send for Mapping {}
// SAFETY: `&self` gives only reads, except through `Columns::append`, which gives each word to one thread.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// With a `spare`, the mapping starts with that one's pages.
    fn new(bytes: usize, spare: Option<Self>) -> Result<Self> {
        use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_NORESERVE, MAP_PRIVATE, PROT_READ, PROT_WRITE};
        if let Some(mut spare) = spare {
            // SAFETY: the range is the whole of a mapping that this call owns, and nothing borrows it.
            let base = unsafe { libc::mremap(spare.base.cast(), spare.bytes, bytes, libc::MREMAP_MAYMOVE) };
            if base != MAP_FAILED {
                spare.base = base.cast();
                spare.bytes = bytes;
                return Ok(spare);
            }
        }
        let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice touches nothing else.
        let base = unsafe { libc::mmap(std::ptr::null_mut(), bytes, PROT_READ | PROT_WRITE, flags, -1, 0) };
        ensure!(
            base != MAP_FAILED,
            Error::resources(format!(
                "cannot map {bytes} bytes ({}); raise `ulimit -v` or join less",
                Errno::last()
            ))
        );
        if bytes >= LARGE_BYTES {
            // SAFETY: the range is this mapping, and the advice leaves its contents as they are.
            unsafe { libc::madvise(base, bytes, libc::MADV_HUGEPAGE) };
        }
        Ok(Self { base: base.cast(), bytes })
    }

    fn truncate(&mut self, bytes: usize) {
        let kept = bytes.max(1).next_multiple_of(if bytes >= HUGE { HUGE } else { base_page() });
        if kept < self.bytes {
            // SAFETY: the range is the end of this mapping, and nothing borrows it.
            unsafe { libc::munmap(self.base.byte_add(kept).cast(), self.bytes - kept) };
            self.bytes = kept;
        }
    }

    /// Gives memory to the huge page at an offset, if the mapping reaches so far and the kernel has the call.
    fn fault(&self, offset: usize) {
        if offset < self.bytes {
            // SAFETY: the page is mapped, and the advice leaves its contents as they are.
            unsafe { libc::madvise(self.base.byte_add(offset).cast(), 1, libc::MADV_POPULATE_WRITE) };
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own, and no borrow of it outlives the value.
        unsafe { libc::munmap(self.base.cast(), self.bytes) };
    }
}

/// The memory of up to two large columns that have been dropped. New columns take it, and so spare the kernel
/// from clearing as much again. It is freed with the last clone of this.
#[derive(Clone, Default)]
pub struct SpareColumns(Arc<Mutex<Vec<Mapping>>>);

/// A finished column.
pub struct Words {
    /// This is there until the column is dropped.
    mapping: Option<Mapping>,
    len: usize,
    spares: Weak<Mutex<Vec<Mapping>>>,
}

impl AsRef<[u8]> for Words {
    fn as_ref(&self) -> &[u8] {
        let base = self.mapping.as_ref().expect("the column has not been dropped").base;
        // SAFETY: the words are mapped and initialised, and no thread appends any more.
        bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(base, self.len) })
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // In a forked child, a thread that no longer exists may hold the lock.
        if let Some(spares) = self.spares.upgrade()
            && let Ok(mut spares) = spares.try_lock()
            && spares.len() < 2
        {
            spares.extend(self.mapping.take().filter(|mapping| mapping.bytes >= HUGE));
        }
    }
}

/// Two columns of equal length.
pub struct Columns {
    columns: [Mapping; 2],
    most_rows: usize,
    rows: AtomicUsize,
    /// How far ahead of the appending a page is faulted. Threads that fault one huge page together would each
    /// clear one.
    ahead_bytes: usize,
    /// There are none for small columns.
    spares: Weak<Mutex<Vec<Mapping>>>,
}

impl Columns {
    pub fn reserve(most_rows: usize, threads: usize, spares: &SpareColumns) -> Result<Self> {
        let bytes = (most_rows.max(1) * size_of::<u64>()).next_multiple_of(HUGE);
        let spares = (bytes >= LARGE_BYTES).then_some(&spares.0);
        let column = || Mapping::new(bytes, spares.and_then(|spares| spares.try_lock().ok()?.pop()));
        Ok(Self {
            columns: [column()?, column()?],
            most_rows,
            rows: AtomicUsize::new(0),
            ahead_bytes: HUGE * threads.div_ceil(4),
            spares: spares.map(Arc::downgrade).unwrap_or_default(),
        })
    }

    pub fn most_rows(&self) -> usize {
        self.most_rows
    }

    /// Appends `rows` in one piece. Returns `false`, and appends none, if there is no room for all.
    #[must_use]
    pub fn append(&self, rows: &[[u64; 2]]) -> bool {
        let end_after = |first: usize| Some(first + rows.len()).filter(|&end| end <= self.most_rows);
        let Ok(first) = self.rows.fetch_update(Ordering::Relaxed, Ordering::Relaxed, end_after) else {
            return false;
        };
        let [left, right] = self.columns.each_ref().map(|column| {
            // SAFETY: the words lie within the mapping, and the counter has given them to this call alone.
            unsafe { std::slice::from_raw_parts_mut(column.base.add(first), rows.len()) }
        });
        for ((left, right), row) in left.iter_mut().zip(right).zip(rows) {
            [*left, *right] = *row;
        }
        let [first_page, last_page] = [first, first + rows.len()].map(|row| row * size_of::<u64>() / HUGE);
        if last_page > first_page {
            self.columns.iter().for_each(|column| column.fault(last_page * HUGE + self.ahead_bytes));
        }
        true
    }

    pub fn finish(self) -> [Words; 2] {
        let len = self.rows.into_inner();
        self.columns.map(|mut mapping| {
            mapping.truncate(len * size_of::<u64>());
            Words { mapping: Some(mapping), len, spares: self.spares.clone() }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_from_several_threads_stay_whole_also_in_memory_that_is_used_again() {
        let spares = SpareColumns::default();
        for (count, most_rows, spare_columns) in
            [(600_000, 1 << 24, 2), (300_000, 1 << 25, 2), (9, 1 << 24, 0), (9, 9, 0)]
        {
            let rows: Vec<[u64; 2]> = (0..count).map(|number| [number, count]).collect();
            let columns = Columns::reserve(most_rows, 3, &spares).unwrap();
            std::thread::scope(|scope| {
                for share in rows.chunks(200_000) {
                    scope.spawn(|| assert!(share.chunks(777).all(|rows| columns.append(rows))));
                }
            });
            assert_eq!(columns.append(&[[count; 2]]), most_rows > 9);
            let [left, right] = columns
                .finish()
                .map(|words| bytemuck::cast_slice::<u8, u64>(words.as_ref())[..rows.len()].to_vec());
            let mut found: Vec<_> = left.into_iter().zip(right).map(<[u64; 2]>::from).collect();
            found.sort_unstable();
            assert!(found == rows);
            assert_eq!(spares.0.lock().unwrap().len(), spare_columns);
        }
    }
}
