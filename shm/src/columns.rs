//! Columns of words in private memory, to which many threads append rows at once.
//!
//! The addresses for the most rows are reserved at the start, so no word is ever moved. Only the pages that
//! are written take memory, and the unused addresses are given back at the end.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use nix::errno::Errno;
use nix::libc;

use crate::layout::{HUGE, base_page};

/// A private mapping, of which the first `len` words are in use.
pub struct Words {
    base: *mut u64,
    mapped_bytes: usize,
    len: usize,
}

// SAFETY: this owns its mapping like a `Box<[u64]>`.
unsafe impl Send for Words {}
// SAFETY: `&self` gives only reads, except through `Columns::append`, which gives each word to one thread.
unsafe impl Sync for Words {}

impl Words {
    fn reserve(words: usize) -> Result<Self> {
        use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_NORESERVE, MAP_PRIVATE, PROT_READ, PROT_WRITE};
        let mapped_bytes = whole_pages(words);
        let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice touches nothing else.
        let base =
            unsafe { libc::mmap(std::ptr::null_mut(), mapped_bytes, PROT_READ | PROT_WRITE, flags, -1, 0) };
        ensure!(
            base != MAP_FAILED,
            Error::resources(format!(
                "cannot map {mapped_bytes} bytes ({}); raise `ulimit -v` or join less",
                Errno::last()
            ))
        );
        // A short column does not take a whole huge page. A kernel without such pages refuses the advice.
        if mapped_bytes > HUGE {
            // SAFETY: the range lies within the mapping, and the advice leaves its contents as they are.
            unsafe { libc::madvise(base.byte_add(HUGE), mapped_bytes - HUGE, libc::MADV_HUGEPAGE) };
        }
        Ok(Self { base: base.cast(), mapped_bytes, len: 0 })
    }

    fn truncated(mut self, len: usize) -> Self {
        let kept = whole_pages(len);
        if kept < self.mapped_bytes {
            // SAFETY: the range is the end of this mapping, and nothing borrows it.
            unsafe { libc::munmap(self.base.byte_add(kept).cast(), self.mapped_bytes - kept) };
            self.mapped_bytes = kept;
        }
        self.len = len;
        self
    }
}

fn whole_pages(words: usize) -> usize {
    (words.max(1) * size_of::<u64>()).next_multiple_of(base_page())
}

impl AsRef<[u8]> for Words {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the words are mapped and initialised, and `len` is 0 for as long as threads append.
        bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(self.base, self.len) })
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own, and no borrow of it outlives the value.
        unsafe { libc::munmap(self.base.cast(), self.mapped_bytes) };
    }
}

/// Two columns of equal length.
pub struct Columns {
    columns: [Words; 2],
    most_rows: usize,
    rows: AtomicUsize,
}

impl Columns {
    pub fn reserve(most_rows: usize) -> Result<Self> {
        let columns = [Words::reserve(most_rows)?, Words::reserve(most_rows)?];
        Ok(Self { columns, most_rows, rows: AtomicUsize::new(0) })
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
        true
    }

    pub fn finish(self) -> [Words; 2] {
        let rows = self.rows.into_inner();
        self.columns.map(|column| column.truncated(rows))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_from_several_threads_stay_whole_and_too_many_are_refused() {
        let rows: Vec<[u64; 2]> = (0..600_000).map(|number| [number, !number]).collect();
        let columns = Columns::reserve(rows.len() + 1000).unwrap();
        std::thread::scope(|scope| {
            for share in rows.chunks(200_000) {
                scope.spawn(|| assert!(share.chunks(777).all(|rows| columns.append(rows))));
            }
        });
        assert!(!columns.append(&rows[..1001]));
        let [left, right] =
            columns.finish().map(|words| bytemuck::cast_slice::<u8, u64>(words.as_ref()).to_vec());
        let mut found: Vec<_> = left.into_iter().zip(right).map(<[u64; 2]>::from).collect();
        found.sort_unstable();
        assert!(found == rows);
    }
}
