//! One value meets itself in every spelling and type, and keys that only nearly match get a note.

mod extremes;

use std::sync::Arc;

use arrow_array::*;
use arrow_schema::{DataType, Field, Schema};

use crate::Folder;
use crate::keys::{ARROW, CSV, decimals, typed};

const MIXED: &str = "--r r.arrow --s s.csv";

/// A file of one column, `k`, with the cells that stand between bars.
pub fn column(cells: &str) -> String {
    format!("k,v\n{}", cells.split('|').map(|cell| format!("\"{cell}\",x\n")).collect::<String>())
}

pub fn untyped(r: &str, s: &str) -> Folder {
    Folder::with(column(r), column(s))
}

/// With `r.arrow` and `s.csv`.
pub fn mixed(r: impl Array + 'static, s: &str) -> Folder {
    let folder = typed(r, NullArray::new(1));
    folder.put("s.csv", column(s));
    folder
}

/// The sorted pairs of a join on `k`, and its notes.
pub fn outcome(folder: &Folder, flags: &str) -> [String; 2] {
    let on = if flags.contains("--on") { "" } else { "--on k" };
    let [rows, report] = folder.run(&format!("run blsj {flags} {on} --pairs --output -"));
    let notes: Vec<_> = report.lines().filter(|line| line.starts_with("note: ")).collect();
    [crate::sorted(rows.lines().skip(1)).join(" "), notes.join("\n")]
}

fn pairs(folder: &Folder, flags: &str) -> String {
    let [pairs, _] = outcome(folder, flags);
    pairs
}

#[test]
fn floats_meet_other_numbers_by_exact_value() {
    let floats = || Float64Array::from(vec![f64::NAN, -0.0, 0.1, 0.5, 2f64.powi(53), f64::INFINITY]);
    let others = Float64Array::from(vec![f64::NAN, 0.0, 0.1, f64::INFINITY, f64::NEG_INFINITY]);
    assert_eq!(pairs(&typed(floats(), others), &format!("{ARROW} --nulls-equal")), "1,1 2,2 5,3");
    let integers = typed(floats(), Int64Array::from(vec![0, (1 << 53) + 1, 1 << 53]));
    assert_eq!(outcome(&integers, ARROW), ["1,0 4,2", ""]);
    assert_eq!(pairs(&integers, &format!("{ARROW} --key-type text")), "1,0 4,2");

    let narrow: ArrayRef = Arc::new(Float32Array::from(vec![0.1, 0.5]));
    for other in [narrow, decimals(&["0.10", "0.50"], DataType::Decimal128(9, 2))] {
        let folder = typed(floats(), other);
        let [exact, note] = outcome(&folder, ARROW);
        assert!(exact == "3,1" && note.contains("--key-type text"), "{exact}: {note}");
        assert_eq!(outcome(&folder, &format!("{ARROW} --key-type text")), ["2,0 3,1", ""]);
    }
}

#[test]
fn text_meets_the_float_that_it_spells() {
    let floats = || Float64Array::from(vec![0.1, 2f64.powi(53), f64::NAN, 7.0]);
    let folder = mixed(floats(), "0.1|1e-1|0.10000000000000001|9007199254740993|9007199254740992|NaN");
    assert_eq!(pairs(&folder, MIXED), "0,0 0,1 0,2 1,4");
    assert_eq!(pairs(&mixed(Float32Array::from(vec![0.1, 16_777_216.0]), "0.1|16777217"), MIXED), "0,0");
    assert_eq!(pairs(&mixed(floats(), "7|7.0|007|A7|NaN"), &format!("{MIXED} --key-type text")), "3,0 3,1");
}

#[test]
fn untyped_columns_of_one_type_compare_by_value() {
    let lower = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    for (r, s, expected) in [
        ("True|FALSE", "false|true", "0,1 1,0"),
        ("true|false", "f|t", "0,1 1,0"),
        ("1|0", "False|True", "0,1 1,0"),
        ("9:30|17:00:00.5", "05:00:00.50 PM|09:30:00|09:30 PM", "0,1 1,0"),
        (lower, &lower.to_uppercase(), "0,0"),
        ("21/04/2024|1/2/2024", "2024-02-01|2024-04-21|2024-01-02", "0,1 1,0"),
        ("04.21.2024 9:30|01.02.2024", "2024-01-02|2024-04-21T09:30:00", "0,1 1,0"),
        ("21/04/2024|01/02/2024", "04/21/2024|01/02/2024|02/01/2024", "0,0 1,2"),
        ("2024/02/01|03/03/2024", "2024-03-03|2024-02-01", "0,1 1,0"),
    ] {
        assert_eq!(outcome(&untyped(r, s), CSV), [expected, ""], "{r} with {s}");
    }
}

#[test]
fn untyped_text_takes_the_type_of_the_other_side() {
    assert_eq!(pairs(&mixed(BooleanArray::from(vec![true, false]), "False|T|1"), MIXED), "0,1 0,2 1,0");
    assert_eq!(pairs(&mixed(Time32SecondArray::from(vec![60]), "0:01|00:01:00.5"), MIXED), "0,0");
    assert_eq!(pairs(&mixed(Date32Array::from(vec![33, 12]), "13/1/1970|3/2/1970"), MIXED), "0,1 1,0");

    let folder =
        untyped("", "A0A1A2A3-A4A5-A6A7-A8A9-AAABACADAEAF|a0a1a2a3a4a5a6a7a8a9aaabacadaeaf|0123456789abcdef");
    let uuids = [Vec::from_iter(0xa0..0xb0u8), b"0123456789abcdef".to_vec()];
    let mut field = Field::new("k", DataType::FixedSizeBinary(16), false);
    field.metadata_mut().insert("ARROW:extension:name", "arrow.uuid");
    let uuids: ArrayRef = Arc::new(FixedSizeBinaryArray::try_from_iter(uuids.iter()).unwrap());
    folder.put_arrow(
        "r.arrow",
        &RecordBatch::try_new(Arc::new(Schema::new(vec![field])), vec![uuids]).unwrap(),
    );
    for flags in ["", "--key-type text"] {
        assert_eq!(pairs(&folder, &format!("{MIXED} {flags}")), "0,0 0,1");
    }
}

#[test]
fn a_date_format_holds_for_both_tables_or_for_each() {
    let folder = untyped("01/02/2024|3/4/2024", "01/02/2024|03/04/2024|02/01/2024");
    let [alike, note] = outcome(&folder, CSV);
    assert!(alike == "0,0 1,1" && note.contains("--date-format"), "{alike}: {note}");
    assert_eq!(
        outcome(&folder, &format!("{CSV} --date-format day-first --date-format month-first")),
        ["0,2", ""]
    );
    for (format, cells) in [("%d.%m.%y", "01.02.24"), ("%Y%m%d", "20240201"), ("%d-%b-%Y", "01-Feb-2024")] {
        let folder = untyped(cells, "2024-01-02|2024-02-01");
        assert_eq!(outcome(&folder, &format!("{CSV} --date-format {format}")), ["0,1", ""]);
    }
    assert!(outcome(&untyped("1", "1"), &format!("{CSV} --date-format %F"))[1].contains("changes nothing"));
    folder.refuses(&format!("run blsj {CSV} --date-format %F"), 1, &["r.csv, line 2", "--date-format"]);
    for format in ["dd/mm/yyyy", "%Q", "%F%Z"] {
        let status =
            folder.command(&format!("run blsj {CSV} --date-format {format}")).output().unwrap().status;
        assert_eq!(status.code(), Some(2));
    }
}

#[test]
fn keys_that_nearly_match_get_one_note() {
    for (r, s, cause) in [
        ("Elm\u{a0}Hardware", "Elm Hardware", "no-break space"),
        ("Elm\u{200b}", "Elm", "invisible"),
        ("Elm ", "Elm", "--trim"),
        ("ELM", "Elm", "case"),
        ("T", "t", "case"),
        ("Elm  Hardware", "Elm Hardware", "spaces within"),
        ("Mo\u{308}bel", "Möbel", "NF"),
        ("Ｅｌｍ", "Elm", "Unicode form"),
    ] {
        let [r, s] = [r, s].map(|cell| ["Alder", cell]);
        let strings = typed(StringArray::from(r.to_vec()), StringArray::from(s.to_vec()));
        for [pairs, notes] in [outcome(&untyped(&r.join("|"), &s.join("|")), CSV), outcome(&strings, ARROW)] {
            assert!(pairs == "0,0" && notes.contains(cause) && notes.lines().count() == 1, "{r:?}: {notes}");
        }
    }
    assert_eq!(outcome(&untyped("ab|AB", "AB|ab"), CSV), ["0,1 1,0", ""]);
    assert!(outcome(&untyped("9:30|9:45|NA", "09:30"), CSV)[1].contains("'NA' among times of day"));
}

#[test]
fn nulls_are_equal_only_when_asked_and_column_by_column() {
    let folder =
        Folder::with("a,b,v\n1,,x\n,p,x\n,,x\n1,p,x\nNA,q,x\n", "a,b,v\n,,x\n1,,x\n,p,x\n2,,x\n,q,x\n");
    let flags = "--r r.csv --s s.csv --on a,b --null NA";
    assert_eq!(pairs(&folder, flags), "");
    assert_eq!(pairs(&folder, &format!("{flags} --nulls-equal")), "0,1 1,2 2,0 4,4");
    assert_eq!(pairs(&folder, &format!("{flags} --nulls-equal --how anti")), "3");

    let strings = || StringArray::from(vec![None, Some(""), Some("\u{1}")]);
    assert_eq!(pairs(&typed(strings(), strings()), &format!("{ARROW} --nulls-equal")), "0,0 1,1 2,2");
    assert_eq!(pairs(&typed(strings(), NullArray::new(1)), &format!("{ARROW} --nulls-equal")), "0,0");
}

#[test]
fn equal_nulls_come_after_the_integers_in_their_order() {
    for [least, greatest] in [[-3, 9], [i64::MIN, i64::MAX]] {
        let keys = || Int64Array::from(vec![Some(greatest), None, Some(least), Some(0)]);
        let [rows, _] =
            typed(keys(), keys()).run(&format!("run blsj {ARROW} --nulls-equal --pairs --output -"));
        assert_eq!(rows.lines().skip(1).collect::<Vec<_>>(), ["2,2", "3,3", "0,0", "1,1"]);
    }
}
