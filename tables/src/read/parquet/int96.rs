//! INT96 timestamps, as Spark, Hive and Impala write them: a day, and the nanoseconds within it.
//!
//! No 64-bit unit holds all of them. Nanoseconds reach only from 1677 to 2262, and microseconds drop three
//! digits. So a column is read in microseconds unless one of its values is finer, and is refused if it needs
//! both the digits and the reach.

use std::sync::Arc;

use anyhow::Result;
use arrow_schema::{DataType, Field, FieldRef, Fields, TimeUnit};
use parquet::basic::Type;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{Int96, Int96Type};
use parquet::file::metadata::ParquetMetaData;
use parquet::schema::types::SchemaDescriptor;

use super::pages::Group;
use crate::read::region::Region;

/// What the values of one leaf need.
#[derive(Clone, Copy, Default)]
pub(super) struct Needs {
    /// Whether a value is no whole number of microseconds.
    pub is_fine: bool,
    exceeds_nanoseconds: bool,
    exceeds_microseconds: bool,
}

impl Needs {
    pub fn fit_no_unit(self) -> bool {
        self.exceeds_microseconds || self.is_fine && self.exceeds_nanoseconds
    }

    fn add(&mut self, value: &Int96) {
        const JULIAN_DAY_OF_1970: i128 = 2_440_588;
        const NANOSECONDS_A_DAY: i128 = 86_400_000_000_000;
        let words = value.data();
        let within_day = (i64::from(words[1]) << 32) | i64::from(words[0]);
        let instant =
            (i128::from(words[2] as i32) - JULIAN_DAY_OF_1970) * NANOSECONDS_A_DAY + i128::from(within_day);
        self.is_fine |= within_day % 1000 != 0;
        if i64::try_from(instant).is_err() {
            self.exceeds_nanoseconds = true;
            self.exceeds_microseconds |= i64::try_from(instant / 1000).is_err();
        }
    }
}

/// The needs of each leaf. Spark's own timestamps are microseconds, so its files are not read for this.
pub(super) fn survey(region: &Region, metadata: &ParquetMetaData) -> Result<Vec<Needs>> {
    const BATCH_ROWS: usize = 1 << 13;
    let schema = metadata.file_metadata().schema_descr();
    let mut needs = vec![Needs::default(); schema.num_columns()];
    let mut keys = metadata.file_metadata().key_value_metadata().into_iter().flatten();
    // A file that Arrow has rewritten may still carry the keys of the Spark file that it came from.
    let is_java =
        metadata.file_metadata().created_by().is_some_and(|writer| writer.starts_with("parquet-mr"));
    if is_java && keys.any(|entry| entry.key.starts_with("org.apache.spark.")) {
        return Ok(needs);
    }
    let region = Arc::new(region.clone());
    for leaf in (0..needs.len()).filter(|&leaf| schema.column(leaf).physical_type() == Type::INT96) {
        for index in 0..metadata.num_row_groups() {
            let pages = Group { region: region.clone(), metadata, index }.pages(leaf)?;
            let mut reader = ColumnReaderImpl::<Int96Type>::new(schema.column(leaf), pages);
            let mut values = Vec::new();
            while reader
                .read_records(BATCH_ROWS, Some(&mut Vec::new()), Some(&mut Vec::new()), &mut values)?
                .0
                > 0
            {
                values.drain(..).for_each(|value| needs[leaf].add(&value));
            }
        }
    }
    Ok(needs)
}

/// `fields` with microseconds for all INT96 leaves that are declared as nanoseconds but do not need them.
pub(super) fn with_units(fields: &Fields, schema: &SchemaDescriptor, nanosecond_leaves: &[usize]) -> Fields {
    let is_coarse =
        |leaf| schema.column(leaf).physical_type() == Type::INT96 && !nanosecond_leaves.contains(&leaf);
    let mut leaves = (0..schema.num_columns()).map(is_coarse);
    fields.iter().map(|field| coarsened(field, &mut leaves)).collect()
}

/// `leaves` says for each leaf in turn whether it is to have microseconds.
fn coarsened(field: &Field, leaves: &mut dyn Iterator<Item = bool>) -> FieldRef {
    use DataType::*;
    let data_type = match field.data_type() {
        List(item) => List(coarsened(item, leaves)),
        LargeList(item) => LargeList(coarsened(item, leaves)),
        ListView(item) => ListView(coarsened(item, leaves)),
        LargeListView(item) => LargeListView(coarsened(item, leaves)),
        FixedSizeList(item, size) => FixedSizeList(coarsened(item, leaves), *size),
        Map(entries, sorted) => Map(coarsened(entries, leaves), *sorted),
        Struct(members) => Struct(members.iter().map(|member| coarsened(member, leaves)).collect()),
        leaf => {
            let values = if let Dictionary(_, values) = leaf { values } else { leaf };
            match (leaves.next(), values) {
                (Some(true), Timestamp(TimeUnit::Nanosecond, zone)) => {
                    Timestamp(TimeUnit::Microsecond, zone.clone())
                }
                _ => leaf.clone(),
            }
        }
    };
    Arc::new(field.clone().with_data_type(data_type))
}
