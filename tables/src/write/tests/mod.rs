//! Random joins of random tables, written and then compared with what Arrow's own kernels, formatter and
//! Parquet writer make of the same rows.

mod tables;

use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::TimestampNanosecondType;
use arrow_array::{Array, ArrayRef, RecordBatch, StringArray, UInt64Array};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_cast::parse::string_to_timestamp_nanos;
use arrow_schema::DataType;
use arrow_select::concat::concat_batches;
use arrow_select::take::take;
use bytes::Bytes;
use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Side};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Encoding;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::statistics::Statistics;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use serde_json::{Map, Value};
use tables::{Sample, all_types};

use super::format::{GROUP_BYTES, GROUP_ROWS};
use super::selection::{Origin, Selected};
use super::{Codec, Format, FormatChoices, Output, ParquetEncoding, Selection, Source};
use crate::kind::{ABSENT, row_of};

struct Join {
    tables: PerSide<Sample>,
    pairs: Vec<Pair>,
    /// How many pairs each call of the writer gets.
    step: usize,
}

impl Join {
    fn random(seed: u64) -> Self {
        let random = &mut Random::seed_from_u64(seed);
        let tables = PerSide::from_fn(|_| {
            let types: Vec<_> = all_types().choose_multiple(random, 4).cloned().collect();
            Sample::random(&types, *[1, 40, 1500].choose(random).unwrap(), random.random_range(1..6), random)
        });
        let count = *[1, 9, 129, 258, 900].choose(random).unwrap();
        Self::of(tables, count, random)
    }

    fn of(tables: PerSide<Sample>, count: u64, random: &mut Random) -> Self {
        let absent_shares = PerSide::from_fn(|_| *[0.0, 0.0, 0.2].choose(random).unwrap());
        let ascends = PerSide::from_fn(|_| random.random());
        let mut row = |side: Side, at: u64| match tables[side].rows() {
            _ if random.random_bool(absent_shares[side]) => ABSENT,
            rows if ascends[side] => at * rows / count,
            rows => random.random_range(0..rows),
        };
        let pairs = (0..count).map(|at| Side::BOTH.map(|side| row(side, at))).collect();
        Self { tables, pairs, step: random.random_range(count / 8..=count) as usize + 1 }
    }

    fn selection(&self) -> Selection {
        let of_side = |side: Side| {
            let selected =
                move |at| Selected { name: format!("{}{at}", side.name()), origin: Origin::Cells(side, at) };
            (0..self.tables[side].columns.len()).map(selected)
        };
        let optional = PerSide::from_fn(|side| self.pairs.iter().any(|pair| row_of(pair, side) == ABSENT));
        Selection {
            settled_keys: Default::default(),
            columns: Side::BOTH.into_iter().flat_map(of_side).collect(),
            optional,
            surveys: PerSide::default(),
        }
    }

    /// A chunk without rows in it keeps a small table from being copied into one.
    fn source(&self, side: Side, is_scattered: bool) -> Source {
        let Sample { heading, chunks, .. } = &self.tables[side];
        let unused = is_scattered.then(|| crate::Chunk { first_row: 1 << 20, ..chunks[0].clone() });
        Source::new(heading, chunks.iter().cloned().chain(unused).collect())
    }

    fn write(&self, name: &str, codec: Option<Codec>, is_scattered: bool) -> Vec<u8> {
        let choices = FormatChoices { codec, ..FormatChoices::default() };
        self.write_as(Format::of(Path::new(name), choices).unwrap(), is_scattered)
    }

    fn write_as(&self, format: Format, is_scattered: bool) -> Vec<u8> {
        let output =
            Output::new(self.tables.as_ref().map(|table| &table.heading), &self.selection(), format).unwrap();
        let sources = PerSide::from_fn(|side| self.source(side, is_scattered));
        let mut file = output.header();
        let mut groups = Vec::new();
        let mut append = |bytes: &[u8], info| {
            groups.push((file.len() as u64, info));
            file.extend_from_slice(bytes);
            Ok(())
        };
        let mut writer = output.writer();
        for (at, pairs) in self.pairs.chunks(self.step).enumerate() {
            writer.write(sources.as_ref(), pairs, &mut append).unwrap();
            if at % 3 == 2 {
                writer.flush(&mut append).unwrap();
            }
        }
        writer.flush(&mut append).unwrap();
        [file, output.footer(groups).unwrap()].concat()
    }

    fn expected(&self) -> Vec<ArrayRef> {
        let of_side = |side: Side| {
            let rows = self.pairs.iter().map(|pair| Some(row_of(pair, side)).filter(|&row| row != ABSENT));
            let rows: UInt64Array = rows.collect();
            self.tables[side].columns.iter().map(move |column| take(column, &rows, None).unwrap())
        };
        Side::BOTH.into_iter().flat_map(of_side).collect()
    }

    /// Returns the file's metadata.
    fn check_parquet(
        &self,
        codec: Codec,
        encoding: ParquetEncoding,
        is_scattered: bool,
    ) -> Arc<ParquetMetaData> {
        let choices =
            FormatChoices { codec: Some(codec), encoding: Some(encoding), ..FormatChoices::default() };
        let file =
            Bytes::from(self.write_as(Format::of(Path::new("o.parquet"), choices).unwrap(), is_scattered));
        let reader = ParquetRecordBatchReaderBuilder::try_new(file).unwrap();
        let metadata = reader.metadata().clone();
        let rows = whole(reader.build().unwrap().map(Result::unwrap).collect());
        assert_eq!(rows.columns(), self.expected());

        let mut first = 0;
        for group in metadata.row_groups() {
            let mut writer = ArrowWriter::try_new(std::io::sink(), rows.schema(), None).unwrap();
            writer.write(&rows.slice(first, group.num_rows() as usize)).unwrap();
            first += group.num_rows() as usize;
            for (ours, theirs) in group.columns().iter().zip(writer.close().unwrap().row_group(0).columns()) {
                assert_same_statistics(ours.statistics().unwrap(), theirs.statistics().unwrap());
            }
        }
        metadata
    }

    fn check_text(&self, name: &str, delimiter: char, is_scattered: bool) {
        let columns = self.expected();
        let cell = |column: &ArrayRef, row: usize| {
            let Some(text) = spelled(column, row) else { return String::new() };
            let needs_quotes = text.contains(['"', '\n', '\r', delimiter]) || text.trim().is_empty();
            if needs_quotes { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
        };
        let line = |row| {
            let cells: Vec<_> = columns.iter().map(|column| cell(column, row)).collect();
            cells.join(&delimiter.to_string()) + "\n"
        };
        let written = String::from_utf8(self.write(name, None, is_scattered)).unwrap();
        assert_eq!(written.split_once('\n').unwrap().1, (0..self.pairs.len()).map(line).collect::<String>());
    }
}

/// A cell as Arrow spells it, but a list of integers as JSON, and an instant in UTC if its offset has seconds.
fn spelled(column: &ArrayRef, row: usize) -> Option<String> {
    let options = FormatOptions::new().with_display_error(false).with_null("null");
    let spell = |array: &dyn Array| ArrayFormatter::try_new(array, &options).unwrap().value(row).to_string();
    let is_null = column.is_null(row) || *column.data_type() == DataType::Null;
    (!is_null).then(|| match column.as_primitive_opt::<TimestampNanosecondType>() {
        Some(times) if string_to_timestamp_nanos(&spell(column)).ok() != Some(times.value(row)) => {
            spell(&times.clone().with_timezone_utc())
        }
        _ if column.data_type().is_nested() => spell(column).replace(' ', ""),
        _ => spell(column),
    })
}

fn whole(batches: Vec<RecordBatch>) -> RecordBatch {
    concat_batches(&batches[0].schema(), &batches).unwrap()
}

/// Writers may cut a long bound in different ways, so one that is cut only has to be a bound.
fn assert_same_statistics(ours: &Statistics, theirs: &Statistics) {
    assert_eq!(ours.null_count_opt(), theirs.null_count_opt());
    // As numbers, both zeros are equal.
    let floats = |statistics: &Statistics| match statistics {
        Statistics::Float(own) => Some([own.min_opt(), own.max_opt()].map(|bound| bound.map(|&x| x.into()))),
        Statistics::Double(own) => Some([own.min_opt().copied(), own.max_opt().copied()]),
        _ => None,
    };
    if let Some(bounds) = floats(theirs) {
        assert_eq!(floats(ours), Some(if theirs.nan_count_opt() > Some(0) { [None; 2] } else { bounds }));
    } else if ours.max_is_exact() && ours.min_is_exact() || theirs.min_bytes_opt().is_none() {
        assert_eq!(ours.min_bytes_opt(), theirs.min_bytes_opt(), "{ours} {theirs}");
        assert_eq!(ours.max_bytes_opt(), theirs.max_bytes_opt(), "{ours} {theirs}");
    } else {
        assert!(matches!(ours, Statistics::ByteArray(_)));
        assert!(ours.min_bytes_opt() <= theirs.min_bytes_opt(), "{ours} {theirs}");
        assert!(
            ours.max_bytes_opt().is_none_or(|max| Some(max) >= theirs.max_bytes_opt()),
            "{ours} {theirs}"
        );
    }
}

#[test]
fn parquet_has_the_cells_and_their_statistics() {
    let codecs = [Codec::None, Codec::Snappy, Codec::Lz4, Codec::Zstd, Codec::None, Codec::Gzip, Codec::None];
    for seed in 0..150 {
        let encoding = if seed % 3 == 0 { ParquetEncoding::Delta } else { ParquetEncoding::Plain };
        Join::random(seed).check_parquet(codecs[seed as usize % codecs.len()], encoding, seed % 2 == 0);
    }
}

#[test]
fn arrow_has_the_cells() {
    for seed in 200..260 {
        let join = Join::random(seed);
        let file = join.write("o.arrow", (seed % 3 == 0).then_some(Codec::Zstd), seed % 2 == 0);
        let reader = arrow_ipc::reader::FileReader::try_new(std::io::Cursor::new(file), None).unwrap();
        assert_eq!(whole(reader.map(Result::unwrap).collect()).columns(), join.expected(), "{seed}");
    }
}

#[test]
fn text_is_spelled_as_arrow_spells_it_and_quoted_where_needed() {
    for seed in 300..400 {
        let (name, delimiter) = if seed % 3 == 0 { ("o.tsv", '\t') } else { ("o.csv", ',') };
        Join::random(seed).check_text(name, delimiter, seed % 2 == 0);
    }
}

#[test]
fn json_lines_have_the_text_of_each_cell() {
    for seed in 400..440 {
        let join = Join::random(seed);
        let written = String::from_utf8(join.write("o.jsonl", None, seed % 2 == 0)).unwrap();
        let columns = join.expected();
        assert_eq!(written.lines().count(), join.pairs.len());
        for (row, line) in written.lines().enumerate() {
            let value = |column: &ArrayRef| match (spelled(column, row), column.data_type()) {
                (None, _) => Value::Null,
                (Some(text), own) if own.is_numeric() || own.is_nested() || *own == DataType::Boolean => {
                    text.parse().unwrap_or_else(|_| text.replace("inf", "Infinity").into())
                }
                (Some(text), _) => text.into(),
            };
            let object: Map<_, _> = serde_json::from_str(line).unwrap();
            assert!(object.into_values().eq(columns.iter().map(value)), "{seed}: {line}");
        }
    }
}

#[test]
fn a_dictionary_is_kept_only_where_values_repeat_to_the_end_of_the_group() {
    const ROWS: usize = GROUP_ROWS + 5;
    let random = &mut Random::seed_from_u64(1);
    let strings = |value: fn(usize) -> usize| {
        let cells = (0..ROWS).map(|row| (row % 50_000 != 49_999).then(|| value(row).to_string()));
        Arc::new(cells.collect::<StringArray>()) as ArrayRef
    };
    let columns = vec![strings(|row| row % 999), strings(|row| row), strings(|row| row.max(9000))];
    let tables = PerSide {
        r: Sample::of(columns, 3, random),
        s: Sample::of(vec![Arc::new(UInt64Array::from_iter_values(0..999))], 1, random),
    };
    let pairs = (0..ROWS as u64).map(|row| [row, row % 999]).collect();
    let metadata =
        Join { tables, pairs, step: ROWS }.check_parquet(Codec::None, ParquetEncoding::Plain, false);

    assert_eq!(
        metadata.row_groups().iter().map(|group| group.num_rows()).collect::<Vec<_>>(),
        [GROUP_ROWS as i64, 5]
    );
    let has_dictionary =
        |at| metadata.row_group(0).column(at).encodings_mask().is_set(Encoding::RLE_DICTIONARY);
    assert_eq!([0, 1, 2, 3].map(has_dictionary), [true, false, false, true]);
}

#[test]
fn a_long_cell_that_many_rows_repeat_does_not_make_a_group_large() {
    const CELL: usize = 1 << 20;
    let random = &mut Random::seed_from_u64(2);
    let long: ArrayRef = Arc::new(StringArray::from(vec!["x".repeat(CELL), "y".into()]));
    let tables = PerSide::from_fn(|_| Sample::of(vec![long.clone()], 1, random));
    let file = Join { tables, pairs: vec![[0, 1]; 40], step: 40 }.write("o.arrow", None, false);
    let reader = arrow_ipc::reader::FileReader::try_new(std::io::Cursor::new(file), None).unwrap();
    assert_eq!(reader.map(|batch| batch.unwrap().num_rows()).collect::<Vec<_>>(), [GROUP_BYTES / CELL, 8]);
}

#[test]
fn smaller_groups_hold_the_same_rows() {
    const SMALL: usize = 256 << 10;
    let random = &mut Random::seed_from_u64(3);
    let types =
        [DataType::Int64, DataType::Utf8, DataType::Float64, DataType::new_list(DataType::Int32, true)];
    let tables = PerSide::from_fn(|_| Sample::random(&types, 9000, 2, random));
    let join = Join { step: usize::MAX, ..Join::of(tables, 30_000, random) };
    let usual = |name| Format::of(Path::new(name), FormatChoices::default()).unwrap();
    let write = |name| join.write_as(usual(name).with_group_bytes(SMALL), false);

    let parquet = ParquetRecordBatchReaderBuilder::try_new(Bytes::from(write("o.parquet"))).unwrap();
    assert!(parquet.metadata().row_groups().iter().all(|group| group.total_byte_size() < SMALL as i64));
    assert_eq!(whole(parquet.build().unwrap().map(Result::unwrap).collect()).columns(), join.expected());
    let arrow = arrow_ipc::reader::FileReader::try_new(std::io::Cursor::new(write("o.arrow")), None).unwrap();
    let batches: Vec<_> = arrow.map(Result::unwrap).collect();
    assert!(batches.iter().all(|batch| batch.columns().iter().map(crate::bytes_of).sum::<usize>() < SMALL));
    assert_eq!(whole(batches).columns(), join.expected());
    assert!(write("o.csv") == join.write_as(usual("o.csv"), false));
}

#[test]
fn many_columns_of_numbers_do_not_make_the_groups_short() {
    let random = &mut Random::seed_from_u64(1);
    let column = Arc::new(UInt64Array::from_iter_values((0..200).map(|row| row % 2))) as ArrayRef;
    let tables = PerSide::from_fn(|_| Sample::of(vec![column.clone(); 600], 1, random));
    let pairs = (0..200).map(|row| [row, row]).collect();
    let metadata = Join { tables, pairs, step: 70 }.check_parquet(Codec::None, ParquetEncoding::Plain, false);
    assert_eq!(metadata.num_row_groups(), 1);
}
