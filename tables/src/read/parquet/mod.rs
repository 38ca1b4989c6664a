//! Parquet. A unit is a row group, several small ones, or a stretch of a very large one.

mod int96;
mod pages;
mod schema;

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_schema::{DataType, Field, Fields};
use pages::Group;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowSelection, RowSelector};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::Encoding;
use parquet::file::metadata::{
    ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData,
};
use serde::{Deserialize, Serialize};

use super::decoding::{Cache, chunk_rows, even_step};
use super::part::{Batch, Batches, Content, Format, Span};
use super::region::Region;
use super::store::Store;
use super::widening::is_text_or_bytes;
use crate::guard::guarded;

const DAMAGED: &str = "it is truncated, damaged or not Parquet; write it again";
const CHUNK_BYTES: u64 = 32 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Parquet {
    pub store: Store,
    /// The leaves with INT96 timestamps that are finer than microseconds.
    nanosecond_leaves: Vec<usize>,
    #[serde(skip)]
    footer: Cache<Arc<Footer>>,
}

struct Footer {
    metadata: Arc<ParquetMetaData>,
    /// The types that the decoder is asked for, unless a row group has a dictionary to keep.
    fields: Fields,
    /// The first row of each row group, then the number of rows.
    group_starts: Vec<u64>,
    /// The leaves of each column. A column of a flat type has one.
    leaves: Vec<Range<usize>>,
}

fn read_metadata(region: &Region) -> Result<Arc<ParquetMetaData>> {
    guarded(|| Ok(Arc::new(ParquetMetaDataReader::new().parse_and_finish(region)?))).context(DAMAGED)
}

impl Footer {
    fn new(metadata: Arc<ParquetMetaData>, fields: &Fields, nanosecond_leaves: &[usize]) -> Result<Self> {
        let mut group_starts = vec![0_u64];
        for group in metadata.row_groups() {
            let rows = u64::try_from(group.num_rows()).ok();
            let end = rows.and_then(|rows| group_starts[group_starts.len() - 1].checked_add(rows));
            // Every column has at least one value for each row, which may be NULL.
            ensure!(group.columns().iter().all(|leaf| leaf.num_values() >= group.num_rows()), DAMAGED);
            group_starts.push(end.context(DAMAGED)?);
        }
        let stored = metadata.file_metadata().schema_descr();
        ensure!(
            fields.len() == stored.root_schema().get_fields().len(),
            "it has a group without columns; write it without"
        );
        let roots: Vec<_> = (0..stored.num_columns()).map(|leaf| stored.get_column_root_idx(leaf)).collect();
        let first_leaf = |column: usize| roots.partition_point(|&root| root < column);
        let leaves = (0..fields.len()).map(|column| first_leaf(column)..first_leaf(column + 1)).collect();
        let fields = int96::with_units(fields, stored, nanosecond_leaves);
        Ok(Self { metadata, fields, group_starts, leaves })
    }

    fn spans(&self) -> Vec<Span> {
        const MERGED_ROWS: u64 = 1 << 17;
        const LARGE_GROUP_ROWS: u64 = 1 << 20;
        /// Each stretch reads the page headers before it, so their number is bounded.
        const MOST_STRETCHES: u64 = 1024;
        let mut spans: Vec<Span> = Vec::new();
        for (group, ends) in self.metadata.row_groups().iter().zip(self.group_starts.windows(2)) {
            let rows = ends[1] - ends[0];
            if let Some(last) = spans.last_mut().filter(|last| last.rows + rows <= MERGED_ROWS) {
                *last = Span::of_rows(last.extent.start..ends[1]);
                continue;
            }
            let is_cut = rows > LARGE_GROUP_ROWS && self.skips_cheaply(group);
            let step = even_step(
                rows,
                if is_cut { (LARGE_GROUP_ROWS / 2).max(rows / MOST_STRETCHES) } else { rows },
            );
            let stretch = |first: u64| Span::of_rows(first..ends[1].min(first + step));
            spans.extend((ends[0]..ends[1]).step_by(step as usize).map(stretch));
        }
        spans
    }

    /// Whether whole pages can be skipped by their headers.
    fn skips_cheaply(&self, group: &RowGroupMetaData) -> bool {
        self.has_small_pages(group)
            && group.columns().iter().all(|leaf| leaf.column_descr().max_rep_level() == 0)
    }

    /// Whether the writer is one that keeps pages small. Others put a whole column chunk into one page.
    fn has_small_pages(&self, group: &RowGroupMetaData) -> bool {
        let writer = self.metadata.file_metadata().created_by().unwrap_or_default();
        writer.starts_with("parquet-")
            || group.columns().iter().all(|leaf| leaf.offset_index_offset().is_some())
    }

    /// The type in which `column` of a row group is decoded.
    fn field_in(&self, group: &RowGroupMetaData, column: usize) -> Field {
        let field = Field::clone(&self.fields[column]);
        let flat = super::decoding::plain(&field);
        if !is_text_or_bytes(flat.data_type()) {
            return field;
        }
        let values = Box::new(flat.data_type().clone());
        match is_dictionary(group.column(self.leaves[column].start)) {
            true => flat.with_data_type(DataType::Dictionary(Box::new(DataType::Int32), values)),
            false => flat,
        }
    }

    /// Decodes `rows`, which count from the start of row group `group`.
    fn batches(
        &self,
        region: &Region,
        group: usize,
        rows: Range<u64>,
        columns: &[usize],
    ) -> Result<Batches<'static>> {
        let stored = self.metadata.row_group(group);
        let count = rows.end - rows.start;
        let share = stored.total_byte_size().max(0) as f64 * count as f64 / stored.num_rows() as f64;
        let step = chunk_rows(count, share as u64, CHUNK_BYTES);
        let mut hints = self.fields.to_vec();
        columns.iter().for_each(|&column| hints[column] = Arc::new(self.field_in(stored, column)));
        let open = || {
            let schema = stored.schema_descr();
            let mask = ProjectionMask::roots(schema, columns.iter().copied());
            let levels = parquet_to_arrow_field_levels(schema, mask, Some(&hints.into()))?;
            let stretch = [RowSelector::skip(rows.start as usize), RowSelector::select(count as usize)];
            let selection = (count < stored.num_rows() as u64).then(|| RowSelection::from(stretch.to_vec()));
            let pages = Group { region: Arc::new(region.clone()), metadata: &self.metadata, index: group };
            Ok(ParquetRecordBatchReader::try_new_with_row_groups(&levels, &pages, step, selection)?)
        };
        let mut reader = guarded(open).context(DAMAGED)?;
        Ok(Box::new(rows.clone().step_by(step).map(move |first| {
            let expected = step.min((rows.end - first) as usize);
            let next = || {
                reader
                    .next()
                    .transpose()?
                    .filter(|batch| batch.num_rows() == expected)
                    .context("rows are missing")
            };
            Ok(Batch::new(expected, guarded(next).context(DAMAGED)?.into_parts().1))
        })))
    }
}

/// Whether all data pages hold indexes into a dictionary. Writers that fall back to plain pages say so in
/// their statistics.
fn is_dictionary(leaf: &ColumnChunkMetaData) -> bool {
    let is_index = |encoding| matches!(encoding, Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY);
    leaf.encodings().any(is_index)
        && leaf.page_encoding_stats_mask().is_none_or(|pages| pages.encodings().all(is_index))
}

impl Parquet {
    pub fn open(store: Store, region: &Region) -> Result<Content> {
        let metadata = read_metadata(region)?;
        let declared = schema::declared(&metadata)?;
        let ranges = guarded(|| int96::survey(region, &metadata)).context(DAMAGED)?;
        let nanosecond_leaves: Vec<_> = (0..ranges.len()).filter(|&leaf| ranges[leaf].is_fine).collect();
        let footer = Arc::new(Footer::new(metadata, declared.schema.fields(), &nanosecond_leaves)?);
        let columns = schema::columns(&footer, &declared, &ranges);
        let spans = footer.spans();
        let format = Format::Parquet(Self { store, nanosecond_leaves, footer: Cache::holding(footer) });
        Ok(Content {
            metadata: declared.schema.metadata().clone().into(),
            ..Content::new(format, columns, spans)
        })
    }

    /// About the most memory that decoding `columns` takes, if a row of them has `row_bytes`. That is a page and
    /// a dictionary of each leaf, and a chunk whose buffers have grown by doubling.
    pub fn decoder_bytes(&self, columns: &[usize], row_bytes: u64) -> u64 {
        /// Writers that keep pages small end one at about a megabyte, but look only after so many values.
        const VALUES_PER_LOOK: u64 = 1024;
        let Some(footer) = self.footer.get() else { return 0 };
        let of_group = |group: &RowGroupMetaData| {
            let rows = group.num_rows().max(1) as u64;
            let has_small_pages = footer.has_small_pages(group);
            let of_leaf = |leaf: usize| {
                let whole = group.column(leaf).uncompressed_size().max(0) as u64;
                let small_pages = 2 * ((1 << 20) + VALUES_PER_LOOK * (whole / rows));
                // They are held both compressed and not.
                2 * if has_small_pages { whole.min(small_pages) } else { whole }
            };
            let pages: u64 =
                columns.iter().flat_map(|&column| footer.leaves[column].clone()).map(of_leaf).sum();
            pages
                + 2 * row_bytes * chunk_rows(rows, group.total_byte_size().max(0) as u64, CHUNK_BYTES) as u64
        };
        footer.metadata.row_groups().iter().map(of_group).max().unwrap_or(0)
    }

    pub fn decode<'a>(&self, region: Region, span: &Span, columns: &'a [usize]) -> Result<Batches<'a>> {
        let footer = self.footer.get_or_make(|| {
            let metadata = read_metadata(&region)?;
            let declared = schema::declared(&metadata)?;
            Footer::new(metadata, declared.schema.fields(), &self.nanosecond_leaves).map(Arc::new)
        })?;
        let Range { start, end } = span.extent;
        let starts = &footer.group_starts;
        ensure!(end <= starts[starts.len() - 1], super::CHANGED);
        let groups =
            starts.partition_point(|&row| row <= start) - 1..starts.partition_point(|&row| row < end);
        Ok(Box::new(groups.flat_map(move |group| -> Batches {
            let first = footer.group_starts[group];
            let rows = start.max(first) - first..end.min(footer.group_starts[group + 1]) - first;
            if rows.is_empty() {
                return Box::new(std::iter::empty());
            }
            footer
                .batches(&region, group, rows, columns)
                .unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
        })))
    }
}
