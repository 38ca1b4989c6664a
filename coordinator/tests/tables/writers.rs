//! Parquet and Arrow with the peculiarities of the programs that write them.

use std::sync::Arc;

use arrow_array::{ArrayRef, FixedSizeBinaryArray, Int64Array, RecordBatch};
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_schema::{DataType, Field, Schema};
use base64::prelude::{BASE64_STANDARD, Engine};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ARROW_SCHEMA_META_KEY, ArrowWriter, encode_arrow_schema};
use parquet::data_type::{Int64Type, Int96, Int96Type};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::{Folder, batch, sorted, spelled};

fn numbers(values: &[i64]) -> ArrayRef {
    Arc::new(Int64Array::from(values.to_vec()))
}

fn with_entry(key: &str, value: String) -> WriterPropertiesBuilder {
    WriterProperties::builder().set_key_value_metadata(Some(vec![KeyValue::new(key.into(), value)]))
}

/// Without Arrow's own schema.
fn parquet(table: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let options =
        ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), table.schema(), options).unwrap();
    writer.write(table).unwrap();
    writer.into_inner().unwrap()
}

/// A Julian day, and the nanoseconds within it.
type Instant = (u32, u32);

/// Row numbers, and `instants` both as a column and as a member of one.
fn int96(instants: &[Instant], properties: WriterPropertiesBuilder) -> Vec<u8> {
    const SCHEMA: &str =
        "message m { required int64 id; required int96 at; required group g { required int96 at; } }";
    let schema = Arc::new(parse_message_type(SCHEMA).unwrap());
    let mut file = SerializedFileWriter::new(Vec::new(), schema, Arc::new(properties.build())).unwrap();
    let mut group = file.next_row_group().unwrap();
    let mut ids = group.next_column().unwrap().unwrap();
    ids.typed::<Int64Type>().write_batch(&Vec::from_iter(0..instants.len() as i64), None, None).unwrap();
    ids.close().unwrap();
    let values: Vec<_> =
        instants.iter().map(|&(day, nanoseconds)| Int96::from(vec![nanoseconds, 0, day])).collect();
    while let Some(mut column) = group.next_column().unwrap() {
        column.typed::<Int96Type>().write_batch(&values, None, None).unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    file.into_inner().unwrap()
}

#[test]
fn int96_timestamps_keep_their_years_and_their_digits() {
    const LAST_DAY: Instant = (5_373_484, 0);
    const FIRST_DAY: Instant = (1_721_426, 1000);
    const FINE: Instant = (2_440_588, 1);
    let folder = Folder::with("", "at\n9999-12-31\n");
    let copy = "run blsj --r r.parquet --on id --how semi --output out.arrow";
    let assert_cells = |cells: &[&str]| {
        folder.run(copy);
        let rows: Vec<_> =
            cells.iter().enumerate().map(|(id, at)| format!("{id}|{at}|{{at: {at}}}")).collect();
        assert_eq!(sorted(spelled(&folder.batches("out.arrow"))), rows);
    };
    let spark =
        with_entry("org.apache.spark.version", "3.5.0".into()).set_created_by("parquet-mr 1.13".into());
    for writer in [spark, WriterProperties::builder()] {
        folder.put("r.parquet", int96(&[LAST_DAY, FIRST_DAY], writer));
        assert_cells(&["9999-12-31T00:00:00", "0001-01-01T00:00:00.000001"]);
        assert_eq!(folder.pairs("--r r.parquet --s s.csv --on at"), "0,0");
    }
    folder.put("r.parquet", int96(&[FINE], WriterProperties::builder()));
    assert_cells(&["1970-01-01T00:00:00.000000001"]);

    folder.put("r.parquet", int96(&[FINE, LAST_DAY], WriterProperties::builder()));
    folder.refuses(copy, 1, &["column 'at'", "INT96", "--select"]);
    folder.run(&format!("{copy} --select id"));
}

#[test]
fn a_named_range_index_of_pandas_is_a_column() {
    let folder = Folder::with("", "id\n8\n6\n");
    let put = |name: &str, stop: i64| {
        let index = format!(
            r#"{{"index_columns":[{{"kind":"range","name":{name},"start":10,"stop":{stop},"step":-2}}]}}"#
        );
        folder.put("r.parquet", parquet(&batch([("v", numbers(&[1, 2, 3]))]), with_entry("pandas", index)));
    };
    put("\"id\"", 5);
    assert_eq!(folder.lines("--r r.parquet --s s.csv --on id"), ["v,id,id_s", "2,8,8", "3,6,6"]);
    assert_eq!(folder.pairs("--r r.parquet --s s.csv --on id"), "1,0 2,1");
    for (name, stop) in [("null", 5), ("\"id\"", 0)] {
        put(name, stop);
        folder.refuses("run blsj --r r.parquet --s s.csv --on id", 2, &["no column 'id'"]);
    }
}

#[test]
fn a_type_that_only_polars_has_is_named_and_can_be_left_out() {
    let encoded = |wide: DataType| {
        let fields = vec![Field::new("id", DataType::Int64, false), Field::new("wide", wide, false)];
        BASE64_STANDARD.decode(encode_arrow_schema(&Schema::new(fields))).unwrap()
    };
    // The two schemas differ in one byte, which is the width in bits.
    let pairs = encoded(DataType::Int32).into_iter().zip(encoded(DataType::Int64));
    let schema: Vec<_> = pairs.map(|(a, b)| if a == b { a } else { 128 }).collect();
    let wide = Arc::new(FixedSizeBinaryArray::try_from_iter([[1; 16]].iter()).unwrap());
    let table = batch([("id", numbers(&[7])), ("wide", wide)]);
    let folder = Folder::new();
    folder.put(
        "r.parquet",
        parquet(&table, with_entry(ARROW_SCHEMA_META_KEY, BASE64_STANDARD.encode(&schema))),
    );
    folder.refuses("run blsj --r r.parquet --on id --output -", 1, &["column 'wide'", "Int128", "--select"]);
    assert_eq!(folder.lines("--r r.parquet --on id --select id"), ["id", "7"]);
    folder.put("r.arrow", schema);
    folder.refuses("run blsj --r r.arrow --on id", 1, &["column 'wide'", "Int128"]);
}

#[test]
fn a_stream_from_before_arrow_0_15_is_read() {
    let table = batch([("k", numbers(&[4]))]);
    let legacy = IpcWriteOptions::try_new(8, true, arrow_ipc::MetadataVersion::V4).unwrap();
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &table.schema(), legacy).unwrap();
    writer.write(&table).unwrap();
    let folder = Folder::new();
    folder.put("stream", writer.into_inner().unwrap());
    assert_eq!(folder.lines("--r stream"), ["k,k_s", "4,4"]);
}

#[test]
fn a_big_endian_stream_is_refused() {
    let mut builder = flatbuffers::FlatBufferBuilder::new();
    let schema = arrow_ipc::SchemaArgs { endianness: arrow_ipc::Endianness::Big, ..Default::default() };
    let header = Some(arrow_ipc::Schema::create(&mut builder, &schema).as_union_value());
    let header_type = arrow_ipc::MessageHeader::Schema;
    let message = arrow_ipc::Message::create(
        &mut builder,
        &arrow_ipc::MessageArgs { header_type, header, ..Default::default() },
    );
    builder.finish(message, None);
    let bytes = builder.finished_data();
    let folder = Folder::new();
    folder.put("stream", [&[0xff; 4], &(bytes.len() as u32).to_le_bytes(), bytes].concat());
    folder.refuses("run blsj --r stream", 1, &["big-endian", "Parquet"]);
}
