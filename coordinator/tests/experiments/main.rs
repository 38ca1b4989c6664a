//! Sweeps through the real binary, with real worker processes.

mod paper_scale;

use std::fs;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ljcoord"));
    command.current_dir(folder).args(["--numa-nodes", "2", "--threads", "2", "--json"]).args(line.split(' '));
    command
}

fn expect(folder: &Path, line: &str, status: i32) -> Output {
    let output = command(folder, line).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    output
}

fn json(folder: &Path, line: &str, status: i32) -> Value {
    serde_json::from_slice(&expect(folder, line, status).stdout).unwrap()
}

fn with_sweep(toml: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("mine.toml"), toml).unwrap();
    folder
}

fn read(folder: &Path, name: &str) -> String {
    fs::read_to_string(folder.join("results").join(name)).unwrap_or_default()
}

/// The timed runs on whole lines.
fn runs(folder: &Path) -> Vec<Value> {
    let text = read(folder, "results.jsonl");
    let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .filter(|line| line["kind"] == "run")
        .collect()
}

#[test]
fn a_killed_sweep_resumes_where_it_was() {
    let folder = with_sweep("[[grid]]\nalgorithm = [\"blsj\", \"phj\", \"bgrmi-inlj\"]\nsize = 5000");
    let folder = folder.path();
    // Far more repeats than can pass before the kill.
    let mut sweep =
        command(folder, "experiment mine.toml --repeats 1000").stderr(Stdio::null()).spawn().unwrap();
    while runs(folder).len() < 4 {
        assert!(sweep.try_wait().unwrap().is_none(), "the sweep ended early");
        std::thread::sleep(Duration::from_millis(2));
    }
    sweep.kill().unwrap();
    sweep.wait().unwrap();
    let before = runs(folder);
    assert_eq!(json(folder, "report results", 0)["figures"], serde_json::json!([]));

    let repeats = before.len() / 3 + 2;
    let line = format!("experiment mine.toml --repeats {repeats}");
    assert_eq!(json(folder, &line, 0)["runs"], 3 * repeats - before.len());
    let after = runs(folder);
    assert_eq!(after[..before.len()], before);
    let direct = json(folder, "run mway --size 5000", 0);
    assert!(after.iter().all(|run| run["sample"]["checksum"] == direct["checksum"]));
    assert_eq!(read(folder, "results.csv").matches(",measured,,verified,").count(), 3 * repeats);
    assert!(read(folder, "figures/mine.svg").contains("bgrmi-inlj"));

    assert_eq!(json(folder, &line, 0)["runs"], 0);
    expect(folder, &format!("{line} --simd portable"), 2);
}

#[test]
fn a_mistake_fails_with_its_line_before_anything_runs() {
    for (mistake, cause) in [
        ("fanuot = 8", "fanuot"),
        ("verfy = false", "verfy"),
        ("fanout = [8, 0]", "from 1 to"),
        ("dataset = \"lognrom\"", "lognorm"),
        ("threads = -1", "from 1 to"),
    ] {
        let folder = with_sweep(&format!("[[grid]]\nalgorithm = \"blsj\"\n{mistake}\nsize = 1000"));
        let error = String::from_utf8(expect(folder.path(), "experiment mine.toml", 2).stderr).unwrap();
        assert!(
            error.lines().count() == 1 && error.contains("mine.toml, line 3: ") && error.contains(cause),
            "{error}"
        );
        assert!(!folder.path().join("results").exists());
    }
}

#[test]
fn a_failed_point_is_recorded_and_the_rest_go_on() {
    let grid = "[[grid]]\nalgorithm = \"blsj\"\nsize = 1000\nrepeats = 1\n";
    let folder = with_sweep(&format!("{grid}trace = \"no/such/folder\"\n{grid}"));
    let summary = json(folder.path(), "experiment mine.toml", 1);
    assert_eq!([&summary["failed"], &summary["measured"]], [1, 1]);
    let page = read(folder.path(), "index.html");
    assert!(
        page.lines().any(|line| line.contains("<summary>1 point failed") && line.contains("no/such/folder"))
    );
}

#[test]
fn hostile_names_stay_text() {
    let (folder, name) = (TempDir::new().unwrap(), "=<img>&'");
    let folder = folder.path();
    expect(folder, &format!("gen unif --size 1000 --output {name}"), 0);
    let toml =
        format!("title = \"{name}\"\n[[grid]]\nalgorithm = \"blsj\"\nr = \"{name}\"\nlabel = \"{name}\"");
    fs::write(folder.join(format!("{name}.toml")), toml).unwrap();
    let figure = json(folder, &format!("experiment {name}.toml --repeats 1"), 0)["figures"][0].clone();
    for text in
        [read(folder, "index.html"), fs::read_to_string(folder.join(figure.as_str().unwrap())).unwrap()]
    {
        assert!(text.contains("=&lt;img&gt;&amp;") && !text.contains("<img"));
    }
    let table = read(folder, "results.csv");
    assert!(table.contains(&format!(",'{name}")) && !table.contains(",="));
}

#[test]
fn every_built_in_experiment_runs() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    let summary = json(folder, "experiment all --quick --base-size 2000 --repeats 1", 0);
    assert_eq!(summary["machines"][0]["claims"].as_array().unwrap().len(), 40);
    let figures = summary["figures"].to_string();
    for experiment in json(folder, "experiment list", 0).as_array().unwrap() {
        assert!(
            figures.contains(&format!("figures/{}", experiment["name"].as_str().unwrap())),
            "{experiment}"
        );
    }
    let table = read(folder, "results.csv");
    assert!(!table.contains(",unchecked,") && !table.contains(",agreed,"));
    for join in json(folder, "list", 0).as_array().unwrap().iter().filter(|join| join["family"] != "auto") {
        assert!(table.contains(&format!(",datasets,{},", join["name"].as_str().unwrap())), "{join}");
    }

    let plan = json(folder, "experiment all --paper-scale --dry-run", 0);
    assert!(plan["bytes_for_all"].as_u64().unwrap() > 2 * 16 * 1_664_000_000);
    // The paper's machine has 256 GB, and runs 32 threads.
    let mut largest = Command::new(env!("CARGO_BIN_EXE_ljcoord"));
    largest.args("--numa-nodes 2 --threads 32 --json experiment sizes --paper-scale --dry-run".split(' '));
    let plan: Value = serde_json::from_slice(&largest.output().unwrap().stdout).unwrap();
    assert!((200e9..256e9).contains(&plan["bytes_for_all"].as_f64().unwrap()), "{}", plan["bytes_for_all"]);
}

#[test]
fn points_take_turns_on_the_same_data_unless_a_flag_changes_it() {
    let grid = "[[grid]]\nalgorithm = \"blsj\"\ndataset = \"unif\"\nsize = 1000\nrepeats = 2\n";
    for (options, data_count) in [
        ("partitioning = [\"one-pass\", \"two-pass\"]", 1),
        ("result = [\"count\", \"pairs\"]", 1),
        ("preset = [\"paper\", \"default\"]\ndedup = true", 1),
        ("preset = [\"paper\", \"default\"]\nno-dedup = true", 1),
        ("preset = [\"paper\", \"default\"]", 2),
        ("duplicates = [0, 50]", 2),
    ] {
        let folder = with_sweep(&format!("{grid}{options}"));
        expect(folder.path(), "experiment mine.toml", 0);
        let runs = runs(folder.path());
        assert_eq!(runs.chunk_by(|a, b| a["data"] == b["data"]).count(), data_count, "{options}");
        assert_eq!(runs[0]["point"] != runs[1]["point"], data_count == 1, "{options}");
    }
}

#[test]
fn a_sweep_varies_the_flag_that_a_join_declares_and_records_the_build() {
    let folder =
        with_sweep("[[grid]]\nalgorithm = \"rs-inlj\"\nspline-error = [2, 9]\nsize = 1000\nrepeats = 1\n");
    let folder = folder.path();
    assert_eq!(json(folder, "experiment mine.toml", 0)["measured"], 2);
    let commit = json(folder, "run phj --size 10", 0)["build"]["commit"].as_str().unwrap().to_owned();
    let results = read(folder, "results.jsonl");
    fs::write(folder.join("results/results.jsonl"), results.replacen(&commit, "another", 1)).unwrap();
    let error = String::from_utf8(expect(folder, "experiment mine.toml", 2).stderr).unwrap();
    assert!(error.contains("\"another\"") && error.contains(&commit), "{error}");
}

#[test]
fn the_filter_saves_bytes_between_nodes_where_few_rows_match() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    expect(folder, "experiment selectivity --base-size 40K --repeats 1", 0);
    for run in runs(folder) {
        let (point, sample) = (run["point"].as_str().unwrap(), &run["sample"]);
        let moved =
            ["/traffic/0/1", "/traffic/1/0"].map(|cell| sample.pointer(cell).unwrap().as_u64().unwrap());
        let is_filtered = point.contains("--semi-filter on");
        assert_eq!(sample["filter_bytes"].as_u64() > Some(0), is_filtered, "{point}");
        if point.contains("--miss-ratio 0.99 ") {
            assert_eq!(sample["matches"], 800, "{point}");
            assert_eq!(moved[0] + moved[1] < 100_000, is_filtered, "{point}");
        }
    }
}
