//! Where one side's rows of a batch lie in their table.
//!
//! Rows from several chunks are sorted by chunk. Fetching them in that order needs few entries of the TLB
//! at a time, and looks at each chunk's array once. For chunks that start at the rows 0, 100 and 200:
//!
//! ```text
//! row numbers   205  7  ABSENT  230
//! segments      chunk 0: rows [7]     chunk 2: rows [5, 30]
//! places        1    0  NULL    2     where each row is among the sorted ones
//! ```

use arrow_buffer::ScalarBuffer;

use super::{NULL, Source};
use crate::kind::ABSENT;

pub(super) enum Picks {
    /// No row has this side.
    Absent {
        rows: usize,
    },
    /// The rows within the one chunk that has them all, or [`NULL`].
    Within {
        chunk: usize,
        rows: ScalarBuffer<u32>,
    },
    Scattered(Scattered),
}

pub(super) struct Scattered {
    /// For each chunk that has rows, its number and where its rows end in `rows`.
    segments: Vec<(usize, usize)>,
    /// The rows within their chunks, sorted by chunk.
    rows: Vec<u32>,
    /// For each row of the batch, its place in `rows`, or [`NULL`].
    pub places: ScalarBuffer<u32>,
}

impl Scattered {
    /// The number of rows that are not absent.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Each chunk that has rows, with those rows.
    pub fn segments(&self) -> impl Iterator<Item = (usize, &[u32])> + Clone {
        self.segments.iter().scan(0, |start, &(chunk, end)| {
            let rows = &self.rows[std::mem::replace(start, end)..end];
            Some((chunk, rows))
        })
    }
}

impl Picks {
    pub fn new(source: &Source, rows: impl ExactSizeIterator<Item = u64> + Clone) -> Self {
        let Some(first) = rows.clone().find(|&row| row != ABSENT) else {
            return Self::Absent { rows: rows.len() };
        };
        let (chunk, _) = source.locate(first);
        let own = source.rows_of(chunk);
        if !rows.clone().all(|row| own.contains(&row) | (row == ABSENT)) {
            return Self::Scattered(scattered(source, rows));
        }
        let within = |row| if row == ABSENT { NULL } else { (row - own.start) as u32 };
        Self::Within { chunk, rows: rows.map(within).collect() }
    }
}

/// A counting sort by chunk. Absent rows count as a chunk after the last.
fn scattered(source: &Source, rows: impl Iterator<Item = u64>) -> Scattered {
    let absent = source.chunk_count();
    let mut counts = vec![0u32; absent + 1];
    let locate = |row| {
        let (chunk, within) = if row == ABSENT { (absent, 0) } else { source.locate(row) };
        counts[chunk] += 1;
        (chunk as u32, within)
    };
    let located: Vec<_> = rows.map(locate).collect();

    let mut segments = Vec::new();
    let mut next_places = counts;
    let mut present = 0;
    for (chunk, place) in next_places[..absent].iter_mut().enumerate().filter(|(_, count)| **count > 0) {
        present += std::mem::replace(place, present as u32) as usize;
        segments.push((chunk, present));
    }

    let mut sorted = vec![0; present];
    let place = |&(chunk, within): &(u32, u32)| {
        if chunk as usize == absent {
            return NULL;
        }
        let place = next_places[chunk as usize];
        next_places[chunk as usize] += 1;
        sorted[place as usize] = within;
        place
    };
    let places = located.iter().map(place).collect();
    Scattered { segments, rows: sorted, places }
}
