//! Patterns, pipes and JSON Lines, and the files that are refused by name.

use std::io::Write;
use std::process::{Output, Stdio};
use std::sync::Arc;

use arrow_array::Int64Array;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;

use crate::{BINARY, Folder, assert_refusal, batch, sorted, spelled};

fn gzip(text: &str) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packer.write_all(text.as_bytes()).unwrap();
    packer.finish().unwrap()
}

fn piped(folder: &Folder, flags: &str, input: &[u8]) -> Output {
    let mut command = folder.command(&format!("run blsj {flags} --output -"));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

/// Runs a line of shell, in which `$0` is the binary.
fn shell(folder: &Folder, line: &str) -> Output {
    std::process::Command::new("bash")
        .args(["-c", line, BINARY])
        .current_dir(folder.path(""))
        .output()
        .unwrap()
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_pipe_may_carry_any_format_and_be_both_tables() {
    let folder = Folder::with("", "k\n2\n");
    let table = batch([("k", Arc::new(Int64Array::from(vec![1, 2])))]);
    folder.put_parquet("parquet", &table);
    folder.put_arrow("arrow", &table);
    let file = |name| std::fs::read(folder.path(name)).unwrap();
    let sosd = [2_u64, 1, 2].map(u64::to_le_bytes).concat();
    for input in [b"k\n1\n2\n".into(), gzip("{\"k\":1}\n{\"k\":2}"), file("parquet"), file("arrow"), sosd] {
        assert_eq!(printed(piped(&folder, "--r - --s s.csv --pairs", &input)), "r_row,s_row\n1,0\n");
    }
    assert_eq!(printed(piped(&folder, "--r -", b"k\n7\n")), "k,k_s\n7,7\n");
    assert_eq!(
        printed(shell(&folder, "$0 run blsj --r <(cat s.csv) --s <(cat parquet) --output -")),
        "k,k_s\n2,2\n"
    );
    assert_eq!(
        printed(shell(&folder, "$0 run blsj --r /dev/stdin --s s.csv --output - < arrow")),
        "k,k_s\n2,2\n"
    );
    assert_refusal(piped(&folder, "--r -", b""), 1, &["no header"]);
}

#[test]
fn parquet_is_read_in_every_usual_codec() {
    use parquet::basic::Compression::*;
    let folder = Folder::with("", "k\n2\n");
    let table = batch([("k", Arc::new(Int64Array::from(vec![1, 2])))]);
    let levelled = [BROTLI(Default::default()), GZIP(Default::default()), ZSTD(Default::default())];
    for codec in [UNCOMPRESSED, SNAPPY, LZ4, LZ4_RAW].into_iter().chain(levelled) {
        let properties = WriterProperties::builder().set_compression(codec).build();
        let mut writer = ArrowWriter::try_new(Vec::new(), table.schema(), Some(properties)).unwrap();
        writer.write(&table).unwrap();
        folder.put("r.parquet", writer.into_inner().unwrap());
        assert_eq!(folder.pairs("--r r.parquet --s s.csv"), "1,0", "{codec}");
    }
}

#[test]
fn a_temporary_copy_needs_room_and_leaves_nothing() {
    let folder = Folder::with(gzip("k\n7\n"), "");
    let run = "$0 run blsj --r r.csv --output -";
    assert_refusal(shell(&folder, &format!("TMPDIR=absent {run}")), 1, &["r.csv", "absent", "TMPDIR"]);
    assert_eq!(printed(shell(&folder, &format!("TMPDIR=. {run}"))), "k,k_s\n7,7\n");
    assert_eq!(folder.names(), ["r.csv", "s.csv"]);
}

#[test]
fn patterns_and_folders_take_text_files_in_the_order_of_their_names() {
    let folder = Folder::with("", "id\n1\n2\n3\n");
    folder.put("logs/day=1/b.csv.gz", gzip("v;id\nb;2\n"));
    folder.put("logs/day=1/a.csv", "id,v\n1,a\n");
    folder.put("logs/day=2/a.csv", "ID,v\n3,c\n");
    folder.put("logs/day=2/empty.csv", "");
    folder.put("logs/_temporary/a.csv", "id,v\n1,unfinished\n");
    folder.put("logs/README", "These are logs.\n");
    let lines = |r: &str| folder.lines(&format!("--r {r} --s s.csv --on id --select v,day"));
    for all in ["logs", "logs/**/*.csv*", "./logs/day=?"] {
        assert_eq!(lines(all), ["v,day", "a,1", "b,1", "c,2"], "{all}");
    }
    assert_eq!(lines("logs/*/[a].csv"), ["v,day", "a,1", "c,2"]);
    assert_eq!(folder.pairs("--r logs --s s.csv --on id"), "0,0 1,1 2,2");
    assert!(folder.run("run blsj --r logs --on id")[1].contains("logs/README: skipped"));
    folder.refuses("run blsj --r logs/*.tsv --on id", 1, &["no file matches logs/*.tsv"]);
    folder.refuses(
        "run blsj --r logs/*/*.csv --on id --output logs/day=1/new.csv",
        2,
        &["pattern of an input"],
    );

    folder.put("logs/day=2/b.csv", "id,v\n4,d\nfive,e\n");
    folder.refuses("run blsj --r logs --on id --key-type number", 1, &["logs/day=2/b.csv, line 3"]);
    folder.put("logs/day=2/b.csv", "4,d\n");
    folder.refuses("run blsj --r logs --on id", 1, &["a.csv", "b.csv", "each with its header"]);
    folder.put("odd[1].csv", "id\n3\n");
    assert_eq!(folder.pairs("--r odd[1].csv --s s.csv"), "0,2");
}

#[test]
fn json_lines_are_typed_by_all_their_values() {
    const FIRST: &str = r#"{"id":1,"text":"a\n\u00e9","x":1,"mixed":7,"big":9007199254740993,"long":1}"#;
    const SECOND: &str = r#" { "x" : 2.5, "id":2, "mixed":"seven", "ok":true, "text":null, "deep":{"a":[1, 2]},
        "big":1, "long":123456789012345678901.50 }"#;
    let second = SECOND.replace('\n', "");
    let folder = Folder::with("", "id\n1\n2\n");
    folder.put("whole.jsonl", format!("\u{feff}{FIRST}\r\n\r\n{second}\r\n"));
    folder.put("parts/0.json.gz", gzip(FIRST));
    folder.put("parts/1.json", second);
    for r in ["whole.jsonl", "parts"] {
        folder.run(&format!("run blsj --r {r} --s s.csv --on id --how semi --output out.arrow"));
        let batches = folder.batches("out.arrow");
        let schema = batches[0].schema();
        let types: Vec<_> = schema.fields().iter().map(|field| field.data_type().to_string()).collect();
        assert_eq!(types, ["Int64", "Utf8", "Float64", "Utf8", "Int64", "Utf8", "Boolean", "Utf8"]);
        let rows = [
            "1|a\né|1.0|7|9007199254740993|1|NULL|NULL",
            r#"2|NULL|2.5|seven|1|123456789012345678901.50|true|{"a":[1, 2]}"#,
        ];
        assert_eq!(sorted(spelled(&batches)), rows);
    }
    folder.refuses("run blsj --r whole.jsonl --on mixed --key-type number", 1, &["whole.jsonl, line 3"]);

    let faults: [(&str, &[&str]); _] = [
        ("{\"id\":1}\n\n{\"id\":", &["line 3", "JSON object"]),
        ("{\"id\":1} {\"id\":2}", &["line 1", "JSON object"]),
        ("{\"id\":1,\"id\":2}", &["line 1", "'id' twice"]),
        ("[{\"id\":1}]", &["JSON array", "jq"]),
    ];
    for (text, causes) in faults {
        folder.put("bad.json", text);
        folder.refuses("run blsj --r bad.json --on id", 1, causes);
    }
}

#[test]
fn other_formats_are_named_whatever_the_file_is_called() {
    let formats: [(&[u8], &str); _] = [
        (b"BZh91AY&SY\x8a\xfe", "bzip2"),
        (b"\xfd7zXZ\0\0\x04", "xz"),
        (b"\x04\x22\x4d\x18\x64\x40", "lz4"),
        (b"PK\x03\x04\x14\0", "xlsx"),
        (b"ORC\x11\0\0\x0a\x06ORC\x18", "ORC"),
        (b"Obj\x01\x04\x16avro", "Avro"),
        (b"SQLite format 3\0", "SQLite"),
        (b"FEA1\0\0\0\0\x01", "Feather version 1"),
        (b"<!DOCTYPE html>\n<p>Not found", "HTML"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (&gzip("<?xml version=\"1.0\"?>"), "XML"),
    ];
    for (bytes, name) in formats {
        Folder::with(bytes, "").refuses("run blsj --r r.csv --on id", 1, &["r.csv: it is", name]);
    }
    assert_eq!(Folder::with("ORCID\nORC\n", "").pairs("--r r.csv"), "0,0");
}

#[test]
fn tables_with_a_log_of_their_files_are_refused_by_name() {
    let table = batch([("k", Arc::new(Int64Array::from(vec![1])))]);
    let logs = [
        ("_delta_log/0.json", "Delta Lake"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/a", "Hudi"),
    ];
    for (log, name) in logs {
        let folder = Folder::new();
        folder.put_parquet("lake/t/data/day=1/0.parquet", &table);
        folder.put(&format!("lake/t/{log}"), "{}");
        for r in ["lake", "lake/t", "lake/t/data/day=1", "lake/t/data/*/*.parquet"] {
            folder.refuses(&format!("run blsj --r {r}"), 1, &[name, "lake/t is", "current rows"]);
        }
        assert_eq!(folder.pairs("--r lake/t/data/day=1/0.parquet"), "0,0");
    }
}

#[test]
fn a_name_may_hold_commas() {
    let folder = Folder::with("Title\n\n\"Name,full\",a,b,\"a,b\"\nx,1,2,3\nx,1,4,3\n", "");
    let select = "--select s.Name,full,b";
    assert_eq!(
        folder.lines(&format!("--r r.csv --on Name,full,b {select}")),
        ["\"Name,full_s\",b", "x,2", "x,4"]
    );
    assert_eq!(folder.pairs("--r r.csv --on a,b"), "0,0 1,1");
    folder.refuses("run blsj --r r.csv --header 3 --on Name,short", 2, &["no column 'Name'"]);
}
