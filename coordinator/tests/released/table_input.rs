//! The flags that say how tables are read and their keys compared.

use crate::folder::Folder;

/// Asserts that `run` and `compare` find so many matches in the two files under each set of flags.
#[track_caller]
fn assert_matches(r: &[u8], s: &[u8], cases: &[(&str, u64)]) {
    let folder = Folder::new();
    folder.write("r.csv", r);
    folder.write("s.csv", s);
    for (flags, matches) in cases {
        for verb in ["run", "compare"] {
            let line = format!("{verb} phj --r r.csv --s s.csv {flags}");
            assert_eq!(folder.report(&line)["matches"], *matches, "{line}");
        }
    }
}

#[test]
fn keys_go_by_name_or_position() {
    assert_matches(
        b"a,Tail Num\n1,2\n1,3\n",
        b"a,tail_num\n1,2\n2,1\n3,1\n",
        &[
            ("--on a", 2),
            ("--on 1", 2),
            ("--on tailnum", 1),
            ("--on a,2", 1),
            ("--on a --on 2", 1),
            ("--r-key a --s-key tail_num", 4),
            ("--r-key 1,2 --s-key 2,1", 2),
        ],
    );
}

#[test]
fn key_type_converts_both_sides() {
    assert_matches(
        b"n,day\n42,2024-01-02\n",
        b"n,day\n42.0,2024-01-02T00:00:00\n",
        &[
            ("--on n", 1),
            ("--on n --key-type auto", 1),
            ("--on n --key-type number", 1),
            ("--on n --key-type text", 0),
            ("--on day --key-type time", 1),
            ("--on n,day --key-type number,time", 1),
            ("--on n,day --key-type auto,text", 0),
        ],
    );
}

#[test]
fn trim_and_null_change_what_matches() {
    let r = b"word\nann\nNA\n-\n bob \n";
    let s = b"word\nann\nNA\n-\nbob\n";
    assert_matches(r, s, &[("", 3), ("--trim", 4), ("--null NA", 2), ("--null NA --null -", 1)]);
}

#[test]
fn a_delimiter_holds_for_both_tables_or_for_each() {
    let tabs = b"k\tv\n1\tx\n";
    assert_matches(
        tabs,
        tabs,
        &[
            ("--on k", 1),
            ("--on k --delimiter auto", 1),
            ("--on k --delimiter tab", 1),
            ("--on k --delimiter \\t", 1),
        ],
    );
    assert_matches(b"k:v\n1:x\n", tabs, &[("--on k --delimiter : --delimiter tab", 1)]);
}

#[test]
fn a_header_holds_for_both_tables_or_for_each() {
    let words = b"k,v\nann,x\nbob,y\n";
    assert_matches(
        words,
        words,
        &[
            ("--on k", 2),
            ("--on k --header auto", 2),
            ("--on column1 --header none", 3),
            ("--on ann --header 2", 1),
            ("--r-key k --s-key ann --header 1 --header 2", 1),
        ],
    );
}

#[test]
fn an_encoding_holds_for_both_tables_or_for_each() {
    let western = b"town\nZ\xfcrich\n";
    assert_matches(western, "town\nZürich\n".as_bytes(), &[("--encoding windows-1252", 1)]);
    assert_matches(western, b"town\nZ\x9frich\n", &[("--encoding windows-1252 --encoding macintosh", 1)]);
}

#[test]
fn short_rows_and_empty_rows_are_kept_only_when_asked() {
    let folder = Folder::new();
    folder.write("short.csv", "k,v\n1,x\n2,y\n3\n");
    folder.assert_exits(1, &["run phj --r short.csv --on k"]);
    assert_eq!(folder.json("run phj --r short.csv --on k --pad-rows")["matches"], 3);

    folder.write("empty.csv", "k,v\n1,x\n,\n2,y\n");
    assert_eq!(folder.json("run phj --r empty.csv --on k")["r_rows"], 2);
    assert_eq!(folder.json("run phj --r empty.csv --on k --keep-empty-rows")["r_rows"], 3);
}
