//! What other readers need of the Parquet that we write. `scripts/check-readers` asks those readers themselves.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use arrow_array::types::{Float64Type, TimestampSecondType};
use arrow_array::*;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::{ColumnOrder, Encoding};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use serde_json::{Value, json};

use crate::{Folder, batch, spelled};

/// Copies `table`, whose key is `k`, to `o.parquet`. Returns that file's metadata, and the notes.
fn copy(folder: &Folder, table: &RecordBatch, flags: &str) -> (ParquetMetaData, String) {
    folder.put_arrow("r.arrow", table);
    let [_, notes] =
        folder.run(&format!("run auto --r r.arrow --on k --how semi --output o.parquet {flags}"));
    let file = File::open(folder.path("o.parquet")).unwrap();
    (ParquetMetaDataReader::new().parse_and_finish(&file).unwrap(), notes)
}

fn keys(rows: i64) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(0..rows))
}

#[test]
fn floats_have_the_order_of_their_type_and_bounds_that_hold_in_it() {
    let lists = ListArray::from_iter_primitive::<Float64Type, _, _>([Some([Some(-0.0)]), None]);
    let table = batch([
        ("k", keys(2)),
        ("zero", Arc::new(Float64Array::from(vec![0.0, 2.5]))),
        ("nested", Arc::new(lists)),
        ("nan", Arc::new(Float32Array::from(vec![1.0, f32::NAN]))),
    ]);
    let (metadata, _) = copy(&Folder::new(), &table, "");
    let orders = metadata.file_metadata().column_orders().unwrap();
    assert!(orders.iter().all(|order| matches!(order, ColumnOrder::TYPE_DEFINED_ORDER(_))), "{orders:?}");
    let bounds = |at| {
        let statistics = metadata.row_group(0).column(at).statistics().unwrap();
        Some([statistics.min_bytes_opt()?.to_vec(), statistics.max_bytes_opt()?.to_vec()])
    };
    let bytes = |bounds: [f64; 2]| Some(bounds.map(|bound| bound.to_le_bytes().to_vec()));
    assert_eq!([1, 2, 3].map(bounds), [bytes([-0.0, 2.5]), bytes([-0.0, 0.0]), None]);
}

#[test]
fn integers_are_plain_or_have_a_dictionary_unless_delta_is_asked_for() {
    let table = batch([
        ("k", keys(600)),
        ("near", Arc::new(Date32Array::from_iter_values((0..600).map(|row| row % 7 - 3)))),
        ("far", Arc::new(UInt64Array::from_iter_values((0..600).map(|row| u64::MAX >> (row % 60))))),
    ]);
    let folder = Folder::new();
    let usual = [Encoding::PLAIN, Encoding::RLE_DICTIONARY, Encoding::RLE_DICTIONARY];
    for (flags, expected) in [("", usual), ("--parquet-encoding delta", [Encoding::DELTA_BINARY_PACKED; 3])] {
        let (metadata, _) = copy(&folder, &table, flags);
        for (chunk, encoding) in metadata.row_group(0).columns().iter().zip(expected) {
            assert!(chunk.page_encoding_stats_mask().unwrap().is_only(encoding), "{flags}: {chunk:?}");
        }
        assert_eq!(spelled(&folder.batches("o.parquet")), spelled(std::slice::from_ref(&table)));
    }
    let line = "run auto --r r.arrow --on k --parquet-encoding delta --output o.csv";
    folder.refuses(line, 2, &["--parquet-encoding is for Parquet"]);
}

#[test]
fn nulls_do_not_count_as_repeats_in_short_groups_or_long_ones() {
    for rows in [600, 9000] {
        let column = |cell: fn(i64) -> Option<i64>| Arc::new((0..rows).map(cell).collect::<Int64Array>());
        let table = batch([
            ("k", keys(rows)),
            ("gaps", column(|row| (row % 2 == 0).then_some(row))),
            ("empty", column(|_| None)),
            ("few", column(|row| (row % 2 == 0).then_some(row % 100))),
        ]);
        let (metadata, _) = copy(&Folder::new(), &table, "");
        let has_dictionary = |at| metadata.row_group(0).column(at).dictionary_page_offset().is_some();
        assert_eq!([1, 2, 3].map(has_dictionary), [false, false, true], "{rows}");
    }
}

#[test]
fn times_that_parquet_lacks_are_converted_at_any_depth_with_a_note_on_what_is_lost() {
    const HOUR: i64 = 3_600_000;
    let days: ArrayRef = Arc::new(Date64Array::from(vec![25 * HOUR, -HOUR]));
    let seconds = [Some([Some(2)]), Some([None])];
    let table = batch([
        ("k", keys(2)),
        ("day", days.clone()),
        ("inner", Arc::new(StructArray::try_from(vec![("day", days)]).unwrap())),
        ("seconds", Arc::new(ListArray::from_iter_primitive::<TimestampSecondType, _, _>(seconds))),
    ]);
    let folder = Folder::new();
    let (metadata, notes) = copy(&folder, &table, "");
    let leaves = metadata.file_metadata().schema_descr().columns();
    assert!(leaves[1..].iter().all(|leaf| leaf.logical_type_ref().is_some()), "{leaves:?}");
    assert_eq!(
        spelled(&folder.batches("o.parquet")),
        ["0|1970-01-02|{day: 1970-01-02}|[1970-01-01T00:00:02]", "1|1969-12-31|{day: 1969-12-31}|[NULL]"]
    );
    let is_noted = |name| notes.lines().any(|note| note.contains(name) && note.contains("time of day"));
    assert_eq!(["'day'", "'inner'", "'seconds'"].map(is_noted), [true, true, false], "{notes}");

    folder
        .put_arrow("r.arrow", &batch([("k", keys(1)), ("far", Arc::new(Date64Array::from(vec![1 << 62])))]));
    folder.refuses("run auto --r r.arrow --on k --output o.parquet", 1, &["'far'", "does not fit", "CSV"]);
}

#[test]
fn the_pandas_document_covers_all_times_and_allows_the_nulls_of_an_outer_join() {
    let entry = json!({"name": "k", "field_name": "k", "pandas_type": "int64", "numpy_type": "int64"});
    let metadata = [("pandas".to_owned(), json!({"columns": [entry]}).to_string())];
    let table = batch([("k", keys(1)), ("at", Arc::new(TimestampSecondArray::from(vec![1])))]);
    let schema = (*table.schema()).clone().with_metadata(HashMap::from(metadata));
    let folder = Folder::with("", "k\n5\n");
    folder.put_arrow("r.arrow", &table.with_schema(Arc::new(schema)).unwrap());
    for (kind, of_key) in [("left", "int64"), ("right", "object")] {
        folder.run(&format!("run auto --r r.arrow --s s.csv --on k --how {kind} --output o.parquet"));
        let file = File::open(folder.path("o.parquet")).unwrap();
        let reader = ParquetRecordBatchReaderBuilder::try_new(file).unwrap();
        let document: Value = reader.schema().metadata()["pandas"].parse().unwrap();
        let types: Vec<_> =
            document["columns"].as_array().unwrap().iter().map(|own| &own["numpy_type"]).collect();
        assert_eq!(types, [of_key, "datetime64[ms]"]);
    }
}
