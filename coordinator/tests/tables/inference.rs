//! `--infer-types`: which text gets a type, and that its values survive.

use std::sync::Arc;

use arrow_array::{Int64Array, RecordBatch};
use arrow_schema::DataType::{self, *};
use arrow_schema::TimeUnit::{Microsecond, Nanosecond};

use crate::{Folder, batch, spelled};

fn types(batches: &[RecordBatch]) -> Vec<DataType> {
    batches[0].columns().iter().map(|column| column.data_type().clone()).collect()
}

#[test]
fn a_column_gets_a_type_only_if_every_cell_keeps_its_value() {
    let typed = [
        (["7", "-9223372036854775808"], Int64, ["7", "-9223372036854775808"]),
        (["NA", "0"], Int64, ["NULL", "0"]),
        (["9223372036854775808", "1"], Decimal128(38, 0), ["9223372036854775808", "1"]),
        (["1.50", "-0.25"], Decimal128(18, 2), ["1.50", "-0.25"]),
        (["0.1234567890123456789", ""], Decimal128(38, 19), ["0.1234567890123456789", "NULL"]),
        (["0.30000000000000004", "2"], Float64, ["0.30000000000000004", "2.0"]),
        (["1e-07", "NaN"], Float64, ["1e-7", "NaN"]),
        (["-Infinity", "3.0"], Float64, ["-inf", "3.0"]),
        (["True", "false"], Boolean, ["true", "false"]),
        (["2024-02-29", "9999-12-31"], Date32, ["2024-02-29", "9999-12-31"]),
        (
            ["9999-12-31 23:59:59.5", "2024-01-01T00:00:00"],
            Timestamp(Microsecond, None),
            ["9999-12-31T23:59:59.500", "2024-01-01T00:00:00"],
        ),
        (
            ["2024-01-01 00:00:00.000000001+00", "2024-01-01T00:00:00Z"],
            Timestamp(Nanosecond, Some("UTC".into())),
            ["2024-01-01T00:00:00.000000001Z", "2024-01-01T00:00:00Z"],
        ),
    ];
    let text = [
        ["007", "8"],
        ["+49", "8"],
        [" 1", "8"],
        ["-0", "0"],
        ["1.10", "1.1"],
        ["12E3", "1.5"],
        ["9007199254740993", "0.5"],
        ["1.0e+999", "1.5"],
        ["NaN", "inf"],
        ["true", "1"],
        ["2023-02-29", "2024-01-01"],
        ["2024-01-01", "2024-01-01 10:00:00"],
        ["2024-01-01 10:00:00+02:00", "2024-01-01 10:00:00+02:00"],
        ["2024-01-01 10:00:00Z", "2024-01-01 10:00:00"],
        ["9999-12-31 00:00:00", "2024-01-01 00:00:00.000000001"],
        ["2016-12-31 23:59:60", "2024-01-01 00:00:00"],
    ];
    let columns: Vec<_> = typed.into_iter().chain(text.map(|cells| (cells, Utf8, cells))).collect();
    let header: Vec<_> = (0..columns.len()).map(|at| format!("c{at}")).collect();
    let line = |row: usize| columns.iter().map(|column| column.0[row]).collect::<Vec<_>>().join(",");
    let folder = Folder::with(format!("{}\n{}\n{}\n", header.join(","), line(0), line(1)), "");
    for output in ["out.parquet", "out.arrow"] {
        folder
            .run(&format!("run blsj --r r.csv --on c0 --null NA --how semi --infer-types --output {output}"));
        let batches = folder.batches(output);
        assert_eq!(types(&batches), columns.iter().map(|column| column.1.clone()).collect::<Vec<_>>());
        let row = |row: usize| columns.iter().map(|column| column.2[row]).collect::<Vec<_>>().join("|");
        assert_eq!(spelled(&batches), [row(0), row(1)]);
    }
}

#[test]
fn a_cell_far_into_the_file_counts() {
    let folder = Folder::with(format!("k,v,w\n1,1,1\n{}3,01,1\n", "2,2,2\n".repeat(200_000)), "k\n1\n");
    folder.run("run blsj --r r.csv --s s.csv --on k --infer-types --output out.parquet");
    assert_eq!(types(&folder.batches("out.parquet")), [Int64, Utf8, Int64, Int64]);
}

#[test]
fn partition_columns_get_types_too_and_only_on_request() {
    let folder = Folder::new();
    folder
        .put_parquet("r/year=2024/month=01/0.parquet", &batch([("k", Arc::new(Int64Array::from(vec![1])))]));
    let join = "run blsj --r r --on k --how semi";
    for (flag, year) in [("", Utf8), ("--infer-types", Int64)] {
        folder.run(&format!("{join} {flag} --output out.arrow"));
        assert_eq!(types(&folder.batches("out.arrow")), [Int64, year, Utf8]);
        assert_eq!(spelled(&folder.batches("out.arrow")), ["1|2024|01"]);
    }
    folder.refuses(&format!("{join} --infer-types --output out.csv"), 2, &["--infer-types", "leave it out"]);
}
