//! Parquet and Arrow inputs.

use std::fs;
use std::sync::Arc;

use arrow_array::types::Int32Type;
use arrow_array::*;
use arrow_schema::{DataType, Field, Schema, TimeUnit};
use parquet::file::reader::{FileReader, SerializedFileReader};

use crate::{Folder, batch, spelled};

fn numbers(keys: &[i64]) -> RecordBatch {
    batch([("k", Arc::new(Int64Array::from(keys.to_vec())))])
}

#[test]
fn a_folder_of_parts_is_one_table() {
    let folder = Folder::with("k\n1\n2\n3\n", "");
    folder.put_parquet("parts/city=A%2FB/0.parquet", &numbers(&[3, 9]));
    folder.put_parquet("parts/city=A%2FB/1.parquet", &numbers(&[]));
    folder.put_parquet("parts/city=__HIVE_DEFAULT_PARTITION__/0.parquet", &numbers(&[1]));
    folder.put("parts/_SUCCESS", "");
    assert_eq!(folder.pairs("--r r.csv --s parts --on k"), "0,2 2,0");
    assert_eq!(folder.lines("--r r.csv --s parts --on k"), ["k,k_s,city", "1,1,", "3,3,A/B"]);
    folder.refuses("run blsj --r r.csv --s parts --on k --output parts/out.parquet", 2, &["folder of parts"]);

    folder.put_parquet("parts/city=C/0.parquet", &batch([("k", Arc::new(StringArray::from(vec!["2"])))]));
    folder.refuses("run blsj --r r.csv --s parts --on k", 1, &["Int64", "Utf8", "city=C"]);
}

#[test]
fn cells_keep_their_types_and_values() {
    let lists = [Some(vec![Some(1), None]), None, Some(vec![])];
    let table = batch([
        ("k", Arc::new(UInt64Array::from(vec![1, 2, u64::MAX]))),
        ("small", Arc::new(Int32Array::from(vec![i32::MAX, i32::MIN, 0]))),
        ("large", Arc::new(Int64Array::from(vec![Some(-1), None, Some(1 << 31)]))),
        ("huge", Arc::new(Decimal128Array::from(vec![-1, 1 << 40, 1 << 63]))),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists))),
        ("float", Arc::new(Float64Array::from(vec![f64::NAN, -0.0, 0.1]))),
        ("price", Arc::new(Decimal128Array::from(vec![150, -1, 0]).with_precision_and_scale(15, 2).unwrap())),
        ("when", Arc::new(TimestampMicrosecondArray::from(vec![1, 2, 3]).with_timezone("UTC"))),
        ("flag", Arc::new(BooleanArray::from(vec![Some(true), None, Some(false)]))),
        ("bytes", Arc::new(BinaryArray::from_iter_values([&b"\xff"[..], b"", b"a"]))),
    ]);
    let folder = Folder::new();
    folder.put_parquet("r.parquet", &table);
    for (output, codec) in [("out.parquet", "zstd"), ("out.parquet", "gzip"), ("out.arrow", "lz4")] {
        folder.run(&format!(
            "run blsj --r r.parquet --on k --how semi --output {output} --compression {codec}"
        ));
        assert_eq!(folder.batches(output)[0].columns(), table.columns(), "{output}");
    }
}

#[test]
fn uuids_and_seconds_stay_what_they_are_in_parquet() {
    const UUID: &str = "00010203-0405-0607-0809-0a0b0c0d0e0f";
    let uuids = FixedSizeBinaryArray::try_from_iter([Vec::from_iter(0..16u8)].iter()).unwrap();
    let mut id = Field::new("id", DataType::FixedSizeBinary(16), false);
    id.metadata_mut().insert("ARROW:extension:name", "arrow.uuid");
    let schema =
        Schema::new(vec![id, Field::new("when", DataType::Timestamp(TimeUnit::Second, None), false)]);
    let columns: Vec<ArrayRef> = vec![Arc::new(uuids), Arc::new(TimestampSecondArray::from(vec![2]))];
    let folder = Folder::with("", format!("id\n{UUID}\n"));
    folder.put_arrow("r.arrow", &RecordBatch::try_new(Arc::new(schema), columns).unwrap());
    folder.run("run blsj --r r.arrow --on id --how semi --output r.parquet");

    let file = SerializedFileReader::new(fs::File::open(folder.path("r.parquet")).unwrap()).unwrap();
    let stored = file.metadata().file_metadata().schema_descr().columns();
    assert!(stored.iter().all(|column| column.logical_type_ref().is_some()), "{stored:?}");
    assert_eq!(
        folder.lines("--r r.parquet --s s.csv --on id")[1],
        format!("{UUID},1970-01-01T00:00:02,{UUID}")
    );
}

#[test]
fn intervals_are_refused_only_where_they_are_needed() {
    let (folder, months) = (Folder::new(), Arc::new(IntervalYearMonthArray::from(vec![3])));
    folder.put_parquet("r.parquet", &batch([("k", Arc::new(Int64Array::from(vec![1]))), ("span", months)]));
    folder.refuses("run blsj --r r.parquet --on k --output out.csv", 1, &["'span'", "--select"]);
    assert_eq!(folder.pairs("--r r.parquet --on k"), "0,0");
}

#[test]
fn an_arrow_stream_is_read() {
    let (folder, table) = (Folder::new(), numbers(&[4, 5]));
    let mut writer = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &table.schema()).unwrap();
    writer.write(&table).unwrap();
    folder.put("stream", writer.into_inner().unwrap());
    folder.run("run blsj --r stream --output out.arrow");
    assert_eq!(spelled(&folder.batches("out.arrow")), ["4|4", "5|5"]);
}

#[test]
fn damaged_files_never_panic() {
    let folder = Folder::new();
    folder.put_parquet("whole.parquet", &numbers(&[1, 2, 3]));
    folder.put_arrow("whole.arrow", &numbers(&[1, 2, 3]));
    for extension in ["parquet", "arrow"] {
        let (name, whole) =
            (format!("bad.{extension}"), fs::read(folder.path(&format!("whole.{extension}"))).unwrap());
        folder.put(&name, &whole[..whole.len() - 9]);
        folder.refuses(&format!("run blsj --r {name}"), 1, &[&name, "truncated"]);
        for at in (8..whole.len()).step_by(23) {
            let mut bytes = whole.clone();
            bytes[at] ^= 0x55;
            folder.put(&name, bytes);
            let output = folder.command(&format!("--pages 4k run blsj --r {name} --on 1")).output().unwrap();
            if !output.status.success() {
                crate::assert_refusal(output, 1, &[&name]);
            }
        }
    }
}
