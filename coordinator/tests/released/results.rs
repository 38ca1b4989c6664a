//! A folder of results: the stored `results.jsonl`, what `report` draws from it, and what a sweep writes now.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::fixture;
use crate::folder::Folder;
use crate::shape::assert_keeps_shape;
use crate::values::{assert_has, items, strings};

/// The command that wrote the stored results. The one point of `broken.toml` fails.
const SWEEP: &str = "experiment sweep.toml broken.toml --base-size 1K --json";

const FIGURES: [&str; 5] = ["bars", "lines", "stages", "split", "traffic"];

/// The cells of a line of CSV, without their quotes.
fn cells(line: &str) -> Vec<String> {
    let mut quoted = false;
    let is_separator = |character| {
        quoted ^= character == '"';
        character == ',' && !quoted
    };
    line.split(is_separator).map(|cell| cell.replace('"', "")).collect()
}

/// Each row's cells by the names of their columns.
fn rows(csv: &str) -> Vec<BTreeMap<String, String>> {
    let mut lines = csv.lines().map(cells);
    let header = lines.next().unwrap();
    lines.map(|row| header.iter().cloned().zip(row).collect()).collect()
}

fn records(jsonl: &str, kind: &str) -> Value {
    let records = jsonl.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    records.filter(|record| record["kind"] == kind).collect()
}

fn with_stored_results(names: &[&str]) -> Folder {
    let folder = Folder::new();
    for name in names {
        folder.write(&format!("{name}/results.jsonl"), fixture::text("stored/results.jsonl"));
    }
    folder
}

#[test]
fn report_redraws_every_value_of_the_stored_results() {
    let folder = with_stored_results(&["results"]);
    let printed = folder.json("report results");
    assert_eq!(printed["report"], "results/index.html");
    assert_eq!(printed["figures"], json!(FIGURES.map(|name| format!("results/figures/sweep-{name}.svg"))));
    for figure in items(&printed["figures"]) {
        assert!(folder.read_text(figure.as_str().unwrap()).contains("<svg"), "{figure}");
    }
    assert!(folder.read_text("results/index.html").contains("Every key of a sweep file"));
    assert!(folder.read_text("results/claims.md").contains("Some CPU"));

    let now = rows(&folder.read_text("results/results.csv"));
    let released = rows(&fixture::text("stored/results.csv"));
    assert_eq!(now.len(), released.len());
    for (row, released_row) in now.iter().zip(&released) {
        for (column, cell) in released_row {
            assert_eq!(row.get(column), Some(cell), "{column}");
        }
    }
    assert_eq!(folder.read_text("results/results.jsonl"), fixture::text("stored/results.jsonl"));
}

#[test]
fn report_replaces_the_files_that_the_release_drew() {
    let folder = with_stored_results(&["old"]);
    folder.write("old/results.csv", fixture::text("stored/results.csv"));
    folder.write("old/claims.md", "<!-- Written by ljcoord. -->\n");
    folder.write("old/index.html", "<!DOCTYPE html>\n<!-- Written by ljcoord. -->\n");
    folder.text("report old");
    assert_eq!(rows(&folder.read_text("old/results.csv"))[0]["machine"], "old");
}

#[test]
fn report_sets_folders_side_by_side() {
    let folder = with_stored_results(&["laptop", "server"]);
    let printed = folder.json("report laptop server --out both");
    assert_eq!(printed["report"], "both/index.html");
    assert_eq!(strings(&printed["machines"], "name"), ["laptop", "server"]);
}

#[test]
fn a_sweep_writes_every_kind_of_record_as_released_and_resumes() {
    let folder = Folder::new();
    for runs in [6, 0] {
        let output = folder.output(SWEEP);
        assert_eq!(output.status.code(), Some(1));
        let expected = json!({"measured": 3, "skipped": 1, "failed": 1, "runs": runs});
        assert_has(&serde_json::from_slice(&output.stdout).unwrap(), &expected, SWEEP);
    }
    let now = folder.read_text("results/results.jsonl");
    let released = fixture::text("stored/results.jsonl");
    assert!(now.lines().all(|line| line.starts_with("{\"schema\":1,")));
    for kind in ["setup", "plan", "verified", "run", "failure"] {
        assert_keeps_shape(&records(&now, kind), &records(&released, kind), kind);
    }
    assert_has(&records(&now, "verified"), &records(&released, "verified"), "verified");
    let plan = &records(&released, "plan")[0];
    for field in ["name", "title", "about", "command", "visits", "figures"] {
        assert_has(&records(&now, "plan")[0][field], &plan[field], field);
    }
    let setup = json!({
        "version": env!("CARGO_PKG_VERSION"), "scale": "default", "base_rows": 1000, "seed": 1,
        "machine_flags": ["--numa-nodes", "2", "--threads", "2"],
    });
    assert_has(&records(&now, "setup")[0], &setup, "setup");
}
