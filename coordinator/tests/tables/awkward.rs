//! CSV files as people save them give the clean file's result, or an error that says what to do.

use std::io::Write;

use crate::Folder;

const CLEAN: &str = "id,town,note\n1,Malmö,\"a, b\"\n2,Köln,\"two\nlines\"\n3,Åre,\n";
const OTHER: &str = "id,size\n2,007\n3,1.50\n1,x\n";
const FLAGS: &str = "--r r.csv --s s.csv --on id --select town,note,size";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn latin(text: &str) -> Vec<u8> {
    text.chars().map(|letter| letter as u8).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packer.write_all(text.as_bytes()).unwrap();
    packer.finish().unwrap()
}

#[test]
fn saved_variants_give_the_clean_result() {
    let marked = format!("\u{feff}{CLEAN}");
    let delimited = |delimiter: &str| CLEAN.replace(',', delimiter).replace(&format!("a{delimiter}"), "a,");
    let ended = |end: &str| CLEAN.replace('\n', end).replace(&format!("two{end}"), "two\n");
    let variants: [(Vec<u8>, &str); _] = [
        (CLEAN.into(), ""),
        (marked.clone().into(), ""),
        (utf16(&marked, u16::to_le_bytes), ""),
        (utf16(&marked, u16::to_be_bytes), ""),
        (utf16(CLEAN, u16::to_le_bytes), ""),
        (latin(CLEAN), "--encoding windows-1252"),
        (CLEAN.into(), "--encoding windows-1252"),
        (ended("\r\n").into(), ""),
        (ended("\r").into(), ""),
        (ended(",\n").into(), ""),
        (ended("\n\n,,\n \n").into(), ""),
        (CLEAN.trim_end().into(), ""),
        (delimited(";").into(), ""),
        (delimited("\t").into(), ""),
        (format!("sep=|\r\n{}", delimited("|")).into(), ""),
        (format!("Towns, 2024\n\n{CLEAN}").into(), ""),
        (format!("Towns;;\n;;\n{}", delimited(";")).into(), ""),
        (format!("a,b,c\n{CLEAN}").into(), "--header 2 --header auto"),
        (CLEAN.replace("id,town,", " ID , town ,").into(), ""),
        (CLEAN.replace("\n1,", "\n1.0,").replace("\n3,", "\n 3 ,").into(), ""),
        (CLEAN.replace("Åre,", "Åre").into(), "--pad-rows"),
        ([gzip(&CLEAN[..13]), gzip(&CLEAN[13..])].concat(), ""),
        (zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(), ""),
    ];
    for (bytes, flags) in variants {
        let [rows, _] = Folder::with(&bytes, OTHER).run(&format!("run blsj {FLAGS} {flags} --output -"));
        let clean = "town,note,size\nMalmö,\"a, b\",x\nKöln,\"two\nlines\",007\nÅre,,1.50\n";
        assert_eq!(rows, clean, "{:?}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn doubtful_files_are_refused_with_the_place_and_the_remedy() {
    let cases: [(Vec<u8>, &[&str]); _] = [
        (latin(CLEAN), &["line 2, column 2", "--encoding"]),
        (format!("{CLEAN}4,a\n").into(), &["line 6, column 3", "--pad-rows"]),
        (format!("{CLEAN}4,a,b,c\n").into(), &["line 6, column 4", "--delimiter"]),
        (format!("{CLEAN}4,\"a,b\n5,c,d\n").into(), &["line 6, column 2", "never closed"]),
        (format!("{CLEAN}4,\"a\"b,c\n").into(), &["line 6, column 2", "quote"]),
        (format!("a,b,c\n{CLEAN}").into(), &["--header 2"]),
        (gzip(CLEAN)[..40].into(), &["truncated"]),
        (Vec::new(), &["no header"]),
        (b"PK\x03\x04 a workbook".into(), &["as CSV"]),
        (format!("{CLEAN}4,a,{}", "x".repeat(18 << 20)).into(), &["line 6", "16 MiB"]),
        (format!("id{}\n", ",c".repeat(20_000)).into(), &["line 1", "16384"]),
    ];
    for (bytes, causes) in cases {
        let folder = Folder::with(bytes, OTHER);
        folder.refuses(&format!("run blsj {FLAGS} --output out.csv"), 1, &[causes, &["r.csv"]].concat());
        assert_eq!(folder.names(), ["r.csv", "s.csv"]);
    }
}

#[test]
fn keys_by_position_lose_no_row_to_the_header() {
    let (folder, flags) =
        (Folder::with("1,a\n2,b\n", "Sizes\nid,size\n2,x\n1,y\n"), "--r r.csv --s s.csv --on 1");
    folder.refuses(&format!("run blsj {flags}"), 1, &["r.csv", "line 1, column 1", "--header none"]);
    let lines = folder.lines(&format!("{flags} --header none --header auto"));
    assert_eq!(lines, ["column1,column2,id,size", "1,a,1,y", "2,b,2,x"]);
    folder.put("r.csv", "a,b;c\n1,2;3\n");
    folder.refuses(&format!("run blsj {flags}"), 1, &["r.csv", "--delimiter"]);
}

#[test]
fn empty_rows_are_skipped_aloud_or_kept() {
    let folder = Folder::with("id\r\n1\r\n\r\n2\r\n\r\n", "id,v\n,\n2,b\n");
    let flags = "--r r.csv --s s.csv --on id --how full";
    assert!(folder.run(&format!("run blsj {flags}"))[1].contains("r.csv: skipped 2 empty rows"));
    assert_eq!(folder.pairs(flags), "0, 1,0");
    assert_eq!(folder.pairs(&format!("{flags} --keep-empty-rows")), ",0 0, 1, 2,1 3,");
}
