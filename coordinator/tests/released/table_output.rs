//! The flags that say which rows and columns are written, and in what format.

use std::fs::File;
use std::io::Read;

use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::{Value, json};

use crate::folder::{Folder, TABLES};
use crate::values::assert_has;

/// The header and then the rows in sorted order, as only some joins promise one.
fn lines(csv: &str) -> Vec<&str> {
    let mut lines: Vec<_> = csv.lines().collect();
    lines[1..].sort_unstable();
    lines
}

const INNER: [&str; 4] = ["id,name,item,id_s", "1,ann,jam,1", "3,cy,rye,3", "3,cy,tea,3"];

#[test]
fn each_kind_of_join_writes_its_rows() {
    let folder = Folder::new();
    let inner = INNER.join("\n");
    for (flags, expected) in [
        ("", inner.clone()),
        ("--how inner", inner.clone()),
        ("--how left", format!("{inner}\n2,bob,,\n,dee,,")),
        ("--how right", format!("{inner}\n,,oat,9")),
        ("--how full", format!("{inner}\n2,bob,,\n,dee,,\n,,oat,9")),
        ("--how semi", "id,name\n1,ann\n3,cy".into()),
        ("--how anti", "id,name\n2,bob\n,dee".into()),
        ("--select item,r.name,s.id", "item,name,id_s\njam,ann,1\nrye,cy,3\ntea,cy,3".into()),
        ("--how right --pairs", "r_row,s_row\n0,1\n2,0\n2,2\n,3".into()),
    ] {
        let report = folder.json(&format!("run blsj {TABLES} {flags} --output joined.csv"));
        let expected = lines(&expected);
        assert_eq!(lines(&folder.read_text("joined.csv")), expected, "{flags}");
        let counts = json!({"r_rows": 4, "s_rows": 4, "matches": 3, "output_rows": expected.len() - 1});
        assert_has(&report, &counts, flags);
    }
}

#[test]
fn rows_on_standard_output_move_the_report_to_standard_error() {
    let output = Folder::new().output(&format!("run blsj {TABLES} --output - --json"));
    assert_eq!(lines(&String::from_utf8(output.stdout).unwrap()), INNER);
    assert_eq!(serde_json::from_slice::<Value>(&output.stderr).unwrap()["matches"], 3);
}

#[test]
fn formulas_are_escaped_only_when_asked() {
    let folder = Folder::new();
    folder.write("sums.csv", "k,v\n-1,=A1\n");
    let line = "run blsj --r sums.csv --on k --select k,v --output -";
    assert_eq!(folder.text(line), "k,v\n-1,=A1\n");
    assert_eq!(folder.text(&format!("{line} --escape-formulas")), "k,v\n-1,\"'=A1\"\n");
}

/// Writes the inner join, and asserts that the product reads all of it back.
#[track_caller]
fn write(folder: &Folder, name: &str, flags: &str) -> Vec<u8> {
    folder.text(&format!("run blsj {TABLES} --output {name} {flags}"));
    let read_back = folder.text(&format!("run blsj --r {name} --on item --how semi --output -"));
    assert_eq!(lines(&read_back), INNER, "{name} {flags}");
    folder.read(name)
}

#[test]
fn the_name_decides_the_format() {
    let folder = Folder::new();
    for (extensions, opening) in [
        (&["parquet", "parq", "pq"][..], &b"PAR1"[..]),
        (&["arrow", "feather", "ipc"], b"ARROW1"),
        (&["tsv", "tab"], b"id\tname\t"),
    ] {
        for extension in extensions {
            assert!(write(&folder, &format!("joined.{extension}"), "").starts_with(opening), "{extension}");
        }
    }
    let mut unzipped = String::new();
    let zipped = write(&folder, "joined.csv.gz", "");
    flate2::read::MultiGzDecoder::new(&zipped[..]).read_to_string(&mut unzipped).unwrap();
    assert_eq!(lines(&unzipped), INNER);
    let unpacked = zstd::decode_all(&write(&folder, "joined.csv.zst", "")[..]).unwrap();
    assert_eq!(lines(&String::from_utf8(unpacked).unwrap()), INNER);
}

#[test]
fn parquet_takes_every_codec_and_snappy_by_default() {
    let folder = Folder::new();
    for (flags, expected) in [
        ("", "SNAPPY"),
        ("--compression snappy", "SNAPPY"),
        ("--compression none", "UNCOMPRESSED"),
        ("--compression gzip", "GZIP"),
        ("--compression lz4", "LZ4_RAW"),
        ("--compression zstd", "ZSTD"),
    ] {
        write(&folder, "joined.parquet", flags);
        let reader = SerializedFileReader::new(File::open(folder.path("joined.parquet")).unwrap()).unwrap();
        let codec = reader.metadata().row_group(0).column(0).compression().to_string();
        assert!(codec.starts_with(expected), "{flags}: {codec}");
    }
}

#[test]
fn arrow_takes_two_codecs_and_none_by_default() {
    let folder = Folder::new();
    // A buffer is stored as it is unless the codec makes it smaller, so the cell has to be long.
    folder.write("long.csv", format!("k,v\n1,{}\n", "x".repeat(5000)));
    let lz4_magic = [0x04, 0x22, 0x4d, 0x18];
    let zstd_magic = [0x28, 0xb5, 0x2f, 0xfd];
    for (flags, expected) in [
        ("", [false, false]),
        ("--compression none", [false, false]),
        ("--compression lz4", [true, false]),
        ("--compression zstd", [false, true]),
    ] {
        folder.text(&format!("run blsj --r long.csv --on k --output joined.arrow {flags}"));
        let bytes = folder.read("joined.arrow");
        let found = [lz4_magic, zstd_magic].map(|magic| bytes.windows(4).any(|window| window == magic));
        assert_eq!(found, expected, "{flags}");
    }
}
