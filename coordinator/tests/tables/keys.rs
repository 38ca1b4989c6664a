//! Keys meet just where their values are equal.

mod meanings;

use std::sync::Arc;

use arrow_array::types::Int8Type;
use arrow_array::*;
use arrow_cast::cast;
use arrow_schema::DataType;

use crate::{Folder, batch};

pub const ARROW: &str = "--r r.arrow --s s.arrow";
pub const CSV: &str = "--r r.csv --s s.csv --on k";

pub fn typed(r: impl Array + 'static, s: impl Array + 'static) -> Folder {
    let folder = Folder::new();
    folder.put_arrow("r.arrow", &batch([("k", Arc::new(r))]));
    folder.put_arrow("s.arrow", &batch([("k", Arc::new(s))]));
    folder
}

pub fn decimals(cells: &[&str], data_type: DataType) -> ArrayRef {
    cast(&StringArray::from(cells.to_vec()), &data_type).unwrap()
}

#[test]
fn integers_compare_by_value() {
    let (signed, unsigned) = (vec![-1, 1 << 53, i64::MIN, 7], vec![u64::MAX, (1 << 53) + 1, 1 << 63, 7]);
    assert_eq!(typed(Int64Array::from(signed), UInt64Array::from(unsigned)).pairs(ARROW), "3,3");
    assert_eq!(
        typed(Int8Array::from(vec![-1, 5]), UInt32Array::from(vec![5, 255, u32::MAX])).pairs(ARROW),
        "1,0"
    );
    let folder = Folder::with(
        "k\n-1\n18446744073709551615\n9007199254740992\n42.0\n",
        "k\n18446744073709551615\n9007199254740993\n-1\n42\n",
    );
    assert_eq!(folder.pairs(CSV), "0,2 1,0 3,3");
}

#[test]
fn decimals_compare_by_value_at_any_width() {
    let cents = || decimals(&["1.50", "2.00", "-0.01"], DataType::Decimal128(10, 2));
    assert_eq!(
        typed(cents(), decimals(&["1.5001", "1.5", "-0.01"], DataType::Decimal64(12, 4))).pairs(ARROW),
        "0,1 2,2"
    );
    assert_eq!(typed(cents(), Int32Array::from(vec![150, 2, 0])).pairs(ARROW), "1,1");
    let [huge, next] = ["0", "1"].map(|last| "9".repeat(50) + last);
    let wide = |cells: &[&str], scale| decimals(cells, DataType::Decimal256(70, scale));
    assert_eq!(typed(wide(&[&huge, "3"], 0), wide(&[&next, &huge, "3"], 9)).pairs(ARROW), "0,1 1,2");
    assert_eq!(Folder::with(format!("k\n{huge}\n"), format!("k\n{next}\n{huge}.00\n")).pairs(CSV), "0,1");
}

#[test]
fn times_compare_across_units() {
    let nanoseconds = || TimestampNanosecondArray::from(vec![86_400_000_000_001, 86_400_000_000_000, -1]);
    assert_eq!(
        typed(TimestampSecondArray::from(vec![86_400, i64::MAX, 0]), nanoseconds()).pairs(ARROW),
        "0,1"
    );
    let folder = typed(Date32Array::from(vec![0, 1]), nanoseconds());
    assert_eq!(folder.pairs(ARROW), "1,1");
    folder.put("s.csv", "k\n1970-01-02\n1970-01-01T00:00:00.5\n");
    assert_eq!(folder.pairs("--r r.arrow --s s.csv"), "1,0");

    let folder = typed(nanoseconds().with_timezone("Europe/Paris"), Date32Array::from(vec![1]));
    folder.refuses(&format!("run blsj {ARROW}"), 1, &["Europe/Paris", "Date32", "--key-type time"]);
    assert_eq!(folder.lines(&format!("{ARROW} --key-type time"))[1], "1970-01-02T01:00:00+01:00,1970-01-02");
}

#[test]
fn strings_are_exact_in_every_encoding() {
    let dictionary: DictionaryArray<Int8Type> =
        [Some("a"), None, Some(""), Some("7"), Some("a")].into_iter().collect();
    let views = StringViewArray::from(vec![Some("A"), Some(""), None, Some("a"), Some("007")]);
    assert_eq!(typed(dictionary, views).pairs(ARROW), "0,3 2,1 4,3");
    let folder = Folder::with("a,b\nab,c\na,bc\nx,\n", "a,b\na,bc\nx,\n");
    assert_eq!(folder.pairs("--r r.csv --s s.csv --on a,2"), "1,0");
}

#[test]
fn types_that_cannot_be_compared_are_both_named() {
    let folder = typed(Int64Array::from(vec![7]), StringArray::from(vec!["007", "7"]));
    folder.refuses(&format!("run blsj {ARROW}"), 1, &["Int64", "Utf8", "--key-type"]);
    assert_eq!(folder.pairs(&format!("{ARROW} --key-type text")), "0,1");
    assert_eq!(folder.pairs(&format!("{ARROW} --key-type number")), "0,0 0,1");

    assert_eq!(typed(Float64Array::from(vec![1.0, 7.0]), Int64Array::from(vec![7])).pairs(ARROW), "1,0");
    let folder = typed(Float64Array::from(vec![1.0, 7.5]), Int64Array::from(vec![7]));
    assert_eq!(folder.pairs(ARROW), "");
    folder.put("r.csv", "k\n7\nNA\n");
    folder.refuses("run blsj --r r.csv --s s.arrow", 1, &["r.csv, line 3, column 'k'", "Int64", "--null"]);
    assert_eq!(folder.pairs("--r r.csv --s s.arrow --null NA"), "0,0");
}

#[test]
fn ambiguous_cells_name_the_flag_that_settles_them() {
    let folder = Folder::with("k\n007\n12\n", "k\n12\n7\n007\n");
    folder.refuses(&format!("run blsj {CSV}"), 1, &["r.csv, line 2", "s.csv, line 3", "--key-type"]);
    assert_eq!(folder.pairs(&format!("{CSV} --key-type text")), "0,2 1,0");
    assert_eq!(folder.pairs(&format!("{CSV} --key-type number")), "0,1 0,2 1,0");

    for (r, s) in [("1\n1234", "1\n\"1,234\""), ("2024-02-01", "01/02/2024"), ("1\n2", "a\nb")] {
        let folder = Folder::with(format!("k\n{r}\n"), format!("k\n{s}\n"));
        folder.refuses(&format!("run blsj {CSV}"), 1, &["s.csv, line", "--key-type"]);
    }
    let folder = Folder::with("k\na \n", "k\na\n");
    assert!(folder.run(&format!("run blsj {CSV}"))[1].contains("--trim"));
    assert_eq!([folder.pairs(CSV), folder.pairs(&format!("{CSV} --trim"))], ["", "0,0"]);
    assert!(Folder::with("k\no\u{308}\n", "k\nö\n").run(&format!("run blsj {CSV}"))[1].contains("NFC"));
}

#[test]
fn a_column_may_change_its_look_far_into_the_file() {
    let numbers: String = (0..120_000).map(|row| format!("{row},\"two\nlines\"\n")).collect();
    let folder = Folder::with(format!("k,v\n{numbers}A7,x\n"), "k\n5\n6\nA7\n");
    let [rows, notes] = folder.run(&format!("run blsj {CSV} --pairs --output -"));
    assert_eq!(crate::sorted(rows.lines().skip(1)), ["120000,2", "5,0", "6,1"]);
    assert!(notes.contains("r.csv, line 240002, column 'k' has 'A7'"), "{notes}");
    folder.put("s.csv", "k\n5.0\n");
    folder.refuses(&format!("run blsj {CSV}"), 1, &["line 12,", "'5.0'", "--key-type number"]);
}

#[test]
fn a_column_that_was_not_named_exactly_is_a_key_only_with_a_note() {
    let notes = |r: &str, s: &str, flags: &str| {
        let [_, report] = Folder::with(r, s).run(&format!("run blsj --r r.csv --s s.csv {flags}"));
        report.lines().filter(|line| line.starts_with("note: ")).collect::<Vec<_>>().join("\n")
    };
    assert!(
        notes("q1_23\n1\n", "q12_3\n1\n", "--on q1_23").contains("s.csv has no column 'q1_23', so 'q12_3'")
    );
    assert!(notes("price\n1\n", "qty\n1\n", "").contains("its only column, 'price', meets 'qty'"));
    assert_eq!(notes("price\n1\n", "qty\n1\n", "--r-key price --s-key qty"), "");
    assert_eq!(notes("price\n1\n", "qty\n1\n", "--on 1"), "");
    assert_eq!(notes("id\n1\n", "id\n1\n", ""), "");
}

#[test]
fn a_word_cannot_be_a_name_in_one_table_and_a_position_in_the_other() {
    let folder = Folder::with("0,1\n2,10\n", "id,x\n10,0\n");
    for tables in ["--r r.csv --s s.csv", "--r s.csv --s r.csv"] {
        folder.refuses(&format!("run blsj {tables} --header 1 --on 1"), 2, &["position of 'id'", "--s-key"]);
    }
    assert_eq!(folder.pairs("--r r.csv --s s.csv --header 1 --r-key 1 --s-key id"), "0,0");
}

#[test]
fn unknown_columns_list_the_known_ones() {
    let folder = Folder::with("id,name,name\n1,a,b\n", "id,size\n1,2\n");
    for (flags, cause) in [
        ("--on idx", "r.csv has no column 'idx'; it has 'id', 'name', 'name'"),
        ("", "--on"),
        ("--on name", "column 2 or 3"),
        ("--r-key 1,2 --s-key 1", "as many"),
        ("--on id --select weight --output -", "'name_r', 'id_s', 'size'"),
    ] {
        folder.refuses(&format!("run blsj --r r.csv --s s.csv {flags}"), 2, &[cause]);
    }
}
