//! Tables whose parts differ.

use std::sync::Arc;

use arrow_array::types::{Int32Type, Int64Type};
use arrow_array::*;
use arrow_schema::{DataType, Field};

use crate::{Folder, batch, sorted, spelled};

fn ids(id: i64) -> ArrayRef {
    Arc::new(Int64Array::from(vec![id]))
}

/// A folder `r` of two parts of one row, whose columns `v` are given.
fn two_parts(a: ArrayRef, b: ArrayRef) -> Folder {
    let folder = Folder::new();
    let part = |columns| RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    folder.put_parquet("r/a.parquet", &part([("id", ids(1), false), ("v", a, true)]));
    folder.put_parquet("r/b.parquet", &part([("V", b, true), ("id", ids(2), false)]));
    folder
}

const COPY: &str = "run blsj --r r --on id --how semi --output out.arrow";

fn decimal(units: i128, precision: u8, scale: i8) -> ArrayRef {
    Arc::new(Decimal128Array::from(vec![units]).with_precision_and_scale(precision, scale).unwrap())
}

fn record(name: &str, value: i64) -> ArrayRef {
    Arc::new(StructArray::from(vec![(Arc::new(Field::new(name, DataType::Int64, false)), ids(value))]))
}

#[test]
fn compatible_types_are_widened_without_changing_a_value() {
    let text = || Arc::new(StringArray::from(vec!["x"]));
    let cases: [(ArrayRef, ArrayRef, [&str; 2]); _] = [
        (Arc::new(Int8Array::from(vec![-1])), ids(1 << 40), ["-1", "1099511627776"]),
        (Arc::new(Int8Array::from(vec![-1])), Arc::new(UInt8Array::from(vec![255])), ["-1", "255"]),
        (ids(-1), Arc::new(UInt64Array::from(vec![u64::MAX])), ["-1", "18446744073709551615"]),
        (ids(3), Arc::new(Float32Array::from(vec![0.5])), ["3.0", "0.5"]),
        (decimal(999, 3, 0), decimal(1, 2, 2), ["999.00", "0.01"]),
        (text(), Arc::new(LargeStringArray::from(vec!["y"])), ["x", "y"]),
        (Arc::new(NullArray::new(1)), text(), ["NULL", "x"]),
        (text(), Arc::new(Int32Array::from(vec![None])), ["x", "NULL"]),
        (Arc::new(Float64Array::from(vec![None])), record("a", 1), ["NULL", "{a: 1}"]),
        (record("a", 1), record("b", 2), ["{a: 1, b: NULL}", "{a: NULL, b: 2}"]),
        (
            Arc::new(TimestampMillisecondArray::from(vec![1])),
            Arc::new(TimestampNanosecondArray::from(vec![1])),
            ["1970-01-01T00:00:00.001", "1970-01-01T00:00:00.000000001"],
        ),
        (
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1)])])),
            Arc::new(LargeListArray::from_iter_primitive::<Int64Type, _, _>([Some([Some(2)])])),
            ["[1]", "[2]"],
        ),
    ];
    for (a, b, [first, second]) in cases {
        let folder = two_parts(a, b);
        folder.run(COPY);
        assert_eq!(
            sorted(spelled(&folder.batches("out.arrow"))),
            [format!("1|{first}"), format!("2|{second}")]
        );
    }
}

#[test]
fn a_conflict_matters_only_if_its_column_is_needed() {
    let instant = || TimestampMillisecondArray::from(vec![1]);
    let conflicts: [(ArrayRef, ArrayRef); _] = [
        (ids(1), Arc::new(StringArray::from(vec!["x"]))),
        (Arc::new(instant()), Arc::new(instant().with_timezone("UTC"))),
    ];
    for (a, b) in conflicts {
        let folder = two_parts(a, b);
        folder.refuses(COPY, 1, &["column 'v'", "r/a.parquet", "r/b.parquet", "--select"]);
        assert_eq!(folder.lines("--r r --on id --select id"), ["id", "1", "2"]);
    }
    let losses: [(ArrayRef, ArrayRef); _] = [
        (ids((1 << 53) + 1), Arc::new(Float64Array::from(vec![0.5]))),
        (Arc::new(Date32Array::from(vec![2_000_000])), Arc::new(TimestampNanosecondArray::from(vec![1]))),
    ];
    for (a, b) in losses {
        two_parts(a, b).refuses(COPY, 1, &["r/a.parquet", "column 'v'", "does not fit"]);
    }
}

#[test]
fn missing_columns_and_null_partitions_are_null() {
    let folder = Folder::new();
    for (id, value) in (1..).zip(["", "NULL", "__HIVE_DEFAULT_PARTITION__", "null"]) {
        folder.put_parquet(&format!("r/p={value}/0.parquet"), &batch([("id", ids(id))]));
    }
    folder.put_parquet("r/p=x/0.parquet", &batch([("id", ids(5)), ("added", ids(7))]));
    folder.put_parquet("r/z.parquet", &batch([("id", ids(6))]));
    let [_, notes] = folder.run(COPY);
    let rows = ["1|NULL|NULL", "2|NULL|NULL", "3|NULL|NULL", "4|NULL|NULL", "5|x|7", "6|NULL|NULL"];
    assert_eq!(sorted(spelled(&folder.batches("out.arrow"))), rows);
    let has_note = |notes: &str| notes.matches("column 'added' is NULL in the 5 rows").count() == 1;
    assert!(has_note(&notes), "{notes}");
    // The note comes whether the table is held or streamed.
    for (algorithm, other_keys) in [("auto", 1), ("auto", 100), ("blsj", 1), ("phj", 1), ("phj", 100)] {
        folder.put(
            "s.csv",
            format!("id\n{}", (0..other_keys).map(|key| format!("{key}\n")).collect::<String>()),
        );
        let [_, notes] =
            folder.run(&format!("--numa-nodes 2 run {algorithm} --r r --s s.csv --on id --output out.csv"));
        assert!(has_note(&notes), "{algorithm}, {other_keys}: {notes}");
    }
}

#[test]
fn a_partition_is_a_column_also_where_only_one_is_picked() {
    let folder = Folder::new();
    folder.put("job=7/t/year=2024/month=1/a.csv", "id\n1\n");
    let first = |r: &str, on: &str| folder.lines(&format!("--r job=7/t{r} --on {on} --how semi")).join(" ");
    for pattern in ["/year=2024/month=1/*.csv", "/year=2024/*/a.csv", "/*/*"] {
        assert_eq!(first(pattern, "id"), "id,job,year,month 1,7,2024,1");
    }
    for partition in ["", "/year=2024", "/year=2024/month=1/"] {
        assert_eq!(first(partition, "id"), "id,year,month 1,2024,1");
    }
    assert_eq!(first("/year=2024/month=1/a.csv", "id"), "id 1");
    assert_eq!(first("/year=2024/month=1/a.csv", "id,year"), "id,year 1,2024");
}

#[test]
fn an_empty_file_is_an_empty_table_unless_its_columns_are_needed() {
    let folder = Folder::with("\"a,b\",v\n1,x\n", "\u{feff}\r\n");
    for name in ["s.jsonl", "s.parquet", "s.arrow", "s.tsv", "parts/0.csv", "parts/1.parquet"] {
        folder.put(name, "");
    }
    for s in ["s.csv", "s.jsonl", "s.parquet", "s.arrow", "s.tsv", "parts"] {
        let tables = format!("--r r.csv --s {s} --on a,b");
        assert_eq!(folder.lines(&format!("{tables} --how anti --validate 1:1")), ["\"a,b\",v", "1,x"]);
        assert_eq!(
            folder.lines(&format!("{tables} --how full --coalesce --select 1,v")),
            ["\"a,b\",v", "1,x"]
        );
        assert_eq!(folder.pairs(&format!("--r {s} --s r.csv --on 1 --how right")), ",0");
        assert_eq!(folder.json(&format!("run auto {tables}"))["r_unmatched"], 1);
        assert!(folder.run(&format!("run auto {tables}"))[1].contains(&format!("{s} is empty")));
        folder.refuses(&format!("run blsj {tables} --how left --output -"), 1, &[s, "is empty", "--select"]);
    }
}

#[test]
fn a_folder_of_two_formats_is_refused_with_a_pattern_that_works() {
    let folder = two_parts(ids(1), ids(2));
    folder.put("r/summary.csv", "id\n3\n");
    folder.refuses(COPY, 1, &["a.parquet", "summary.csv", "'r/**/*.parquet'"]);
    assert_eq!(folder.pairs("--r r/**/*.parquet --on id"), "0,0 1,1");
}
