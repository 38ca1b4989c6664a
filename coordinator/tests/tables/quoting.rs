//! Text whose quotes are ordinary characters, or are protected by a backslash.

use crate::Folder;

/// The titles of all rows, as CSV lines, and the notes.
fn titles(text: &str, flags: &str) -> [String; 2] {
    let folder = Folder::with(text, "id\n1\n2\n3\n");
    let [rows, notes] =
        folder.run(&format!("run blsj --r r.csv --s s.csv --on id --select title {flags} --output -"));
    [rows.strip_prefix("title\n").unwrap().into(), notes]
}

#[test]
fn other_ways_of_quoting_are_detected_aloud() {
    let cases = [
        ("id\ttitle\n1\t\"Blue\" morning\n2\tplain\n", "\"\"\"Blue\"\" morning\"\nplain\n", "--quote none"),
        ("id\ttitle\n1\t\"Open\n2\tplain\n", "\"\"\"Open\"\nplain\n", "--quote none"),
        ("id,title\n1,\"Blue\" morning\n", "\"\"\"Blue\"\" morning\"\n", "--quote none"),
        ("id,title\n1,\"a \\\"b\\\", \\\\c\"\n2,C:\\d\n", "\"a \"\"b\"\", \\c\"\nC:\\d\n", "--escape"),
        ("id,title\n1,\"5\\\"\"\n2,\"7\\\"\"\n", "\"5\"\"\"\n\"7\"\"\"\n", "--escape"),
    ];
    for (text, expected, flag) in cases {
        let [rows, notes] = titles(text, "");
        assert_eq!(rows, expected, "{text}");
        assert!(notes.contains(flag), "{text}: {notes}");
    }
    let [rows, notes] = titles("id,title\n1,\"C:\\\"\n2,12\" vinyl\n", "");
    assert_eq!(rows, "C:\\\n\"12\"\" vinyl\"\n");
    assert!(!notes.contains("note"), "{notes}");
}

#[test]
fn the_first_telling_quote_may_come_late() {
    let filler = format!("9\t{}\n", "x".repeat(1000)).repeat(1100);
    for (row, expected, flag) in
        [("\"a\" b", "\"\"\"a\"\" b\"\n", "--quote none"), ("\"a\\\"b\"", "\"a\"\"b\"\n", "--escape")]
    {
        let [rows, notes] = titles(&format!("id\ttitle\n{filler}1\t{row}\n"), "");
        assert_eq!(rows, expected);
        assert!(notes.contains(flag), "{notes}");
    }
}

#[test]
fn a_quote_that_swallows_rows_gets_a_note_whose_remedy_works() {
    const TEXT: &str = "id\ttitle\n1\t\"Unfinished\n2\tplain\n3\tvinyl 12\"\n";
    let [rows, notes] = titles(TEXT, "");
    assert_eq!(rows, "\"Unfinished\n2\tplain\n3\tvinyl 12\"\n");
    assert!(notes.contains("r.csv, line 2") && notes.contains("--quote none"), "{notes}");
    assert_eq!(titles(TEXT, "--quote none")[0], "\"\"\"Unfinished\"\nplain\n\"vinyl 12\"\"\"\n");
    assert!(!titles("id,title\n1,\"two\nlines\"\n", "")[1].contains("note"));
}

#[test]
fn flags_settle_what_is_not_detected() {
    let refused = |text: &str, flags: &str, causes: &[&str]| {
        Folder::with(text, "").refuses(&format!("run blsj --r r.csv --on id {flags}"), 1, causes)
    };
    const MIXED: &str = "id,title\n1,\"a\"\n2,\"b\"c\n";
    refused(MIXED, "", &["line 3, column 2", "--quote none"]);
    assert_eq!(titles(MIXED, "--quote none")[0], "\"\"\"a\"\"\"\n\"\"\"b\"\"c\"\n");

    const ESCAPED: &str = "id,title\n1,\"a\\\"b\"\n";
    refused(ESCAPED, "--escape none", &["line 2, column 2", "--escape '\\'"]);
    assert_eq!(titles(ESCAPED, "--escape \\")[0], "\"a\"\"b\"\n");

    const BARE: &str = "id,title\n1,a\\,b\n2,c\n3,d\n";
    refused(BARE, "", &["line 2, column 3", "--quote none --escape '\\'"]);
    assert_eq!(titles(BARE, "--quote none --escape \\")[0], "\"a,b\"\nc\nd\n");

    refused("id,title\n1,a\n2,\"cut", "", &["line 3, column 2", "never closed"]);
    refused("id,title\n1,\"Blue\" morning\n", "--quote \"", &["line 2, column 2"]);
    assert_eq!(titles("id,title\n1,'it''s, so'\n", "--quote ' --quote auto")[0], "\"it's, so\"\n");
}
