//! Every flag that an error about keys suggests is followed, and has to give the right rows.

use arrow_array::*;

use crate::Folder;
use crate::key_values::{mixed, outcome, untyped};
use crate::keys::{ARROW, CSV, typed};

const MIXED: &str = "--r r.arrow --s s.csv --on k";

/// Asserts that the join is refused, and that the error suggests just the flags of `remedies`. Each remedy
/// is the flags to add and the pairs that they give.
#[track_caller]
fn follow(folder: &Folder, flags: &str, remedies: &[(&str, &str)]) {
    let output = folder.command(&format!("run blsj {flags}")).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), error.lines().count()), (Some(1), 1), "{error}");

    let words: Vec<_> = error.split_whitespace().map(|word| word.trim_end_matches([',', ';'])).collect();
    let suggestion = |(at, flag): (usize, &&str)| match *flag {
        "--key-type" | "--date-format" => Some(format!("{flag} {}", words[at + 1])),
        _ => flag.starts_with("--").then(|| flag.to_string()),
    };
    let suggested: Vec<_> = words.iter().enumerate().filter_map(suggestion).collect();
    for flag in &suggested {
        assert!(remedies.iter().any(|(remedy, _)| remedy.contains(flag)), "{flag} is not followed: {error}");
    }
    let without_key_type = flags.split(" --key-type").next().unwrap();
    for (remedy, pairs) in remedies {
        assert!(suggested.iter().any(|flag| remedy.starts_with(flag)), "{remedy} is not suggested: {error}");
        let flags = if remedy.contains("--key-type") { without_key_type } else { flags };
        assert_eq!(outcome(folder, &format!("{flags} {remedy}"))[0], *pairs, "{remedy}: {error}");
    }
}

#[test]
fn types_that_differ_are_offered_only_the_conversions_that_suit_them() {
    let numbers = typed(Int64Array::from(vec![7]), StringArray::from(vec!["007", "7"]));
    for flags in [ARROW, &format!("{ARROW} --key-type time")] {
        follow(&numbers, flags, &[("--key-type text", "0,1"), ("--key-type number", "0,0 0,1")]);
    }
    let dates = typed(Date32Array::from(vec![1]), StringArray::from(vec!["1970-01-02", "1970-01-02 00:00"]));
    follow(&dates, ARROW, &[("--key-type text", "0,0"), ("--key-type time", "0,0 0,1")]);
    let unrelated = typed(Date32Array::from(vec![1]), Int32Array::from(vec![1]));
    follow(&unrelated, ARROW, &[("--key-type text", "")]);
    let zoned = || TimestampSecondArray::from(vec![0]).with_timezone("UTC");
    follow(&typed(zoned(), Date32Array::from(vec![0])), ARROW, &[("--key-type time", "0,0")]);
    follow(&mixed(zoned(), "1970-01-01"), MIXED, &[("--key-type time", "0,0")]);
}

#[test]
fn a_cell_of_another_type_is_offered_null_only_where_that_applies() {
    let as_null_or_text = [("--null NA", "0,0"), ("--key-type text", "0,0")];
    follow(&mixed(Int64Array::from(vec![7]), "7|NA"), MIXED, &as_null_or_text);
    follow(&mixed(Float64Array::from(vec![7.0]), "7|NA"), MIXED, &as_null_or_text);
    follow(&mixed(BooleanArray::from(vec![true]), "true|NA"), MIXED, &as_null_or_text);
    follow(&mixed(Time32SecondArray::from(vec![1]), "00:00:01|NA"), MIXED, &as_null_or_text);
    let strings = typed(Int64Array::from(vec![7]), StringArray::from(vec!["7", "NA"]));
    follow(&strings, &format!("{ARROW} --key-type number"), &[("--key-type text", "0,0")]);
}

#[test]
fn untyped_numbers_are_offered_only_the_types_that_read_them() {
    follow(&untyped("007", "7"), CSV, &[("--key-type number", "0,0"), ("--key-type text", "")]);
    follow(
        &untyped("007|8|NA", "7"),
        CSV,
        &[("--key-type number --null NA", "0,0"), ("--key-type text", "")],
    );
    follow(&untyped("01|2|1e3", "1000"), CSV, &[("--key-type number", "2,0"), ("--key-type text", "")]);
    follow(&untyped("1|2|1,000", "1|1000"), CSV, &[("--key-type text", "0,0")]);
    follow(&untyped("1|2", "NA"), CSV, &[("--null NA", ""), ("--key-type text", "")]);

    let two_columns = Folder::with("a,b\n1.0,007\n1.0,8\n", "a,b\n1,7\n1,8\n");
    let remedies = [("--key-type auto,number", "0,0 1,1"), ("--key-type auto,text", "1,1")];
    follow(&two_columns, "--r r.csv --s s.csv --on a,b", &remedies);
}

#[test]
fn dates_in_doubt_are_offered_their_formats() {
    let orders =
        [("--date-format day-first", "0,0"), ("--date-format month-first", "1,0"), ("--key-type text", "")];
    follow(&mixed(Date32Array::from(vec![31, 1]), "01/02/1970"), MIXED, &orders);
    for flags in [CSV, &format!("{CSV} --key-type time")] {
        follow(&untyped("1970-02-01|1970-01-02", "01/02/1970"), flags, &orders);
    }
    let patterns = [("--date-format %d.%m.%y", "0,0"), ("--null 01.02.70", ""), ("--key-type text", "")];
    follow(&mixed(Date32Array::from(vec![31]), "01.02.70"), MIXED, &patterns);
    follow(&untyped("1970-02-01", "01.02.70"), CSV, &patterns);
    follow(&untyped("1970-02-21", "21/02/1970|02/21/1970"), CSV, &[("--key-type text", "")]);
    follow(
        &untyped("1970-01-01", "1970-01-01T00:00:00Z"),
        CSV,
        &[("--key-type time", "0,0"), ("--key-type text", "")],
    );
}
