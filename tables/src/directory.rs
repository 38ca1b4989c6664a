//! Finding the chunk that has a row.

use std::ops::Range;

/// How many rows share an entry of [`Directory::starts`].
const STEP: u64 = 1 << 10;

pub(crate) struct Directory {
    /// The row numbers of each chunk, in ascending order.
    pub chunks: Vec<Range<u64>>,
    /// For every `STEP`th row from the first, the chunk at which the search for a row starts.
    starts: Vec<u32>,
}

impl Directory {
    pub fn new(chunks: Vec<Range<u64>>) -> Self {
        let mut starts = Vec::new();
        for (chunk, rows) in chunks.iter().enumerate() {
            starts.resize((rows.end - chunks[0].start).div_ceil(STEP) as usize, chunk as u32);
        }
        Self { chunks, starts }
    }

    /// The chunk that has `row`, and the row's number within it.
    #[inline]
    pub fn locate(&self, row: u64) -> (usize, u32) {
        let mut chunk = self.starts[((row - self.chunks[0].start) / STEP) as usize] as usize;
        while self.chunks[chunk].end <= row {
            chunk += 1;
        }
        (chunk, (row - self.chunks[chunk].start) as u32)
    }
}
