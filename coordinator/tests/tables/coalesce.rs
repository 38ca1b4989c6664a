//! `--coalesce`: one key column for both tables.

use std::sync::Arc;

use arrow_array::*;
use arrow_schema::{DataType, TimeUnit};

use crate::{Folder, batch, sorted, spelled};

#[test]
fn the_key_is_written_once_in_every_kind_of_join() {
    let folder = Folder::with("a,k\nx,1\ny,2\nz,\n", "id,b\n2.0,p\n3,q\n,r\n");
    let lines = |flags: &str| {
        folder.lines(&format!("--r r.csv --s s.csv --r-key k --s-key id --coalesce {flags}")).join(" ")
    };
    assert_eq!(lines("--how inner"), "a,k,b y,2,p");
    assert_eq!(lines("--how left"), "a,k,b x,1, y,2,p z,,");
    assert_eq!(lines("--how right"), "a,k,b ,,r ,3,q y,2,p");
    assert_eq!(lines("--how full"), "a,k,b ,,r ,3,q x,1, y,2,p z,,");
    assert_eq!(lines("--how semi"), "a,k y,2");
    assert_eq!(lines("--how right --select k"), "k \"\" 2 3");
    assert_eq!(lines("--how right --select b,r.k,s.id"), "b,k,id p,2,2.0 q,3,3 r,,");
}

#[test]
fn each_of_several_keys_is_coalesced() {
    let folder = Folder::with("k,l,v\n1,a,x\n1,b,y\n", "l,k,v\na,1,p\na,2,q\n");
    let lines = folder.lines("--r r.csv --s s.csv --on k,l --how full --coalesce");
    assert_eq!(lines, ["k,l,v,v_s", "1,a,x,p", "1,b,y,", "2,a,,q"]);
}

/// The type and the sorted cells of the one column of a full join.
fn coalesced(folder: &Folder, flags: &str) -> (DataType, String) {
    folder.run(&format!("run blsj {flags} --on k --how full --coalesce --output out.parquet"));
    let batches = folder.batches("out.parquet");
    (batches[0].column(0).data_type().clone(), sorted(spelled(&batches)).join(" "))
}

fn tables(r: ArrayRef, s: ArrayRef) -> Folder {
    let folder = Folder::new();
    folder.put_parquet("r.parquet", &batch([("k", r)]));
    folder.put_parquet("s.parquet", &batch([("k", s)]));
    folder
}

#[test]
fn the_common_type_holds_the_keys_of_both_tables() {
    let cents = Decimal128Array::from(vec![100, 250]).with_precision_and_scale(4, 2).unwrap();
    let cases: [(ArrayRef, ArrayRef, DataType, &str); 5] = [
        (
            Arc::new(Int8Array::from(vec![-1, 1])),
            Arc::new(UInt32Array::from(vec![1, u32::MAX])),
            DataType::Int64,
            "-1 1 4294967295",
        ),
        (
            Arc::new(Int64Array::from(vec![-1])),
            Arc::new(UInt64Array::from(vec![u64::MAX])),
            DataType::Decimal128(20, 0),
            "-1 18446744073709551615",
        ),
        (
            Arc::new(Int32Array::from(vec![1, i32::MAX])),
            Arc::new(cents),
            DataType::Decimal128(12, 2),
            "1.00 2.50 2147483647.00",
        ),
        (
            Arc::new(Date32Array::from(vec![0, 1])),
            Arc::new(TimestampMillisecondArray::from(vec![0, 1])),
            DataType::Timestamp(TimeUnit::Millisecond, None),
            "1970-01-01T00:00:00 1970-01-01T00:00:00.001 1970-01-02T00:00:00",
        ),
        (
            Arc::new(StringArray::from(vec!["a"])),
            Arc::new(LargeStringArray::from(vec!["b"])),
            DataType::LargeUtf8,
            "a b",
        ),
    ];
    for (r, s, data_type, cells) in cases {
        assert_eq!(coalesced(&tables(r, s), "--r r.parquet --s s.parquet"), (data_type, cells.into()));
    }
}

#[test]
fn a_key_from_text_makes_the_column_text_unless_its_type_is_inferred() {
    let folder = Folder::with("k\n1\n2\n", "k\n1\n003\n");
    folder.put_parquet("typed.parquet", &batch([("k", Arc::new(Int32Array::from(vec![1, 5])))]));
    assert_eq!(coalesced(&folder, "--r typed.parquet --s r.csv"), (DataType::Utf8, "1 2 5".into()));
    assert_eq!(
        coalesced(&folder, "--r typed.parquet --s r.csv --infer-types"),
        (DataType::Int64, "1 2 5".into())
    );
    assert_eq!(coalesced(&folder, "--r r.csv --s s.csv --infer-types"), (DataType::Utf8, "003 1 2".into()));
}

#[test]
fn keys_that_no_type_holds_are_refused_with_remedies_that_work() {
    let no_type = tables(Arc::new(Int64Array::from(vec![i64::MAX])), Arc::new(Float64Array::from(vec![0.5])));
    let too_far = tables(
        Arc::new(Date32Array::from(vec![2_932_896])),
        Arc::new(TimestampNanosecondArray::from(vec![1])),
    );
    for (folder, status, keys) in [
        (no_type, 2, ["0.5", "9223372036854775807"]),
        (too_far, 1, ["1970-01-01T00:00:00.000000001", "9999-12-31"]),
    ] {
        let flags = "--r r.parquet --s s.parquet --on k --how full";
        folder.refuses(
            &format!("run blsj {flags} --coalesce --output out.parquet"),
            status,
            &["'k'", "write CSV"],
        );
        assert_eq!(folder.lines(&format!("{flags} --coalesce"))[1..], keys);
        folder.run(&format!("run blsj {flags} --output out.parquet"));
    }
}
