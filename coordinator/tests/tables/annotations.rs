//! Logical types, extension types and metadata on their way to the output, and values that are hard to spell.

use std::fs::File;
use std::sync::Arc;

use arrow_array::types::Date32Type;
use arrow_array::*;
use arrow_schema::{DataType, Field, Schema, UnionFields};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowWriter, parquet_to_arrow_schema};
use parquet::basic::{EdgeInterpolationAlgorithm, LogicalType, Repetition, Type as Physical};
use parquet::file::metadata::{FileMetaData, KeyValue, ParquetMetaDataReader};
use parquet::file::properties::WriterProperties;
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::{SchemaDescriptor, Type};
use serde_json::{Value, json};

use crate::{Folder, batch};

fn key() -> ArrayRef {
    Arc::new(Int64Array::from(vec![1]))
}

/// Writes `r.parquet` with one row, whose first column is the key and whose other cells are NULL. Like the
/// files of other engines, it has no Arrow schema.
fn put_stored(folder: &Folder, root: Type, documents: &[(&str, Value)]) {
    let stored = SchemaDescriptor::new(Arc::new(root));
    let schema = Arc::new(parquet_to_arrow_schema(&stored, None).unwrap());
    let nulls = schema.fields()[1..].iter().map(|field| new_null_array(field.data_type(), 1));
    let row = RecordBatch::try_new(schema.clone(), [key()].into_iter().chain(nulls).collect()).unwrap();
    let entries =
        documents.iter().map(|(name, document)| KeyValue::new(name.to_string(), document.to_string()));
    let properties = WriterProperties::builder().set_key_value_metadata(Some(entries.collect())).build();
    let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
    let mut writer =
        ArrowWriter::try_new_with_options(Vec::new(), schema, options.with_parquet_schema(stored)).unwrap();
    writer.write(&row).unwrap();
    folder.put("r.parquet", writer.into_inner().unwrap());
}

fn footer(folder: &Folder, name: &str) -> FileMetaData {
    let file = File::open(folder.path(name)).unwrap();
    ParquetMetaDataReader::new().parse_and_finish(&file).unwrap().file_metadata().clone()
}

fn document(footer: &FileMetaData, key: &str) -> Value {
    let entry = footer.key_value_metadata().unwrap().iter().find(|entry| entry.key == key).unwrap();
    entry.value.as_ref().unwrap().parse().unwrap()
}

/// The logical types of `stored` and of all that is nested in it.
fn logical_types(stored: &Type) -> Vec<Option<LogicalType>> {
    let children = if stored.is_group() { stored.get_fields() } else { &[] };
    let own = stored.get_basic_info().logical_type_ref().cloned();
    [own].into_iter().chain(children.iter().flat_map(|child| logical_types(child))).collect()
}

#[test]
fn logical_types_reach_parquet_at_any_depth_and_through_arrow() {
    let parsed = parse_message_type(
        "message m {
            required int64 k;
            optional binary document (BSON);
            optional int64 clock (TIME(MICROS, true));
            optional group ids (LIST) { repeated group list { optional fixed_len_byte_array(16) element (UUID); } }
            optional group pairs (MAP) {
                repeated group key_value { required binary key (STRING); optional binary value (JSON); }
            }
            optional group parts { required binary metadata; optional binary value; }
        }",
    );
    let mut columns = parsed.unwrap().get_fields().to_vec();
    let group = |name, fields: Vec<_>, logical| {
        let builder = Type::group_type_builder(name).with_repetition(Repetition::OPTIONAL);
        Arc::new(builder.with_logical_type(logical).with_fields(fields).build().unwrap())
    };
    let shape = |name, logical| {
        let builder = Type::primitive_type_builder(name, Physical::BYTE_ARRAY);
        Arc::new(builder.with_logical_type(Some(logical)).build().unwrap())
    };
    let variant =
        group("any", columns.pop().unwrap().get_fields().to_vec(), Some(LogicalType::variant(Some(1))));
    let globe = shape("globe", LogicalType::geography(None, Some(EdgeInterpolationAlgorithm::KARNEY)));
    columns.extend([variant.clone(), group("nested", vec![variant, globe], None)]);
    columns.push(shape("plain", LogicalType::geometry(None)));
    columns.push(shape("named", LogicalType::geometry(Some("EPSG:3857".into()))));
    columns.push(shape("spelled", LogicalType::geometry(Some(r#"{"name":"x","id":1}"#.into()))));
    columns.push(shape("referred", LogicalType::geometry(Some("projjson:own".into()))));
    let root = Type::group_type_builder("m").with_fields(columns).build().unwrap();
    let folder = Folder::new();
    put_stored(&folder, root.clone(), &[("own", json!({"name": "y"}))]);

    for (input, output) in [("r.parquet", "a.parquet"), ("r.parquet", "b.arrow"), ("b.arrow", "c.parquet")] {
        let [_, notes] = folder.run(&format!("run blsj --r {input} --on k --how semi --output {output}"));
        assert!(!notes.contains("note"), "{notes}");
    }
    for output in ["a.parquet", "c.parquet"] {
        assert_eq!(logical_types(footer(&folder, output).schema()), logical_types(&root), "{output}");
        assert_eq!(document(&footer(&folder, output), "own"), json!({"name": "y"}));
    }
    let [_, notes] = folder.run("run blsj --r r.parquet --on k --select ids,nested,named --output out.csv");
    assert!(
        notes.contains("'nested', has the type arrow.parquet.variant") && notes.contains("'named'"),
        "{notes}"
    );
    assert!(!notes.contains("'ids'"), "{notes}");
}

#[test]
fn the_entries_of_geoparquet_and_pandas_follow_their_columns() {
    let root = parse_message_type(
        "message m {
            required int64 k; optional binary shape; optional group box { optional double xmin; }
            optional int64 big; optional binary kind (STRING);
        }",
    );
    let shape = |covering: Option<&str>| {
        let mut entry = json!({"encoding": "WKB", "geometry_types": ["Point"], "crs": {"name": "x"}});
        covering.inspect(|name| entry["covering"] = json!({"bbox": {"xmin": [name, "xmin"]}}));
        entry
    };
    let mut boxed = shape(Some("box"));
    boxed["bbox"] = json!([0, 0, 1, 1]);
    let geo = json!({"version": "1.1.0", "primary_column": "shape", "columns": {"shape": boxed}});
    let big = |name| json!({"name": name, "field_name": name, "pandas_type": "int64", "numpy_type": "Int64"});
    let kind = json!({"name": "kind", "field_name": "kind", "pandas_type": "categorical"});
    let pandas = json!({"index_columns": ["k"], "columns": [big("big"), kind]});
    let folder = Folder::new();
    put_stored(&folder, root.unwrap(), &[("geo", geo), ("pandas", pandas)]);

    let [_, notes] = folder
        .run("run blsj --r r.parquet --on k --select s.shape,s.box,shape,s.big,kind --output o.parquet");
    let written = footer(&folder, "o.parquet");
    let columns = json!({"shape_s": shape(Some("box_s")), "shape": shape(None)});
    assert_eq!(
        document(&written, "geo"),
        json!({"version": "1.1.0", "primary_column": "shape_s", "columns": columns})
    );
    assert_eq!(document(&written, "pandas")["columns"], json!([big("big_s")]));
    assert_eq!(document(&written, "pandas")["index_columns"], json!([]));
    assert!(notes.contains("'kind', keeps its values but loses its pandas categories"), "{notes}");
}

#[test]
fn periods_are_spelled_as_in_pandas_or_get_a_note() {
    let periods = [
        ("M", 648, "2024-01"),
        ("M", -1, "1969-12"),
        ("Q-DEC", 219, "2024Q4"),
        ("Y-DEC", 54, "2024"),
        ("D", 19_782, "2024-02-29"),
        ("h", 25, "1970-01-02 01:00"),
        ("15min", 61, "1970-01-01 01:01"),
        ("s", -1, "1969-12-31 23:59:59"),
        ("unheard-of", 7, "7"),
        ("W-SUN", 2662, "2020-12-28/2021-01-03"),
        ("W-WED", -3, "1969-12-04/1969-12-10"),
        ("B", 13_306, "2021-01-01"),
        ("B", -4, "1969-12-26"),
        ("ms", -1, "1969-12-31 23:59:59.999"),
        ("us", 1_609_459_200_000_100, "2021-01-01 00:00:00.000100"),
        ("ns", 1_609_459_200_000_000_001, "2021-01-01 00:00:00.000000001"),
    ];
    let field = |(at, (frequency, ..)): (usize, &(&str, i64, &str))| {
        let mut field = Field::new(format!("p{at}"), DataType::Int64, true);
        field.metadata_mut().insert("ARROW:extension:name", "pandas.period");
        field.metadata_mut().insert("ARROW:extension:metadata", json!({"freq": frequency}).to_string());
        field
    };
    let schema = Arc::new(Schema::new(periods.iter().enumerate().map(field).collect::<Vec<_>>()));
    let cells = periods.map(|(_, count, _)| Arc::new(Int64Array::from(vec![count])) as ArrayRef);
    let folder = Folder::new();
    folder.put_parquet("r.parquet", &RecordBatch::try_new(schema.clone(), cells.into()).unwrap());

    let [rows, notes] = folder.run("run blsj --r r.parquet --on p0 --how semi --output -");
    assert_eq!(rows.lines().nth(1).unwrap(), periods.map(|(.., text)| text).join(","));
    assert!(notes.matches("pandas.period").count() == 1 && notes.contains("'p8'"), "{notes}");
    folder.run("run blsj --r r.parquet --on p0 --how semi --output out.parquet");
    assert_eq!(folder.batches("out.parquet")[0].schema().fields(), schema.fields());
}

#[test]
fn infinite_and_far_times_are_spelled() {
    let instants = TimestampMicrosecondArray::from(vec![i64::MAX, -i64::MAX, i64::MAX - 1]);
    let lists = [i32::MAX, -i32::MAX, 0].map(|day| Some([Some(day)]));
    let table = batch([
        ("k", Arc::new(Int64Array::from(vec![1, 2, 3]))),
        ("day", Arc::new(Date32Array::from(vec![i32::MAX, -i32::MAX, i32::MAX - 1]))),
        ("naive", Arc::new(instants.clone())),
        ("zoned", Arc::new(instants.with_timezone("Europe/Paris"))),
        ("time", Arc::new(Time64MicrosecondArray::from(vec![86_400_000_000, 0, 1]))),
        ("days", Arc::new(ListArray::from_iter_primitive::<Date32Type, _, _>(lists))),
    ]);
    let folder = Folder::new();
    folder.put_parquet("r.parquet", &table);
    assert_eq!(
        folder.lines("--r r.parquet --on k --how semi")[1..],
        [
            r#"1,infinity,infinity,infinity,24:00:00,"[""infinity""]""#,
            r#"2,-infinity,-infinity,-infinity,00:00:00,"[""-infinity""]""#,
            r#"3,+5881580-07-10,+294247-01-10T04:00:54.775806,+294247-01-10T04:00:54.775806Z,00:00:00.000001,"[""1970-01-01""]""#,
        ]
    );
}

#[test]
fn a_type_that_parquet_lacks_is_named_with_remedies_that_work() {
    let fields = UnionFields::try_new([0], [Field::new("n", DataType::Int64, true)]).unwrap();
    let union: ArrayRef = Arc::new(UnionArray::try_new(fields, vec![0].into(), None, vec![key()]).unwrap());
    let nested = StructArray::try_from(vec![("inner", union.clone())]).unwrap();
    let interval = IntervalMonthDayNanoArray::from(vec![types::IntervalMonthDayNano::new(1, 2, 3)]);
    let columns: [ArrayRef; 4] =
        [union, Arc::new(nested), Arc::new(interval), Arc::new(StructArray::new_empty_fields(1, None))];
    for column in columns {
        let folder = Folder::with("", "k\n1\n2\n");
        folder.put_arrow("r.arrow", &batch([("k", key()), ("odd", column.clone())]));
        let join = "run blsj --r r.arrow --s s.csv --on k";
        folder.refuses(&format!("{join} --output out.parquet"), 1, &["'odd'", ".arrow", "--select"]);
        folder.run(&format!("{join} --select k --output out.parquet"));
        folder.run(&format!("{join} --how right --output out.arrow"));
        folder.run(&format!("{join} --output out.arrow"));
        assert_eq!(folder.batches("out.arrow")[0].column(1), &column);
    }
}
