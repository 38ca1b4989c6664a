//! Extension types compare by what they mean or are refused, and the fields of structs are a composite key.

use std::sync::Arc;

use arrow_array::*;
use arrow_schema::{DataType, Field, Schema};
use serde_json::json;

use super::{ARROW, decimals};
use crate::key_values::outcome;
use crate::resident::Name;
use crate::{Folder, batch, sorted, spelled};

/// A column with its field.
type Column = (Field, ArrayRef);

fn plain(cells: impl Array + 'static) -> Column {
    (Field::new("k", cells.data_type().clone(), true), make_array(cells.to_data()))
}

fn extended((mut field, cells): Column, name: &str, parameters: &str) -> Column {
    field.metadata_mut().insert("ARROW:extension:name", name);
    field.metadata_mut().insert("ARROW:extension:metadata", parameters);
    (field, cells)
}

fn integers(cells: &[i64]) -> Column {
    plain(Int64Array::from(cells.to_vec()))
}

fn periods(frequency: &str, counts: &[i64]) -> Column {
    extended(integers(counts), "pandas.period", &json!({"freq": frequency}).to_string())
}

fn wide(name: &str, cells: &[u128]) -> Column {
    let cells = FixedSizeBinaryArray::try_from_iter(cells.iter().map(|cell| cell.to_le_bytes())).unwrap();
    extended(plain(cells), name, "")
}

/// Structs that are NULL in the rows `nulls`.
fn structs<const N: usize>(fields: [(&str, Column); N], nulls: &[usize]) -> Column {
    let (fields, arrays): (Vec<_>, Vec<_>) =
        fields.into_iter().map(|(name, (field, cells))| (field.with_name(name), cells)).unzip();
    let valid =
        BooleanArray::from_iter((0..arrays[0].len()).map(|row| (!nulls.contains(&row)).then_some(true)));
    plain(StructArray::new(fields.into(), arrays, valid.nulls().cloned()))
}

fn intervals(closed: &str) -> Column {
    let ends = structs([("left", integers(&[0, 1])), ("right", integers(&[1, 2]))], &[]);
    extended(ends, "pandas.interval", &json!({"subtype": "int64", "closed": closed}).to_string())
}

fn table((field, cells): Column) -> RecordBatch {
    RecordBatch::try_new(Arc::new(Schema::new(vec![field])), vec![cells]).unwrap()
}

fn tables(r: Column, s: Column) -> Folder {
    let folder = Folder::new();
    folder.put_arrow("r.arrow", &table(r));
    folder.put_arrow("s.arrow", &table(s));
    folder
}

#[track_caller]
fn assert_refused(r: Column, s: Column, causes: &[&str]) {
    let folder = tables(r, s);
    for key_type in ["auto", "text", "number", "time"] {
        folder.refuses(&format!("run blsj {ARROW} --key-type {key_type}"), 1, causes);
    }
}

/// The type and the sorted cells of the key of a full join.
fn coalesced(folder: &Folder) -> (Field, Vec<String>) {
    folder.run(&format!("run blsj {ARROW} --how full --coalesce --output out.arrow"));
    let batches = folder.batches("out.arrow");
    (batches[0].schema().field(0).clone(), sorted(spelled(&batches)))
}

#[test]
fn periods_meet_only_those_of_their_frequency_and_their_own_spelling() {
    assert_eq!(tables(periods("Y-DEC", &[51, 52]), periods("A-DEC", &[52])).pairs(ARROW), "1,0");
    assert_refused(periods("Q-DEC", &[204]), periods("Q-MAR", &[204]), &["period[Q-DEC]", "period[Q-MAR]"]);
    assert_refused(periods("M", &[612]), integers(&[612]), &["period[M]", "Int64", "one frequency"]);

    let folder = tables(periods("M", &[612, 613]), plain(StringArray::from(vec!["612", "2021-02"])));
    folder.refuses(&format!("run blsj {ARROW}"), 1, &["period[M]", "--key-type text"]);
    assert_eq!(folder.pairs(&format!("{ARROW} --key-type text")), "1,1");
    folder.put("s.csv", "k\n612\n2021-02\n");
    assert_eq!(folder.pairs("--r r.arrow --s s.csv"), "1,1");
}

#[test]
fn a_period_stays_one_in_metadata_alone_in_parts_and_in_a_resident_relation() {
    let folder = tables(periods("M", &[612]), integers(&[612]));
    let document = json!({"columns": [{"name": "k", "field_name": "k", "numpy_type": "period[M]"}]});
    let mut described = table(integers(&[612]));
    described.schema_metadata_mut().insert("pandas", document.to_string());
    folder.put_parquet("described.parquet", &described);
    let Name(name) = &Name::new("period");
    folder.run(&format!("load described.parquet --name {name}"));
    for r in ["described.parquet".into(), format!("shm:{name}")] {
        assert_eq!(folder.pairs(&format!("--r {r} --s r.arrow")), "0,0");
        folder.refuses(&format!("run blsj --r {r} --s s.arrow"), 1, &["period[M]", "Int64"]);
    }
    folder.refuses("run blsj --r ?.arrow", 1, &["pandas.period", "Int64", "one type in all parts"]);
}

#[test]
fn intervals_meet_those_that_are_closed_alike() {
    assert_eq!(tables(intervals("left"), intervals("left")).pairs(ARROW), "0,0 1,1");
    assert_refused(intervals("left"), intervals("right"), &["interval[left]", "interval[right]"]);
}

#[test]
fn booleans_in_bytes_are_true_unless_zero() {
    let bytes = || extended(plain(Int8Array::from(vec![0, 1, -7])), "arrow.bool8", "");
    assert_eq!(tables(bytes(), bytes()).pairs(ARROW), "0,0 1,1 1,2 2,1 2,2");
    let folder = tables(bytes(), plain(BooleanArray::from(vec![true])));
    assert_eq!(folder.pairs(ARROW), "1,0 2,0");
    assert_eq!(coalesced(&folder).1, ["false", "true", "true"]);
    tables(bytes(), integers(&[1])).refuses(&format!("run blsj {ARROW}"), 1, &["Boolean", "Int64"]);
}

#[test]
fn json_compares_by_its_values() {
    let folder = Folder::new();
    folder.put(
        "r.jsonl",
        "{\"k\":{\"a\":1,\"b\":[\"é\",null]}}\n{\"k\":[9007199254740993]}\n{\"k\":[\"1\"]}\n",
    );
    folder.put(
        "s.jsonl",
        "{\"k\":[9007199254740992]}\n{\"k\":{ \"b\": [\"\\u00e9\", null], \"a\": 1.0 }}\n{\"k\":[1]}\n",
    );
    assert_eq!(folder.pairs("--r r.jsonl --s s.jsonl"), "0,1");
    assert_eq!(folder.pairs("--r r.jsonl --s s.jsonl --key-type text"), "");
    folder.put("s.csv", "k,v\n[ 9007199254740993 ],x\nplain,x\n");
    folder.refuses("run blsj --r r.jsonl --s s.csv --on k", 1, &["s.csv, line 3", "is not JSON", "--null"]);
    assert_eq!(folder.pairs("--r r.jsonl --s s.csv --on k --null plain"), "1,0");
}

#[test]
fn types_of_unknown_meaning_are_refused_at_any_depth() {
    let bytes = || plain(BinaryArray::from_iter_values([b"point"]));
    for name in ["geoarrow.wkb", "some.unit"] {
        let own = || extended(bytes(), name, "");
        assert_refused(own(), own(), &[name, "plain types"]);
        assert_refused(own(), bytes(), &[name]);
        assert_refused(structs([("a", own())], &[]), structs([("a", own())], &[]), &["field 'a'", name]);
        tables(own(), own()).refuses("load r.arrow --name never-made", 1, &[name, "cannot be a key"]);
    }
    let in_dictionary = DictionaryArray::new(Int8Array::from(vec![0]), integers(&[612]).1);
    let months = extended(plain(in_dictionary), "pandas.period", r#"{"freq":"M"}"#);
    assert_refused(months, integers(&[612]), &["period[M]"]);

    let folder = Folder::new();
    let mut shapes = table(bytes());
    shapes.schema_metadata_mut().insert("geo", json!({"columns": {"k": {"encoding": "WKB"}}}).to_string());
    folder.put_parquet("r.parquet", &shapes);
    folder.refuses("run blsj --r r.parquet", 1, &["(geometry)"]);
}

#[test]
fn integers_of_128_bits_compare_by_value_over_their_whole_range() {
    const TOP: u128 = 1 << 127;
    let signed = || wide("ljcoord.int128", &[7, u128::MAX, TOP - 1, TOP, 1 << 100]);
    let unsigned = || wide("ljcoord.uint128", &[u128::MAX, TOP, TOP - 1, 7]);
    assert_eq!(tables(signed(), signed()).pairs(ARROW), "0,0 1,1 2,2 3,3 4,4");
    assert_eq!(tables(signed(), unsigned()).pairs(ARROW), "0,3 2,2");
    assert_eq!(tables(signed(), integers(&[-1, 7, 0])).pairs(ARROW), "0,1 1,0");
    assert_eq!(
        tables(signed(), plain(decimals(&["7.00", "7.01"], DataType::Decimal128(5, 2)))).pairs(ARROW),
        "0,0"
    );
    let floats = || plain(Float64Array::from(vec![2f64.powi(127), -(2f64.powi(127)), 2f64.powi(100)]));
    assert_eq!(tables(signed(), floats()).pairs(ARROW), "3,1 4,2");
    let folder = tables(unsigned(), floats());
    assert_eq!(folder.pairs(ARROW), "1,0");
    folder.put("s.csv", format!("k\n-1\n{}\n7e0\n", u128::MAX));
    assert_eq!(folder.pairs("--r r.arrow --s s.csv"), "0,1 3,2");
}

#[test]
fn a_coalesced_key_has_128_bits_while_those_hold_it() {
    let (field, cells) = coalesced(&tables(integers(&[-1, 7]), wide("ljcoord.int128", &[7])));
    assert_eq!(field.extension_type_name(), Some("ljcoord.int128"));
    assert_eq!(cells, [format!("07{}", "00".repeat(15)), "ff".repeat(16)]);
    let (_, cells) = coalesced(&tables(integers(&[-1]), wide("ljcoord.uint128", &[u128::MAX])));
    assert_eq!(cells, ["-1".into(), u128::MAX.to_string()]);
}

/// The rows are (1, x), (1, NULL), NULL over (1, x), and (NULL, NULL).
fn awkward_structs() -> Column {
    let numbers = plain(Int32Array::from(vec![Some(1), Some(1), Some(1), None]));
    structs([("n", numbers), ("w", plain(StringArray::from(vec![Some("x"), None, Some("x"), None])))], &[2])
}

#[test]
fn the_fields_of_structs_meet_by_name_as_a_composite_key() {
    let words = plain(LargeStringArray::from(vec!["y", "x"]));
    let other = structs([("w", words), ("n", plain(Float64Array::from(vec![1.5, 1.0])))], &[]);
    let folder = tables(awkward_structs(), other);
    assert_eq!(outcome(&folder, ARROW), ["0,1", ""]);
    let keys = ["NULL", "{w: NULL, n: 1.0}", "{w: NULL, n: NULL}", "{w: x, n: 1.0}", "{w: y, n: 1.5}"];
    assert_eq!(coalesced(&folder).1, keys);

    let nested = || structs([("inner", awkward_structs()), ("id", integers(&[5; 4]))], &[]);
    for folder in [tables(awkward_structs(), awkward_structs()), tables(nested(), nested())] {
        let [pairs, notes] = outcome(&folder, ARROW);
        assert!(
            pairs == "0,0" && notes.contains("both have NULL") && notes.contains("--nulls-equal"),
            "{notes}"
        );
        assert_eq!(outcome(&folder, &format!("{ARROW} --nulls-equal")), ["0,0 1,1 2,2 3,3", ""]);
    }
    assert_refused(awkward_structs(), structs([("n", integers(&[1]))], &[]), &["same fields"]);
    assert_refused(awkward_structs(), integers(&[1]), &["Struct", "Int64"]);
}

#[test]
fn structs_meet_json_objects_and_can_be_resident() {
    let folder = Folder::new();
    folder.put_parquet("r.parquet", &batch([("k", awkward_structs().1)]));
    folder.put("s.jsonl", "{\"k\":{\"w\":null,\"n\":1}}\n{\"k\":{\"w\":\"x\",\"n\":1e0}}\n{\"k\":null}\n");
    let Name(name) = &Name::new("struct");
    folder.run(&format!("load r.parquet --name {name}"));
    for r in ["r.parquet".into(), format!("shm:{name}")] {
        assert_eq!(folder.pairs(&format!("--r {r} --s s.jsonl")), "0,1");
        assert_eq!(folder.pairs(&format!("--r {r} --s s.jsonl --nulls-equal")), "0,1 1,0 2,2");
    }
    folder.run("run blsj --r r.parquet --how semi --nulls-equal --output own.csv");
    let own = "--r r.parquet --s own.csv --nulls-equal --keep-empty-rows";
    assert_eq!(folder.pairs(own), "0,0 1,1 2,2 3,3");
    folder.put("s.jsonl", "{\"k\":{\"n\":1}}\n");
    folder.refuses("run blsj --r r.parquet --s s.jsonl", 1, &["s.jsonl, line 1", "object of 'n', 'w'"]);
}
