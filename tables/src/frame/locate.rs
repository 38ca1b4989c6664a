//! Finding where rows lie in a frame, once for all its columns.

use arrow_array::UInt32Array;
use arrow_buffer::{BooleanBuffer, NullBuffer};

use super::Frame;
use crate::ABSENT;

const NO_ROW: u32 = u32::MAX;

/// Where some rows lie in a frame. An absent row gives NULL.
pub(crate) enum Located {
    Absent {
        rows: usize,
    },
    Consecutive {
        batch: usize,
        first: usize,
        rows: usize,
    },
    Within {
        batch: usize,
        rows: UInt32Array,
    },
    /// The batch of each row and its place there. An absent row lies in a batch after the last.
    Scattered {
        places: Vec<(usize, usize)>,
        has_absent: bool,
    },
}

impl Frame {
    pub(crate) fn locate(&self, rows: impl ExactSizeIterator<Item = u64> + Clone) -> Located {
        let Some(first) = rows.clone().find(|&row| row != ABSENT) else {
            return Located::Absent { rows: rows.len() };
        };
        let directory = self.directory();
        let (batch, within) = directory.locate(first);
        let own = directory.chunks[batch].clone();
        let mut has_absent = false;
        let mut has_others = false;
        let within_own = |row: u64| {
            let place = row.wrapping_sub(own.start);
            has_absent |= row == ABSENT;
            has_others |= (place >= own.end - own.start) & (row != ABSENT);
            if row == ABSENT { NO_ROW } else { place as u32 }
        };
        let mut places: Vec<u32> = rows.clone().map(within_own).collect();
        if has_others {
            let place = |row| match row {
                ABSENT => (directory.chunks.len(), 0),
                _ => {
                    let (batch, within) = directory.locate(row);
                    (batch, within as usize)
                }
            };
            return Located::Scattered { places: rows.map(place).collect(), has_absent };
        }
        // The memory of pandas can be written to, which must not change a result.
        let is_immutable = !self.schema().metadata().contains_key("pandas");
        if is_immutable && places.iter().zip(within..).all(|(&place, next)| place == next) {
            return Located::Consecutive { batch, first: within as usize, rows: places.len() };
        }
        let present = has_absent.then(|| {
            let present = BooleanBuffer::collect_bool(places.len(), |at| places[at] != NO_ROW);
            // Arrow's kernels are fastest if even the index of a NULL is in range.
            places.iter_mut().for_each(|place| *place = if *place == NO_ROW { within } else { *place });
            NullBuffer::new(present)
        });
        Located::Within { batch, rows: UInt32Array::new(places.into(), present) }
    }
}
