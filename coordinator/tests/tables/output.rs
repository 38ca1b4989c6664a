//! What is written, and what is left when writing fails.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{BINARY, Folder, assert_refusal, spelled};

const FLAGS: &str = "--r r.csv --s s.csv --on k";

/// One key with `rows` rows on each side.
fn hot(rows: usize) -> Folder {
    let table = format!("k\n{}", "1\n".repeat(rows));
    Folder::with(&table, &table)
}

#[test]
fn cells_pass_through_and_clashing_names_get_a_suffix() {
    let folder = Folder::with("k,v,v_s\n1,007,NA\nNA,1.50,\"\"\"q\"\"\"\n", "k,v\n1.0, x \nNA,y\n");
    let flags = format!("{FLAGS} --null NA --how left");
    assert_eq!(folder.lines(&flags), ["k,v,v_s,k_s,v_s_s", "1,007,NA,1.0, x ", "NA,1.50,\"\"\"q\"\"\",,"]);
    assert_eq!(folder.lines(&format!("{flags} --select s.v,R.k")), ["v_s_s,k", " x ,1", ",NA"]);
    folder.run(&format!("run blsj {flags} --output out.parquet"));
    assert_eq!(spelled(&folder.batches("out.parquet")), ["1|007|NULL|1.0| x ", "NULL|1.50|\"q\"|NULL|NULL"]);
    folder.run(&format!("run blsj {flags} --select v --output out.tsv.zst"));
    assert_eq!(zstd::decode_all(File::open(folder.path("out.tsv.zst")).unwrap()).unwrap(), b"v\n007\n1.50\n");
}

#[test]
fn the_report_makes_way_for_rows_on_standard_output() {
    let [rows, report] = hot(1).run(&format!("run blsj {FLAGS} --pairs --output - --json"));
    assert_eq!(rows, "r_row,s_row\n0,0\n");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&report).unwrap()["output_rows"], 1);
}

#[test]
fn formulas_are_escaped_on_request() {
    let folder = Folder::with("k,=h\n1,=1+1\n2,-5\n3,-2+3\n4,@a\n5,a;=b\n", "k\n0\n");
    let lines = |flag| folder.lines(&format!("{FLAGS} --how anti {flag}")).join(" ");
    assert_eq!(lines(""), "k,=h 1,=1+1 2,-5 3,-2+3 4,@a 5,a;=b");
    assert_eq!(lines("--escape-formulas"), r#"k,"'=h" 1,"'=1+1" 2,-5 3,"'-2+3" 4,"'@a" 5,"a;=b""#);
}

#[test]
fn an_input_is_never_replaced() {
    let folder = hot(1);
    std::os::unix::fs::symlink("r.csv", folder.path("soft.csv")).unwrap();
    fs::hard_link(folder.path("s.csv"), folder.path("hard.csv")).unwrap();
    for output in ["r.csv", "./s.csv", "soft.csv", "hard.csv"] {
        folder.refuses(&format!("run blsj {FLAGS} --output {output}"), 2, &["replace an input"]);
    }
    assert_eq!(fs::read(folder.path("r.csv")).unwrap(), b"k\n1\n");
    folder.refuses(&format!("run blsj {FLAGS} --output out.xlsx"), 2, &[".parquet"]);
    folder.refuses(&format!("run blsj {FLAGS} --output none/out.csv"), 1, &["folder"]);
}

#[test]
fn a_full_disk_leaves_the_old_file() {
    let wide = format!("k,v\n{}", format!("1,{}\n", "x".repeat(100_000)).repeat(30));
    let folder = Folder::with(&wide, &wide);
    for output in ["out.csv", "out.arrow"] {
        folder.put(output, "old");
        // The limit also holds for the workers' segments, which are far smaller than the output.
        let script = format!("ulimit -f 60000 && exec \"$0\" --pages 4k run blsj {FLAGS} --output {output}");
        let outcome =
            Command::new("sh").args(["-c", &script, BINARY]).current_dir(&folder.0).output().unwrap();
        assert_refusal(outcome, 1, &["cannot write", output, "too large"]);
        assert_eq!(fs::read(folder.path(output)).unwrap(), b"old");
    }
    assert_eq!(folder.names(), ["out.arrow", "out.csv", "r.csv", "s.csv"]);
    let mut full = folder.command(&format!("run blsj {FLAGS} --output -"));
    assert_refusal(full.stdout(File::create("/dev/full").unwrap()).output().unwrap(), 1, &["No space"]);
}

#[test]
fn an_interrupt_leaves_no_file() {
    let folder = hot(30_000);
    let mut child = folder.command(&format!("run blsj {FLAGS} --pairs --output out.arrow")).spawn().unwrap();
    let (descriptors, home) = (format!("/proc/{}/fd", child.id()), folder.path("").canonicalize().unwrap());
    let is_draft = |entry: fs::DirEntry| {
        fs::read_link(entry.path()).is_ok_and(|target| target.starts_with(&home))
            && fs::metadata(entry.path()).is_ok_and(|draft| draft.len() > 1 << 20)
    };
    while !fs::read_dir(&descriptors).unwrap().flatten().any(is_draft) {
        assert!(child.try_wait().unwrap().is_none());
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
    assert!(!child.wait().unwrap().success());
    assert_eq!(folder.names(), ["r.csv", "s.csv"]);
}

#[test]
fn a_reader_that_leaves_ends_the_join_quietly() {
    let folder = hot(30_000);
    let mut command = folder.command(&format!("run blsj {FLAGS} --output -"));
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    std::io::Read::read_exact(&mut child.stdout.take().unwrap(), &mut [0; 100]).unwrap();
    let outcome = child.wait_with_output().unwrap();
    let printed = String::from_utf8_lossy(&outcome.stderr);
    let only_announces = printed.lines().all(|line| line.contains("will give about 900000000 rows"));
    assert!(outcome.status.success() && only_announces, "{outcome:?}");
}

#[test]
fn memory_does_not_grow_with_the_result() {
    let peak = |rows: usize| {
        let report = hot(rows).json(&format!("--threads 2 run blsj {FLAGS} --pairs --output out.arrow"));
        assert_eq!(report["output_rows"], rows * rows);
        report["peak_bytes"].as_u64().unwrap()
    };
    // The larger result's pairs alone are 144 MB.
    let (small, large) = (peak(1200), peak(3000));
    assert!(large < small + (32 << 20), "{small} and {large}");
}

#[test]
fn held_text_gives_the_same_csv_on_every_way() {
    let folder = Folder::with("k,a,b\n1,\"x,y\",\n2,\" \",=1\n", "k,c,d\n2,\"q\"\"\",\"l\nm\"\n3,,z\n");
    let left = "1,\"x,y\",,,,\n2,\" \",=1,2,\"q\"\"\",\"l\nm\"\n";
    let cases = [
        ("--how left", format!("k,a,b,k_s,c,d\n{left}")),
        ("--how full --coalesce", "k,a,b,c,d\n1,\"x,y\",,,\n2,\" \",=1,\"q\"\"\",\"l\nm\"\n3,,,,z\n".into()),
        ("--how right --select a,b,s.k,k --escape-formulas", "a,b,k_s,k\n\" \",\"'=1\",2,2\n,,3,\n".into()),
        ("--select b,a,s.k,c", "b,a,k_s,c\n=1,\" \",2,\"q\"\"\"\n".into()),
    ];
    for way in ["auto", "phj", "blsj", "phj --order r", "blsj --numa-nodes 3"] {
        for (flags, expected) in &cases {
            let [rows, _] = folder.run(&format!("run {way} --r r.csv --s s.csv --on k {flags} --output -"));
            assert_eq!(crate::sorted(rows.lines()), crate::sorted(expected.lines()), "{way} {flags}");
        }
    }
}
