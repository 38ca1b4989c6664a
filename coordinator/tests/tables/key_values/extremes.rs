//! Numbers as text spells them, NaN, infinite times, and keys on their way through our own CSV.

use arrow_array::*;
use arrow_schema::DataType;

use super::{MIXED, mixed, outcome, pairs, untyped};
use crate::keys::{ARROW, CSV, decimals, typed};
use crate::resident::Name;
use crate::{Folder, batch, sorted, spelled};

/// Writes `s.jsonl` with the keys that stand between bars.
fn put_json(folder: &Folder, cells: &str) {
    folder.put(
        "s.jsonl",
        cells.split('|').map(|cell| format!("{{\"k\":{cell},\"v\":0}}\n")).collect::<String>(),
    );
}

#[test]
fn a_number_means_its_digits_in_json_lines_as_in_csv() {
    let exact = |cells: &[&str]| decimals(cells, DataType::Decimal256(50, 20));
    let cases = [
        (exact(&["19.99", "0.1", "2.5"]), "2.5|1e-1|1.999E+1", "0,2 1,1 2,0"),
        (exact(&["100000000000000000000000", "99999999999999991611392"]), "1e23|0.5", "0,0"),
        (exact(&["0.1", "0.10000000000000001"]), "0.10000000000000001|0.5", "1,0"),
        (make_array(Int64Array::from(vec![1 << 53, (1 << 53) + 1]).into()), "9007199254740993.0|0.5", "1,0"),
        (make_array(Float32Array::from(vec![0.1, 0.5]).into()), "0.1|0.50000001", "0,0"),
        (make_array(Float64Array::from(vec![0.1, 1e23]).into()), "1e23|0.1", "0,1 1,0"),
    ];
    for (r, s, expected) in cases {
        let folder = mixed(r, s);
        put_json(&folder, s);
        for s in ["s.csv", "s.jsonl"] {
            assert_eq!(pairs(&folder, &format!("--r r.arrow --s {s}")), expected, "{s}");
        }
    }
    let folder = untyped("0.10000000000000001|1e-07|1000", "1E-7|1e3|0.1");
    put_json(&folder, "1E-7|1e3|0.1");
    let Name(name) = &Name::new("digits");
    folder.run(&format!("load s.jsonl --on k --name {name}"));
    for s in ["s.csv".into(), "s.jsonl".into(), format!("shm:{name}")] {
        assert_eq!(outcome(&folder, &format!("--r r.csv --s {s}")), ["1,0 2,1", ""], "{s}");
    }
}

#[test]
fn an_exponent_is_doubted_only_where_it_may_hide_a_code() {
    let [pairs, note] = outcome(&untyped("1|1.2E+11", "120000000000|123456789012"), CSV);
    assert!(pairs == "1,0" && note.contains("'1.2E+11'") && note.contains("spreadsheet"), "{note}");
    assert_eq!(outcome(&untyped("1e3|ab1|ff0", "10e2|ab1|cd3"), CSV), ["1,1", ""]);
}

#[test]
fn nan_meets_nan_only_when_asked_and_otherwise_gets_a_note() {
    let floats = || Float64Array::from(vec![Some(f64::NAN), None, Some(1.0), Some(f64::INFINITY)]);
    let others = Float32Array::from(vec![Some(1.0), Some(-f32::NAN), None, Some(f32::INFINITY), Some(0.0)]);
    let folder = typed(floats(), others);
    folder.put("r.csv", super::column("nan||1.0|inf"));
    folder.put("s.csv", super::column("1|NaN||Infinity|9007199254740993"));
    put_json(&folder, "1|NaN|null|Infinity|0.5");
    for tables in [ARROW, MIXED, CSV, "--r r.csv --s s.jsonl", "--r r.arrow --s s.jsonl"] {
        for algorithm in ["auto", "blsj"] {
            let [_, notes] = folder.run(&format!("run {algorithm} {} --on k", tables.replace("--on k", "")));
            assert!(notes.contains("both have NaN") && notes.contains("--nans-equal"), "{tables}: {notes}");
        }
        assert_eq!(pairs(&folder, &format!("{tables} --nulls-equal")), "1,2 2,0 3,3", "{tables}");
        for flags in ["--nans-equal", "--nans-equal --validate 1:1"] {
            let [pairs, notes] = outcome(&folder, &format!("{tables} {flags}"));
            assert!(pairs == "0,1 2,0 3,3" && !notes.contains("NaN"), "{tables} {flags}: {pairs} {notes}");
        }
        assert_eq!(pairs(&folder, &format!("{tables} --nans-equal --nulls-equal")), "0,1 1,2 2,0 3,3");
    }
    assert_eq!(outcome(&typed(floats(), Float64Array::from(vec![1.0])), ARROW), ["2,0", ""]);
    let twice = typed(Float64Array::from(vec![f64::NAN; 2]), Int64Array::from(vec![1]));
    twice.run(&format!("run blsj {ARROW} --validate 1:1"));
    twice.refuses(&format!("run blsj {ARROW} --validate 1:1 --nans-equal"), 1, &["repeats NaN"]);
}

#[test]
fn infinite_times_meet_in_every_unit() {
    let counts = || vec![i64::MAX, -i64::MAX, 0];
    let columns = [
        make_array(Date32Array::from(vec![i32::MAX, i32::MIN, 0]).into()),
        make_array(TimestampSecondArray::from(counts()).into()),
        make_array(TimestampMicrosecondArray::from(counts()).into()),
        make_array(TimestampNanosecondArray::from(counts()).into()),
    ];
    for r in &columns {
        for s in &columns {
            let folder = typed(r.clone(), s.clone());
            assert_eq!(pairs(&folder, &format!("{ARROW} --nulls-equal")), "0,0 1,1 2,2", "{r:?} {s:?}");
        }
        assert_eq!(pairs(&mixed(r.clone(), "-infinity|1970-01-01|infinity"), MIXED), "0,2 1,0 2,1");
    }
    assert_eq!(outcome(&untyped("infinity|1970-01-01", "1970-01-01 00:00|Infinity"), CSV), ["0,1 1,0", ""]);

    // In seconds, the count of an infinite date is an ordinary time.
    let finite = TimestampSecondArray::from(vec![i64::from(i32::MAX) * 86_400]);
    let [pairs, note] = outcome(&typed(Date32Array::from(vec![i32::MAX]), finite), ARROW);
    assert!(pairs.is_empty() && note.contains("r.arrow has 'infinity'"), "{note}");
}

#[test]
fn an_infinite_key_stays_so_in_a_wider_type() {
    let folder =
        typed(Date32Array::from(vec![i32::MAX, 1]), TimestampMicrosecondArray::from(vec![-i64::MAX]));
    for tables in [format!("{ARROW} --how full --coalesce"), "--r ?.arrow --how semi".into()] {
        folder.run(&format!("run blsj {tables} --output out.arrow"));
        let count =
            |own: &RecordBatch| batch([("k", arrow_cast::cast(own.column(0), &DataType::Int64).unwrap())]);
        let counts = spelled(&folder.batches("out.arrow").iter().map(count).collect::<Vec<_>>());
        assert_eq!(sorted(counts), ["-9223372036854775807", "86400000000", "9223372036854775807"]);
    }
}

#[test]
fn our_own_csv_reads_back_as_the_same_keys() {
    let far = || vec![i64::MAX, -i64::MAX, 1 << 60, -1 << 60, 0];
    let columns: [&dyn Array; _] = [
        &Float64Array::from(vec![1e-7, 1e300, 0.1, 5e-324, f64::NEG_INFINITY, f64::NAN]),
        &Float32Array::from(vec![1e-7, 0.1, 3e38, f32::INFINITY]),
        &decimals(&["-0.01", "12345678901234567890.50"], DataType::Decimal128(38, 2)),
        &Date32Array::from(vec![i32::MAX, -i32::MAX, i32::MAX - 1, -800_000, 3_000_000, 0]),
        &Date64Array::from(far()),
        &TimestampSecondArray::from(far()),
        &TimestampNanosecondArray::from(far()),
        &TimestampMicrosecondArray::from(far()).with_timezone("Asia/Kolkata"),
        &Time64MicrosecondArray::from(vec![0, 1, 86_400_000_000]),
        &DurationNanosecondArray::from(vec![0, -1, 90_000_000_000, i64::MAX]),
        &BinaryArray::from_iter_values([&b"\x12\x34"[..], b"\xff", b"ab"]),
        &BinaryArray::from_iter_values(["ab", "xyz"]),
    ];
    for cells in columns {
        let folder = typed(make_array(cells.to_data()), NullArray::new(0));
        folder.run(&format!("run blsj {ARROW} --how anti --output own.csv"));
        let diagonal = (0..cells.len()).map(|row| format!("{row},{row}")).collect::<Vec<_>>().join(" ");
        for r in ["r.arrow", "own.csv"] {
            assert_eq!(
                pairs(&folder, &format!("--r {r} --s own.csv --nans-equal")),
                diagonal,
                "{r}: {cells:?}"
            );
        }
    }
}

#[test]
fn strings_that_are_declared_as_binary_meet_text_byte_for_byte() {
    let strings = || BinaryArray::from_iter_values(["12", "3132", "x"]);
    assert_eq!(outcome(&mixed(strings(), "3132|12"), MIXED), ["0,1 1,0", ""]);
    assert_eq!(outcome(&mixed(strings(), "x|78"), MIXED), ["2,0", ""]);
    let [pairs, note] = outcome(&mixed(strings(), "78"), MIXED);
    assert!(pairs == "2,0" && note.contains("hexadecimal") && note.contains("--key-type text"), "{note}");
    assert_eq!(super::pairs(&mixed(strings(), "78"), &format!("{MIXED} --key-type text")), "");
}
