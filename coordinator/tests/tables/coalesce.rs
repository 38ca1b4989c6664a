//! `--coalesce`: one key column for both tables.

use std::sync::Arc;

use arrow_array::*;
use arrow_schema::{DataType, TimeUnit};
use serde_json::{Value, json};

use crate::keys::decimals;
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
fn the_values_choose_where_no_type_holds_all_of_both_types() {
    const ODD: i64 = (1 << 53) + 1;
    let integers = |cells: [i64; 2]| Arc::new(Int64Array::from(cells.to_vec()));
    let floats = |last: f64| Arc::new(Float64Array::from(vec![Some(2.0), None, Some(last)]));
    let cases: [(ArrayRef, ArrayRef, DataType, &str); _] = [
        (integers([1, 2]), floats(4.5), DataType::Float64, "1.0 2.0 4.5 NULL"),
        (integers([ODD, 2]), floats(-0.0), DataType::Int64, "0 2 9007199254740993 NULL"),
        (floats(4.0), integers([ODD, 2]), DataType::Int64, "2 4 9007199254740993 NULL"),
        (
            decimals(&["0.10"], DataType::Decimal128(4, 2)),
            floats(0.5),
            DataType::Decimal128(4, 2),
            "0.10 0.50 2.00 NULL",
        ),
        (
            Arc::new(TimestampMillisecondArray::from(vec![253_402_214_400_000])),
            Arc::new(TimestampNanosecondArray::from(vec![1_000_000])),
            DataType::Timestamp(TimeUnit::Millisecond, None),
            "1970-01-01T00:00:00.001 9999-12-31T00:00:00",
        ),
    ];
    for (r, s, data_type, cells) in cases {
        assert_eq!(coalesced(&tables(r, s), "--r r.parquet --s s.parquet"), (data_type, cells.into()));
    }
    let line = "run blsj --r r.parquet --s s.parquet --coalesce --output out.parquet --how";
    let tenth = decimals(&["0.10"], DataType::Decimal128(4, 2));
    tables(tenth.clone(), floats(0.1)).refuses(&format!("{line} full"), 2, &["no type holds all keys"]);
    let folder = tables(integers([ODD, 2]), floats(f64::NAN));
    folder.refuses(&format!("{line} full"), 2, &["no type holds all keys"]);
    folder.run(&format!("{line} right"));
    assert_eq!(sorted(spelled(&folder.batches("out.parquet"))), ["2.0", "NULL", "NaN"]);

    let folder = tables(tenth, floats(0.0));
    folder.put("s.jsonl", "{\"k\":0.1}\n{\"k\":19.99}\n");
    assert_eq!(coalesced(&folder, "--r r.parquet --s s.jsonl").1, "0.10 19.99");
}

#[test]
fn binary_keys_that_meet_hexadecimal_text_are_written_as_that() {
    let folder = Folder::with("k\n00ff\n12ab\n", "");
    folder.put_parquet(
        "s.parquet",
        &batch([("k", Arc::new(BinaryArray::from_iter_values([[0, 255], [7, 7]])))]),
    );
    assert_eq!(coalesced(&folder, "--r r.csv --s s.parquet"), (DataType::LargeUtf8, "00ff 0707 12ab".into()));
}

#[test]
fn a_date_among_times_with_a_zone_is_midnight_in_utc() {
    let paris = TimestampMillisecondArray::from(vec![0]).with_timezone("Europe/Paris");
    let folder = tables(Arc::new(paris), Arc::new(Date32Array::from(vec![1])));
    let (_, keys) = coalesced(&folder, "--r r.parquet --s s.parquet --key-type time");
    assert_eq!(keys, "1970-01-01T00:00:00Z 1970-01-02T00:00:00Z");
}

#[test]
fn pandas_is_told_a_type_with_null_if_either_side_has_one() {
    for (s, s_type, expected) in
        [("int64", "int64", "int64"), ("int64", "Int64", "Int64"), ("int8", "Int8", "Int64")]
    {
        let folder = Folder::new();
        for (file, stored, numpy_type) in [("r.arrow", "int64", "int64"), ("s.arrow", s, s_type)] {
            let data_type = stored.replace('i', "I").parse().unwrap();
            let mut table = batch([("k", arrow_cast::cast(&Int8Array::from(vec![1]), &data_type).unwrap())]);
            let entry = json!({"field_name": "k", "pandas_type": stored, "numpy_type": numpy_type});
            table.schema_metadata_mut().insert("pandas", json!({"columns": [entry]}).to_string());
            folder.put_arrow(file, &table);
        }
        folder.run("run blsj --r r.arrow --s s.arrow --how full --coalesce --output out.arrow");
        let schema = folder.batches("out.arrow")[0].schema();
        let document: Value = schema.metadata().get("pandas").unwrap().parse().unwrap();
        assert_eq!(document["columns"][0]["numpy_type"], expected);
    }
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
