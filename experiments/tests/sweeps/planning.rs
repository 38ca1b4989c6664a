//! From sweep files to points.

use std::fs;

use serde_json::Value;

use crate::{Lab, TWO_JOINS, bad_usage};

fn lines(dry_run: &Value) -> Vec<String> {
    let words =
        |point: &Value| serde_json::from_value::<Vec<String>>(point["words"].clone()).unwrap().join(" ");
    dry_run["points"].as_array().unwrap().iter().map(words).collect()
}

#[test]
fn a_mistake_names_its_line_and_nothing_runs() {
    for (tail, line, cause) in [
        ("fanuot = 8", 4, "--fanuot"),
        ("fanout = [8, 0]\nsample = 1", 4, "from 1"),
        ("verfy = false", 4, "--verfy"),
        ("r-size = \"-1x\"", 4, "cannot be '-1x'"),
        ("fanout = []", 4, "at least one"),
        ("fanout = { papre = 8 }", 4, "unknown scale `papre`"),
        ("repeats = 0", 4, "from 1 to 1000"),
        ("repeat = 3", 4, "write `repeats`"),
        ("fanout = ", 4, ""),
        ("[[grid]]\nalgorithm = \"mwya\"", 5, "did you mean 'mway'"),
        ("[[grid]]\nsize = 5\nalgoritm = \"mway\"", 6, "`algorithm`"),
        ("[[figure]]\npanle = \"size\"", 5, "unknown field `panle`"),
        ("[[figure]]\ny = \"speed\"", 5, "unknown variant `speed`"),
        ("[[figure]]\npanel = \"szie\"", 4, "did you mean `size`"),
        ("[[figure]]\nonly = { algorithm = \"phj\" }", 4, "no point has algorithm = phj"),
        ("[[figure]]\nkind = \"lines\"\nx = \"algorithm\"", 4, "need a number"),
        ("[[figure]]\ny = \"predicted-speed-up\"", 5, "x = \"threads\""),
        ("[[figure]]\nkind = \"lines\"", 4, "give both"),
    ] {
        let mut lab = Lab::new();
        let error = bad_usage(lab.sweep(&format!("{TWO_JOINS}{tail}\n"), ""));
        assert!(
            error.contains(&format!("mine.toml, line {line}: ")) && error.contains(cause),
            "{tail}: {error}"
        );
        assert!(lab.fake.calls.is_empty() && !lab.path("out").exists());
    }
}

#[test]
fn whole_files_and_names_are_refused_too() {
    let mut lab = Lab::new();
    assert!(bad_usage(lab.sweep("version = 2\nnew = 1", "")).contains("newer ljcoord"));
    assert!(bad_usage(lab.sweep("", "")).contains("no [[grid]]"));
    let hundred = format!("{:?}", (1..=100).collect::<Vec<_>>());
    let huge = format!("{TWO_JOINS}seed = {hundred}\nfanout = {hundred}");
    assert!(bad_usage(lab.sweep(&huge, "")).contains("over 10000 points"));
    assert!(bad_usage(lab.execute("experiment ./absent.toml")).contains("cannot read"));
    assert!(bad_usage(lab.execute("experiment show fanuot")).contains("did you mean 'fanout'"));
    assert!(bad_usage(lab.execute("experiment all --sosd ./")).contains("no SOSD file"));
}

#[test]
fn a_shown_experiment_is_a_sweep_file() {
    let mut lab = Lab::new();
    for row in lab.execute("experiment list").unwrap().json.as_array().unwrap() {
        let name = row["name"].as_str().unwrap();
        let text = lab.execute(&format!("experiment show {name}")).unwrap().text;
        for flags in ["--dry-run", "--dry-run --quick", "--dry-run --paper-scale"] {
            let built_in = lab.execute(&format!("experiment {name} {flags}")).unwrap().json;
            assert_eq!(lines(&lab.sweep(&text, flags).unwrap().json), lines(&built_in));
        }
    }
    assert!(lab.fake.calls.is_empty() && !lab.path("out").exists());
}

#[test]
fn values_follow_the_scale_and_the_machine() {
    let mut lab = Lab::new();
    let mut plan = |options: &str, flags: &str| {
        let toml = format!("[[grid]]\nalgorithm = \"BL-SJ\"\n{options}");
        let lines = lines(&lab.sweep(&toml, &format!("--dry-run{flags}")).unwrap().json);
        lines.iter().map(|line| line.replace("run blsj ", "").replace("--seed 1 ", "")).collect::<Vec<_>>()
    };
    let scaled = "size = { default = \"0.5x\", paper = \"640M\" }\ndedup = { paper = true }";
    assert_eq!(plan(scaled, ""), ["--size 8M"]);
    assert_eq!(plan(scaled, " --quick"), ["--size 250K"]);
    assert_eq!(plan(scaled, " --paper-scale"), ["--dedup --size 640M"]);
    assert_eq!(
        plan("threads = \"doubling\"", ""),
        ["--numa-nodes 1 --threads 1", "--threads 2", "--threads 4"]
    );
    let weak = "size = \"1M per node\"\nuse-nodes = \"doubling\"";
    assert_eq!(plan(weak, "")[2], "--numa-nodes 4 --size 4M --threads 4");

    lab.fake.real_nodes = 2;
    let real = lab.sweep(&format!("[[grid]]\nalgorithm = \"blsj\"\n{weak}"), "--dry-run").unwrap().json;
    assert_eq!(
        lines(&real),
        [
            "run blsj --nodes 0 --numa-nodes 1 --seed 1 --size 1M --threads 2",
            "run blsj --nodes 0,1 --numa-nodes 2 --seed 1 --size 2M --threads 4"
        ]
    );

    lab.fake.real_nodes = 4;
    let two_sockets = lab.sweep("[[grid]]\nalgorithm = \"blsj\"\nuse-nodes = 2", "--dry-run").unwrap().json;
    assert!(lines(&two_sockets)[0].contains("--nodes 0,2 "), "{two_sockets}");
}

#[test]
fn points_that_cannot_run_are_skipped_with_the_reason() {
    let mut lab = Lab::new();
    (lab.fake.available_bytes, lab.fake.huge_pages) = (1_000_000, false);
    let toml = "[options]\nalgorithm = \"blsj\"\nsize = 1000\nrepeats = 1\n[[grid]]\nsize = [1000, \"1M\"]\n\
                [[grid]]\npages = \"huge\"\n[[grid]]\ndataset = \"face\"";
    assert_eq!(lab.sweep(toml, "").unwrap().failed_points, 0);
    assert_eq!(lab.column("status"), ["measured", "skipped", "skipped", "skipped"]);
    let reasons = [
        "",
        "needs 100.00 MB of memory, and 1.00 MB is available",
        "no huge pages",
        "the real datasets need --sosd DIR",
    ];
    assert_eq!(lab.column("reason"), reasons);
    assert!(reasons.iter().all(|reason| lab.read("out/index.html").contains(reason)));
    assert_eq!(lab.fake.calls.len(), 2);
}

#[test]
fn only_its_own_file_stands_for_a_real_dataset() {
    let mut lab = Lab::new();
    let toml = "[[grid]]\nalgorithm = \"blsj\"\nrepeats = 1\n[[grid]]\nalgorithm = \"blsj\"\nrepeats = 1\nsize = 5\ndataset = [\"face\", \"osm\"]";
    let file = lab.folder.path().canonicalize().unwrap().join("fb_200M_uint64.zst");
    fs::write(&file, "keys").unwrap();
    lab.sweep(toml, "--sosd ./").unwrap();
    assert_eq!(lab.column("status"), ["measured", "measured", "skipped"]);
    assert_eq!(lab.fake.calls[3], format!("run blsj --permute --r {} --seed 1", file.display()));

    fs::write(&file, "other keys").unwrap();
    assert_eq!(lab.sweep(toml, "--sosd ./").unwrap().json["runs"], 1);
}
