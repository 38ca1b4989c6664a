//! Typed values in CSV and JSON Lines, and the choice of a format.

use std::fs::{self, File};
use std::io::Read;
use std::sync::Arc;

use arrow_array::builder::{Int32Builder, ListBuilder, MapBuilder, StringBuilder, StringDictionaryBuilder};
use arrow_array::types::{Int8Type, Int32Type};
use arrow_array::*;
use arrow_schema::{DataType, Field, Schema, UnionFields};

use crate::{Folder, spelled};

const COPY: &str = "run auto --r r.arrow --on k --how semi";

/// A folder whose `r.arrow` has a key `k` and a column `v`.
fn holding(cells: impl Array + 'static) -> Folder {
    holding_as(Field::new("v", cells.data_type().clone(), true), cells)
}

fn holding_as(field: Field, cells: impl Array + 'static) -> Folder {
    let keys = Int64Array::from_iter_values(0..cells.len() as i64);
    let schema = Arc::new(Schema::new(vec![Field::new("k", DataType::Int64, false), field]));
    let folder = Folder::new();
    folder
        .put_arrow("r.arrow", &RecordBatch::try_new(schema, vec![Arc::new(keys), Arc::new(cells)]).unwrap());
    folder
}

/// The same with an extension type.
fn extended(name: &str, cells: impl Array + 'static) -> Folder {
    let mut field = Field::new("v", cells.data_type().clone(), true);
    field.metadata_mut().insert("ARROW:extension:name", name);
    holding_as(field, cells)
}

/// The text of each cell of `v` in a format, without what surrounds it there.
fn cells(folder: &Folder, format: &str) -> Vec<String> {
    let [rows, _] = folder.run(&format!("{COPY} --output - --output-format {format}"));
    let cell = |line: &str| match line.split_once(',').unwrap().1 {
        member if format == "jsonl" => member["\"v\":".len()..member.len() - 1].to_owned(),
        quoted if quoted.starts_with('"') => quoted[1..quoted.len() - 1].replace("\"\"", "\""),
        bare => bare.to_owned(),
    };
    rows.lines().skip(usize::from(format == "csv")).map(cell).collect()
}

#[track_caller]
fn assert_same_in_both(folder: Folder, expected: &[&str]) {
    assert_eq!(cells(&folder, "csv"), expected);
    assert_eq!(cells(&folder, "jsonl"), expected);
}

#[test]
fn nested_cells_are_json() {
    let mut lists = ListBuilder::new(StringBuilder::new());
    lists.extend(
        [vec![Some("a, b")], vec![Some("a"), Some("b")], vec![None], vec![Some("")], vec![]].map(Some),
    );
    lists.append_value([Some("\"\\\n\u{1}é")]);
    assert_same_in_both(
        holding(lists.finish()),
        &[r#"["a, b"]"#, r#"["a","b"]"#, "[null]", r#"[""]"#, "[]", r#"["\"\\\n\u0001é"]"#],
    );

    let pairs = [[1, 2], [3, 4], [5, 6]].map(|pair| Some(pair.map(Some)));
    let pairs = FixedSizeListArray::from_iter_primitive::<Int32Type, _, _>(pairs, 2).slice(1, 2);
    let members: Vec<(_, ArrayRef)> = vec![
        ("a \"b\"", Arc::new(pairs)),
        ("x", Arc::new(Float64Array::from(vec![f64::NAN, 1e300]))),
        ("day", Arc::new(Date32Array::from(vec![Some(1), None]))),
        ("raw", Arc::new(BinaryArray::from_iter_values([&b"\xff"[..], b""]))),
    ];
    let objects = [
        r#"{"a \"b\"":[3,4],"x":"NaN","day":"1970-01-02","raw":"ff"}"#,
        r#"{"a \"b\"":[5,6],"x":1e300,"day":null,"raw":""}"#,
    ];
    assert_same_in_both(holding(StructArray::try_from(members).unwrap()), &objects);

    let mut maps = MapBuilder::new(None, Int32Builder::new(), StringDictionaryBuilder::<Int8Type>::new());
    maps.keys().extend([Some(7), Some(-1)]);
    maps.values().extend([Some("x"), None]);
    [true, true].into_iter().for_each(|is_valid| maps.append(is_valid).unwrap());
    assert_same_in_both(holding(maps.finish()), &[r#"{"7":"x","-1":null}"#, "{}"]);

    let fields = [Field::new("n", DataType::Int64, true), Field::new("t", DataType::Utf8, true)];
    let children: Vec<ArrayRef> =
        vec![Arc::new(Int64Array::from(vec![1])), Arc::new(StringArray::from(vec!["1"]))];
    let fields = UnionFields::try_new([3, 5], fields).unwrap();
    let unions = UnionArray::try_new(fields, vec![5, 3].into(), Some(vec![0, 0].into()), children);
    assert_same_in_both(holding(unions.unwrap()), &[r#"{"t":"1"}"#, r#"{"n":1}"#]);
}

#[test]
fn json_lines_keep_every_digit_and_tell_null_from_other_values() {
    let jsonl = |folder| cells(&folder, "jsonl").join(" ");
    assert_eq!(jsonl(holding(UInt64Array::from(vec![Some(u64::MAX), None]))), "18446744073709551615 null");
    let prices = Decimal128Array::from(vec![-5, 10i128.pow(30) + 1]).with_precision_and_scale(38, 2).unwrap();
    assert_eq!(jsonl(holding(prices)), "-0.05 10000000000000000000000000000.01");
    let floats = Float32Array::from(vec![0.1, -0.0, f32::INFINITY, f32::NEG_INFINITY, -f32::NAN]);
    assert_eq!(jsonl(holding(floats)), r#"0.1 -0.0 "Infinity" "-Infinity" "NaN""#);
    assert_eq!(jsonl(holding(BooleanArray::from(vec![true, false]))), "true false");
    assert_eq!(jsonl(holding(StringArray::from(vec![Some(""), None, Some("a\tb")]))), r#""" null "a\tb""#);
    assert_eq!(jsonl(holding(Date32Array::from(vec![i32::MAX, -719_529]))), r#""infinity" "-0001-12-31""#);
}

#[test]
fn json_lines_pass_through_and_untyped_text_gets_types_on_request() {
    let lines = "{\"k\":1,\"o\":{\"a\":[1,null]},\"x\":19.99}\n{\"k\":2,\"o\":null,\"x\":0.5}\n";
    let folder = Folder::with("k,code,n\n1,007,NA\n", "");
    folder.put("r.jsonl", lines);
    let copy = |flags: &str| {
        folder.run(&format!("run auto --on k --how semi {flags} --output o.ndjson"));
        fs::read_to_string(folder.path("o.ndjson")).unwrap()
    };
    assert_eq!(copy("--r r.jsonl"), lines);
    assert_eq!(copy("--r r.csv --null NA"), "{\"k\":\"1\",\"code\":\"007\",\"n\":null}\n");
    assert_eq!(copy("--r r.csv --infer-types"), "{\"k\":1,\"code\":\"007\",\"n\":\"NA\"}\n");
}

#[test]
fn extension_types_are_written_as_what_they_stand_for() {
    let documents = extended("arrow.json", StringArray::from(vec!["[1,\n2]", "{oops"]));
    assert_eq!(cells(&documents, "jsonl"), ["[1, 2]", r#""{oops""#]);
    let ones = || FixedSizeBinaryArray::try_from_iter([[0xff; 16]].iter()).unwrap();
    assert_same_in_both(extended("ljcoord.int128", ones()), &["-1"]);
    assert_same_in_both(extended("ljcoord.uint128", ones()), &[&u128::MAX.to_string()]);
    assert_same_in_both(extended("arrow.bool8", Int8Array::from(vec![0, 2])), &["false", "true"]);
}

#[test]
fn compressed_json_lines_are_valid_also_without_rows() {
    let folder = Folder::with("k\na\n", "");
    for (kind, expected) in [("semi", "{\"k\":\"a\"}\n"), ("anti", "")] {
        let written = |name: &str| {
            folder.run(&format!("run auto --r r.csv --how {kind} --output {name}"));
            File::open(folder.path(name)).unwrap()
        };
        let mut unzipped = String::new();
        flate2::read::MultiGzDecoder::new(written("o.jsonl.gz")).read_to_string(&mut unzipped).unwrap();
        assert_eq!(unzipped, expected);
        assert_eq!(zstd::decode_all(written("o.jsonl.zst")).unwrap(), expected.as_bytes());
    }
}

#[test]
fn times_are_exact_however_old_or_long() {
    let zoned = |zone| holding(TimestampSecondArray::from(vec![0, -2_208_988_800]).with_timezone(zone));
    // In 1900, Paris was 9 minutes and 21 seconds ahead of UTC.
    assert_eq!(cells(&zoned("Europe/Paris"), "csv"), ["1970-01-01T01:00:00+01:00", "1900-01-01T00:00:00Z"]);
    assert_eq!(cells(&zoned("-03:30"), "csv"), ["1969-12-31T20:30:00-03:30", "1899-12-31T20:30:00-03:30"]);
    assert_eq!(
        cells(&holding(DurationSecondArray::from(vec![i64::MIN])), "csv"),
        ["-PT9223372036854775808S"]
    );
    assert_eq!(cells(&holding(DurationMillisecondArray::from(vec![0, -50])), "csv"), ["P0D", "-PT0.05S"]);
}

#[test]
fn what_an_output_loses_gets_a_note_with_a_format_that_keeps_it() {
    let assert_noted = |folder: Folder, [loses, keeps]: [&str; 2], loss: &str| {
        let notes = |name| folder.run(&format!("{COPY} --select v --output o.{name}"))[1].clone();
        let noted = notes(loses);
        assert!(noted.contains("'v'") && noted.contains(loss) && noted.contains(keeps), "{noted}");
        assert_eq!(notes(keeps), "");
    };
    let zoned = TimestampMillisecondArray::from(vec![0]).with_timezone("Asia/Tokyo");
    assert_noted(holding(zoned), ["jsonl", "parquet"], "name of its time zone");
    assert_noted(holding(StringArray::from(vec![Some(""), None])), ["csv", "jsonl"], "NULL and an empty");
    assert_noted(holding(IntervalYearMonthArray::from(vec![-1])), ["parquet", "arrow"], "sign");

    let sizes = DictionaryArray::<Int8Type>::from_iter(["small", "large"]);
    let field = Field::new("v", sizes.data_type().clone(), false).with_dict_is_ordered(true);
    let folder = holding_as(field, sizes);
    assert!(folder.run(&format!("{COPY} --output o.arrow"))[1].contains("order of its categories"));
}

#[test]
fn the_flag_overrides_the_name_and_a_stream_gets_csv() {
    let folder = holding(Int8Array::from(vec![7]));
    folder.run(&format!("{COPY} --output o.csv --output-format tsv"));
    assert_eq!(fs::read(folder.path("o.csv")).unwrap(), b"k\tv\n0\t7\n");
    assert_eq!(folder.run(&format!("{COPY} --output /dev/stdout"))[0], "k,v\n0,7\n");
    let piped = |flags: &str| folder.command(&format!("{COPY} --output - {flags}")).output().unwrap().stdout;
    assert_eq!(zstd::decode_all(&piped("--compression zstd")[..]).unwrap(), b"k,v\n0,7\n");
    for format in ["parquet", "arrow"] {
        folder.put(&format!("o.{format}"), piped(&format!("--output-format {format}")));
        assert_eq!(spelled(&folder.batches(&format!("o.{format}"))), ["0|7"]);
    }
    for (flags, cause) in [
        ("rows", "--output-format"),
        ("o.gz --output-format parquet", "leave .gz or .zst off"),
        ("o.jsonl --escape-formulas", "for CSV and TSV"),
        ("o.jsonl --compression gzip", "by its name"),
        ("- --compression lz4", "gzip or zstd"),
    ] {
        folder.refuses(&format!("{COPY} --output {flags}"), 2, &[cause]);
    }
}
