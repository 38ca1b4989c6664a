//! Parquet: every column of every row group is decoded on its own.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::{ArrayRef, StringArray};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};
use parquet::basic::{Compression, ConvertedType};
use rayon::prelude::*;

use super::decoding::{Budget, converted, guarded, plain};
use super::parts::{self, Part};
use crate::annotation::annotated;
use crate::names::quoted;
use crate::table::{CHUNK_ROWS, Column, Table};

/// The parts of one table, of which there is at least one. A single file is one part.
pub(super) struct Files(Vec<OpenPart>);

/// A part with its footer read.
struct OpenPart {
    part: Part,
    footer: ArrowReaderMetadata,
}

impl Files {
    pub fn open(path: &Path) -> Result<(Vec<Column>, Self)> {
        let files: Vec<_> = parts::list(path)?.into_par_iter().map(OpenPart::open).collect();
        let files = files.into_iter().collect::<Result<Vec<_>>>()?;
        Ok((common_columns(&files)?, Self(files)))
    }

    /// Decodes `columns` into `table`, in parallel. Each chunk passes through `store`, which may narrow it.
    pub fn read(
        &self,
        table: &mut Table,
        columns: &[usize],
        budget: &Budget,
        store: fn(ArrayRef) -> ArrayRef,
    ) -> Result<()> {
        let groups = self
            .0
            .iter()
            .flat_map(|file| (0..file.footer.metadata().num_row_groups()).map(move |group| (file, group)));
        let tasks: Vec<_> = groups.flat_map(|group| columns.iter().map(move |&at| (group, at))).collect();
        let keep = |array: ArrayRef| {
            let stored = store(array);
            budget.charge(&stored).map(|()| stored)
        };
        let decoded = tasks.into_par_iter().with_max_len(1).map(|((file, group), at)| {
            let arrays = file.decode(group, at, &table.columns[at], &keep);
            arrays.with_context(|| format!("cannot read {}", file.part.path.display()))
        });
        for group in decoded.collect::<Result<Vec<_>>>()?.chunks(columns.len()) {
            for chunk in 0..group[0].len() {
                table.push(columns, group.iter().map(|arrays| arrays[chunk].clone()).collect());
            }
        }
        Ok(())
    }
}

/// The columns that all parts must have. A column is nullable if it is in any part.
fn common_columns(files: &[OpenPart]) -> Result<Vec<Column>> {
    let mut columns = files[0].columns();
    let show = |column: Option<&Column>| match column {
        Some(Column { field, .. }) => format!("{} ({})", quoted(field.name()), field.data_type()),
        None => "nothing".into(),
    };
    for file in &files[1..] {
        let own = file.columns();
        for at in 0..own.len().max(columns.len()) {
            let shapes = [&columns, &own]
                .map(|columns| columns.get(at).map(|column| (column.field.name(), column.field.data_type())));
            ensure!(
                shapes[0] == shapes[1],
                "column {} is {} in {} but {} in {}; give all parts the same columns",
                at + 1,
                show(columns.get(at)),
                files[0].part.path.display(),
                show(own.get(at)),
                file.part.path.display()
            );
            if own[at].field.is_nullable() {
                columns[at].field.set_nullable(true);
            }
        }
    }
    Ok(columns)
}

const DAMAGED: &str = "it is truncated, damaged or not Parquet; write it again";

impl OpenPart {
    fn open(mut part: Part) -> Result<Self> {
        let read = || -> Result<_> {
            let file = File::open(&part.path)?;
            guarded(|| Ok(ArrowReaderMetadata::load(&file, Default::default())?)).context(DAMAGED)
        };
        let footer = read().with_context(|| format!("cannot read {}", part.path.display()))?;
        part.constants.retain(|(name, _)| footer.schema().field_with_name(name).is_err());
        Ok(Self { part, footer })
    }

    /// The columns in the file, then those that the names of its folders stand for.
    fn columns(&self) -> Vec<Column> {
        let fields =
            self.footer.schema().fields().iter().zip(self.footer.parquet_schema().root_schema().get_fields());
        let stored = fields.map(|(field, own)| {
            Column::typed(annotated(plain(field), own.get_basic_info().logical_type_ref()))
        });
        stored.chain(self.part.constants.iter().map(|(name, _)| Column::untyped(name))).collect()
    }

    /// Refuses to read column `at` of a row group if the decoder could not, or would lose values.
    fn check_supported(&self, group: usize, at: usize, column: &Column) -> Result<()> {
        let stored = self.footer.metadata().row_group(group).columns();
        ensure!(
            !stored
                .iter()
                .any(|leaf| matches!(leaf.compression(), Compression::BROTLI(_) | Compression::LZO)),
            "it is compressed with Brotli or LZO; write it with snappy, zstd, gzip or lz4"
        );
        let leaves = self.footer.parquet_schema();
        let mut own = (0..leaves.num_columns()).filter(|&leaf| leaves.get_column_root_idx(leaf) == at);
        ensure!(
            !own.any(|leaf| leaves.column(leaf).converted_type() == ConvertedType::INTERVAL),
            "column {} has intervals, whose months the decoder would lose; leave it out with --select",
            quoted(column.field.name())
        );
        Ok(())
    }

    /// Decodes column `at` of one row group, and passes each chunk through `keep`. The chunks' lengths
    /// depend only on the group, so all columns are cut at the same rows.
    fn decode(
        &self,
        group: usize,
        at: usize,
        column: &Column,
        keep: &dyn Fn(ArrayRef) -> Result<ArrayRef>,
    ) -> Result<Vec<ArrayRef>> {
        /// Keeps a chunk of strings well below the 2 GiB that 32-bit offsets reach.
        const CHUNK_BYTES: usize = 1 << 28;
        let metadata = self.footer.metadata().row_group(group);
        let rows = usize::try_from(metadata.num_rows()).context(DAMAGED)?;
        let chunks = metadata.total_byte_size().max(0) as usize / CHUNK_BYTES + 1;
        let step = (rows / chunks).clamp(1, CHUNK_ROWS);
        let lengths = (0..rows).step_by(step).map(|first| step.min(rows - first));

        if let Some(constant) = at.checked_sub(self.footer.schema().fields().len()) {
            let value = self.part.constants[constant].1.as_deref();
            let repeated = |rows| keep(Arc::new(StringArray::from_iter(std::iter::repeat_n(value, rows))));
            return lengths.map(repeated).collect();
        }
        self.check_supported(group, at, column)?;
        let file = File::open(&self.part.path)?;
        let mut reader = guarded(|| {
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.footer.clone());
            let only = ProjectionMask::roots(self.footer.parquet_schema(), [at]);
            Ok(builder.with_row_groups(vec![group]).with_projection(only).with_batch_size(step).build()?)
        })
        .context(DAMAGED)?;
        let mut next = |rows: usize| {
            let batch = reader.next().transpose()?.filter(|batch| batch.num_rows() == rows);
            converted(batch.context("rows are missing")?.column(0), column.field.data_type())
        };
        lengths.map(|rows| keep(guarded(|| next(rows)).context(DAMAGED)?)).collect()
    }
}
