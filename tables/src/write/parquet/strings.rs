//! A column of strings in a group: its NULLs, and its cutting into pages. [`Adaptive`] encodes what is not NULL.

use std::ops::Range;

use anyhow::{Result, ensure};
use parquet::basic::{Encoding, PageType, SortOrder};
use parquet::file::metadata::{ColumnChunkMetaData, PageEncodingStats};
use parquet::schema::types::ColumnDescPtr;

use super::dictionary::Adaptive;
use super::general::General;
use super::pages::{Pages, compression};
use super::{ColumnWriter, PAGE_ROWS, bits};
use crate::arrays::Strings;
use crate::names::quoted;
use crate::write::gather::{Batch, NULL};

/// A page has fewer rows than `PAGE_ROWS` where they would take more than about this.
const PAGE_BYTES: usize = 1 << 20;

pub(super) struct StringColumn {
    leaf: ColumnDescPtr,
    values: Adaptive,
    rows: usize,
    /// For each row, 0 if it is NULL and 1 if not. Empty while the group has no NULL.
    levels: Vec<u8>,
    /// Holds the indexes of a batch that are not NULL.
    present: Vec<u32>,
}

impl StringColumn {
    /// `None` unless the column holds strings or binary values that are ordered by their bytes.
    pub fn new(column: &General, most_known: usize) -> Option<Self> {
        let leaf = column.stored.column(0);
        let suits = Strings::suits(column.field.data_type()) && leaf.sort_order() == SortOrder::UNSIGNED;
        let values = suits.then(|| Adaptive::new(most_known))?;
        Some(Self { leaf, values, rows: 0, levels: Vec::new(), present: Vec::new() })
    }

    /// Appends the definition levels of `rows` to `page`, and returns how many of the rows have a value.
    fn encode_levels(&self, rows: Range<usize>, page: &mut Vec<u8>) -> usize {
        if self.leaf.max_def_level() == 0 {
            return rows.len();
        }
        page.extend_from_slice(&[0; 4]);
        let values = if self.levels.is_empty() {
            bits::run(1, rows.len(), 1, page);
            rows.len()
        } else {
            bits::hybrid(&self.levels[rows.clone()], 1, page);
            self.levels[rows].iter().map(|&level| u32::from(level)).sum::<u32>() as usize
        };
        let length = page.len() as u32 - 4;
        page[..4].copy_from_slice(&length.to_le_bytes());
        values
    }
}

impl ColumnWriter for StringColumn {
    fn append(&mut self, batch: &Batch, at: usize) -> Result<()> {
        let cells = batch.cells(at)?;
        if cells.has_nulls || !self.levels.is_empty() {
            ensure!(
                self.leaf.max_def_level() > 0,
                "column {} has NULLs though its table declares none; write CSV",
                quoted(self.leaf.name())
            );
            self.levels.resize(self.rows, 1);
            self.levels.extend(cells.indexes.iter().map(|&index| u8::from(index != NULL)));
        }
        self.rows += batch.len();
        let indexes =
            if cells.has_nulls { without_nulls(&cells.indexes, &mut self.present) } else { &cells.indexes };
        if !indexes.is_empty() {
            self.values.append(&cells.values, indexes);
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.values.bytes() + self.levels.len()
    }

    /// A row has a level and an index. The rest is the column chunk's metadata, in its several forms.
    fn overhead_bytes(&self, rows: usize) -> usize {
        self.values.overhead_bytes(rows) + 6 * rows + (4 << 10)
    }

    fn finish(&mut self, pages: &mut Pages) -> Result<Vec<ColumnChunkMetaData>> {
        let start = pages.bytes.len();
        let mut unpacked = 0;
        let mut counts = Vec::new();
        let (encoding, dictionary) = self.values.settle(&mut pages.content);
        if let Some(entries) = dictionary {
            let page_type = PageType::DICTIONARY_PAGE;
            unpacked += pages.append(page_type, Encoding::PLAIN, entries)?;
            counts.push(PageEncodingStats { page_type, encoding: Encoding::PLAIN, count: 1 });
        }

        let data_start = pages.bytes.len();
        let page_rows = (self.rows * PAGE_BYTES / self.values.bytes().max(1)).clamp(1, PAGE_ROWS);
        let mut written = 0;
        for first in (0..self.rows).step_by(page_rows) {
            let rows = first..self.rows.min(first + page_rows);
            let values = self.encode_levels(rows.clone(), &mut pages.content);
            self.values.encode(written..written + values, &mut pages.content);
            written += values;
            unpacked += pages.append(PageType::DATA_PAGE, encoding, rows.len())?;
        }
        let count = self.rows.div_ceil(page_rows) as i32;
        counts.push(PageEncodingStats { page_type: PageType::DATA_PAGE, encoding, count });

        let chunk = ColumnChunkMetaData::builder(self.leaf.clone())
            .set_compression(compression(pages.codec))
            .set_encodings(counts.iter().map(|pages| pages.encoding).chain([Encoding::RLE]).collect())
            .set_page_encoding_stats(counts)
            .set_num_values(self.rows as i64)
            .set_total_compressed_size((pages.bytes.len() - start) as i64)
            .set_total_uncompressed_size(unpacked as i64)
            .set_dictionary_page_offset(dictionary.map(|_| start as i64))
            .set_data_page_offset(data_start as i64)
            .set_statistics(self.values.statistics((self.rows - written) as u64));
        self.values.clear();
        self.levels.clear();
        self.rows = 0;
        Ok(vec![chunk.build()?])
    }
}

/// Has no branch, which NULLs at random places would defeat.
fn without_nulls<'a>(indexes: &[u32], buffer: &'a mut Vec<u32>) -> &'a [u32] {
    let kept = ljcoord_kernels::grown(buffer, indexes.len());
    let mut count = 0;
    for &index in indexes {
        kept[count] = index;
        count += usize::from(index != NULL);
    }
    &kept[..count]
}
