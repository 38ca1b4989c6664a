//! Any rows of any column, written by our Parquet writer under any settings, are what the `parquet` crate
//! reads back.
#![no_main]

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::*;
use arrow_schema::{DataType, TimeUnit};
use libfuzzer_sys::fuzz_target;
use ljcoord_kernels::PerSide;
use ljcoord_tables::{
    ABSENT, Codec, Format, FormatChoices, Frame, Kind, Naming, Opened, Output, ParquetEncoding, Selection,
    Source, compact,
};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

fuzz_target!(
    init: rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap(),
    |input: &[u8]| {
        if let Some((&flags, rest @ [_, ..])) = input.split_first_chunk() {
            check(flags, rest).unwrap();
        }
    }
);

/// One of `choices`, by the bits of `flags` from `shift` on.
fn pick<T: Clone>(flags: u8, shift: u8, choices: &[T]) -> T {
    choices[usize::from(flags >> shift) % choices.len()].clone()
}

/// The first half of `input` has the column's values, and the second the rows that are written.
fn check([kind, settings, repeats]: [u8; 3], input: &[u8]) -> Result<()> {
    let (values, runs) = input.split_at(input.len().div_ceil(2));
    let column = column(kind, values);
    // A pair of bytes is a row and how often it comes, so that short inputs have runs and fill pages.
    let run = |&[row, count]: &[u8; 2]| {
        let row = (row != u8::MAX).then(|| u64::from(row) % column.len() as u64);
        std::iter::repeat_n(row, 1 + usize::from(count.saturating_sub(200)))
    };
    let mut rows: Vec<_> = runs.as_chunks().0.iter().flat_map(run).collect();
    rows.extend((0..column.len() as u64).map(Some));
    let rows = rows.repeat(if repeats == u8::MAX { 40_000 / rows.len() + 1 } else { 1 });

    let choices = FormatChoices {
        codec: Some(pick(settings, 2, &[Codec::None, Codec::Snappy, Codec::Lz4, Codec::Zstd, Codec::Gzip])),
        encoding: Some(pick(settings, 0, &[ParquetEncoding::Plain, ParquetEncoding::Delta])),
        ..FormatChoices::default()
    };
    let format =
        Format::of(Path::new("o.parquet"), choices)?.with_group_bytes(pick(settings, 1, &[0, usize::MAX]));
    let file = bytes::Bytes::from(written(&column, &rows, format)?);
    let reader = ParquetRecordBatchReaderBuilder::try_new(file)?.with_batch_size(rows.len()).build()?;
    let batches = reader.collect::<Result<Vec<_>, _>>()?;
    let expected = arrow_select::take::take(&column, &UInt64Array::from(rows), None)?;
    assert_eq!(batches.iter().map(|batch| batch.column(0)).collect::<Vec<_>>(), [&expected]);
    Ok(())
}

/// A column of each type that has an encoder of ours. It has at least one cell.
fn column(kind: u8, bytes: &[u8]) -> ArrayRef {
    let width = pick(kind, 4, &[1, 2, 5, 8]);
    let number =
        |bytes: &[u8]| bytes.iter().fold(i64::from(bytes[0] as i8), |all, &byte| all << 8 | i64::from(byte));
    let numbers: Int64Array = bytes.chunks(width).map(|own| (own[0] != 0xfe).then(|| number(own))).collect();
    let pieces = bytes.split(|&byte| byte == 0).map(|piece| (piece != [0xfe]).then_some(piece));
    match kind % 11 {
        0 => Arc::new(numbers),
        1 => Arc::new(numbers.unary::<_, types::Int8Type>(|n| n as i8)),
        2 => Arc::new(numbers.unary::<_, types::Int32Type>(|n| n as i32)),
        3 => Arc::new(numbers.unary::<_, types::UInt32Type>(|n| n as u32)),
        4 => Arc::new(numbers.unary::<_, types::UInt64Type>(|n| n as u64)),
        5 => Arc::new(numbers.unary::<_, types::Float32Type>(|n| f32::from_bits(n as u32))),
        6 => Arc::new(numbers.unary::<_, types::Float64Type>(|n| f64::from_bits(n as u64))),
        7 => arrow_cast::cast(&numbers, &DataType::Timestamp(TimeUnit::Nanosecond, None)).unwrap(),
        8 => {
            let units = numbers.unary::<_, types::Decimal128Type>(|n| (n % 10i64.pow(18)).into());
            Arc::new(units.with_precision_and_scale(18, 2).unwrap())
        }
        9 => Arc::new(BinaryArray::from_iter(pieces)),
        _ => Arc::new(StringArray::from_iter(pieces.map(|piece| piece.map(String::from_utf8_lossy)))),
    }
}

/// A file with the cells `rows` of `column`, as an outer join would write it.
fn written(column: &ArrayRef, rows: &[Option<u64>], format: Format) -> Result<Vec<u8>> {
    let batch = RecordBatch::try_from_iter([("v", column.clone())])?;
    let opened = Opened::from_frame("R".into(), &Frame::new(batch.schema(), vec![batch])?)?;
    let measures = (0..opened.pieces()).map(|piece| opened.measure(piece)).collect::<Result<_>>()?;
    let mut chunks = Vec::new();
    for unit in opened.units(measures)? {
        opened.decode(&unit, &[0], &mut |mut chunk| {
            chunk.columns[0] = chunk.columns[0].take().map(compact);
            chunks.push(chunk);
            Ok(())
        })?;
    }
    let source = Source::new(opened.heading(), chunks);
    let naming = Naming { wanted: vec!["r.v".into()], ..Naming::default() };
    let kind = if rows.contains(&None) { Kind::Right } else { Kind::Inner };
    let selection = Selection::cells(PerSide::both(&opened), &naming, kind, None)?;
    let output = Output::new(PerSide::both(opened.heading()), &selection, format)?;

    let mut file = output.header();
    let mut groups = Vec::new();
    let mut append = |bytes: &[u8], info| {
        groups.push((file.len() as u64, info));
        file.extend_from_slice(bytes);
        Ok(())
    };
    let pairs: Vec<_> = rows.iter().map(|row| [row.unwrap_or(ABSENT), 0]).collect();
    let mut writer = output.writer();
    writer.write(PerSide::both(&source), &pairs, &mut append)?;
    writer.flush(&mut append)?;
    file.extend(output.footer(groups)?);
    Ok(file)
}
