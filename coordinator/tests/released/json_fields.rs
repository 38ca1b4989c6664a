//! The paths and types of the fields that each command prints. `resident` checks those of `load`,
//! `relations` and `drop`.

use serde_json::{Value, json};

use crate::fixture;
use crate::folder::{Folder, TABLES};
use crate::shape::assert_keeps_shape;
use crate::values::{assert_includes, items, strings};

/// Runs each command, and compares its JSON with the fixture of the given name.
#[track_caller]
pub fn assert_prints_as_released(folder: &Folder, cases: &[(&str, &str)]) {
    for (name, line) in cases {
        let released = fixture::json(&format!("printed/{name}.json"));
        let now = folder.json(line);
        assert_keeps_shape(&now, &released, line);
        if let Some(schema) = released.get("schema") {
            assert_eq!(&now["schema"], schema, "{line}");
        }
    }
}

#[test]
fn joins_keep_their_fields() {
    assert_prints_as_released(
        &Folder::new(),
        &[
            ("run", "run blsj --size 1K"),
            ("run-auto", "run auto --size 1K"),
            ("run-indexed", "run grmi-inlj --size 1K"),
            ("run-counters", "run phj --size 1K --counters"),
            ("run-audit", "run nphj --size 1K --audit-placement"),
            ("run-direct", "run blsj --size 1K --shuffle direct"),
            ("run-tables", &format!("run blsj {TABLES} --how left --output joined.csv")),
            ("lookup", "lookup rmi --size 1K"),
            ("compare", "compare blsj css-inlj auto --size 1K"),
        ],
    );
}

#[test]
fn studies_of_the_machine_keep_their_fields() {
    assert_prints_as_released(
        &Folder::new(),
        &[
            ("topology", "topology"),
            ("topology-measure", "topology --measure --bytes 1M"),
            ("doctor", "doctor"),
            ("shuffle", "shuffle --size 1K --repeat 1"),
            ("shuffle-predict", "shuffle --size 1K --predict mesh:2 --socket-threads 1"),
            ("memcpy", "memcpy --size 1K"),
        ],
    );
}

#[test]
fn experiments_keep_their_fields() {
    assert_prints_as_released(
        &Folder::new(),
        &[
            ("experiment-list", "experiment list"),
            ("experiment-show", "experiment show fanout"),
            ("experiment-dry-run", "experiment sweep.toml --base-size 1K --dry-run"),
            ("experiment", "experiment write-combining --base-size 1K --repeats 1 --out claims"),
            ("report", "report claims"),
        ],
    );
}

#[test]
fn the_other_commands_keep_their_fields() {
    let folder = Folder::new();
    assert_prints_as_released(&folder, &[("list", "list"), ("gen", "gen unif --size 10 --output keys")]);
    for line in ["completions bash", "man"] {
        assert_eq!(folder.json(line)["text"], json!(folder.text(line)), "{line}");
    }
}

#[test]
fn a_trace_keeps_its_fields() {
    let folder = Folder::new();
    let released = fixture::json("stored/trace.json");
    for verb in ["run nphj", "compare nphj", "lookup hash"] {
        folder.text(&format!("{verb} --size 1K --trace timeline.json"));
        let now = folder.read_json("timeline.json");
        assert_keeps_shape(&now, &released, verb);
        assert_eq!(now["otherData"]["version"], 1);
        for phase in ["M", "X"] {
            assert_keeps_shape(&events(&now, phase), &events(&released, phase), verb);
        }
        assert_includes(&strings(&now["traceEvents"], "name"), &["process_name", "thread_name", "probe"]);
        std::fs::remove_file(folder.path("timeline.json")).unwrap();
    }
}

fn events(trace: &Value, phase: &str) -> Value {
    items(&trace["traceEvents"]).iter().filter(|event| event["ph"] == phase).cloned().collect()
}
