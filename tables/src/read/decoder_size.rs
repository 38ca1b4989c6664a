//! How much memory a thread needs to decode a unit, for a join that has to admit its threads.

use super::Opened;
use super::part::{Format, Part, Supply};
use crate::chunk::CHUNK_ROWS;

/// Text is read through a window and cut into chunks of a few megabytes, however long its rows are. JSON Lines
/// are parsed a unit at a time, which is longer.
const CSV_BYTES: u64 = 8 << 20;
const JSON_BYTES: u64 = 24 << 20;

impl Opened {
    /// The mean bytes that `columns` take in one decoded row.
    pub fn row_bytes(&self, columns: &[usize]) -> u64 {
        self.estimated_bytes(columns).div_ceil(self.estimated_rows().max(1))
    }

    /// About the most memory that a thread takes while it decodes `columns` and keeps none of their chunks.
    pub fn decoder_bytes(&self, columns: &[usize]) -> u64 {
        let row_bytes = self.row_bytes(columns);
        let of_part = |part: &Part| {
            let stored = columns.iter().filter_map(|&column| match part.supplies[column] {
                Supply::Stored(index) => Some(index),
                _ => None,
            });
            let whole_chunk = self.estimated_rows().min(CHUNK_ROWS as u64) * row_bytes;
            match &part.format {
                _ if columns.is_empty() => 0,
                Format::Parquet(file) => file.decoder_bytes(&stored.collect::<Vec<_>>(), row_bytes),
                Format::Arrow(file) => file.decoder_bytes(row_bytes),
                Format::Text(_) => CSV_BYTES,
                Format::Json(_) => JSON_BYTES,
                // Keys are made as tuples and then copied.
                Format::Sosd { .. } | Format::Generated(_) => 3 * whole_chunk,
                Format::Frame(_) => whole_chunk,
            }
        };
        self.location.parts.iter().map(of_part).max().unwrap_or(0)
    }
}
