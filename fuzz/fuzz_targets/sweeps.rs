//! A sweep file gives either a sound plan, or one line of error that names a line of the file. Neither
//! depends on the comments above it.
#![no_main]

use std::collections::HashSet;

use anyhow::{Result, ensure};
use libfuzzer_sys::fuzz_target;
use ljcoord_errors::{Error, ErrorKind};
use ljcoord_experiments::{Context, Forecast, MOST_REPEATS, Runner, Scale, SweepRequest, run_sweeps};
use serde_json::{Value, json};

/// Accepts every flag but those that start with `z`, and can only describe its joins and its machine.
struct Planner;

impl Runner for Planner {
    fn check(&self, words: &[String]) -> Result<Forecast> {
        ensure!(!words.iter().any(|word| word.starts_with("--z")), "unexpected argument");
        Ok(Forecast {
            bytes: 1000 * words.len() as u64,
            rows: [1000; 2],
            refusal: None,
            tuning_flags: vec!["fanout".into()],
        })
    }

    fn run(&mut self, words: &[String]) -> Result<Value> {
        let node = |id: usize| json!({"id": id, "cpus": [2 * id, 2 * id + 1], "memory_bytes": 1u64 << 36, "emulated": false});
        let join = |name, family| json!({"name": name, "family": family});
        Ok(match words[0].as_str() {
            "list" => json!([
                join("blsj", "sort"),
                join("lsj", "sort"),
                join("phj", "hash"),
                join("rmi-inlj", "index")
            ]),
            "topology" => json!({"nodes": [node(0), node(1)], "workers": [node(0), node(1)]}),
            other => panic!("a dry run has run {other}"),
        })
    }

    fn context(&self) -> Context {
        Context {
            machine_words: Vec::new(),
            machine_flags: ["threads", "numa-nodes", "nodes"].map(String::from).into(),
            version: "1.2.3".into(),
            commit: String::new(),
            available_bytes: 12_000,
        }
    }
}

/// The line that an error names, and what it says of it.
#[derive(Debug, PartialEq)]
struct Mistake {
    line: usize,
    message: String,
}

/// The points of a sweep file.
fn plan(text: &str, scale: Scale) -> Result<Vec<Value>, Mistake> {
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    std::fs::write(&file, text).unwrap();
    let path = file.path().to_str().unwrap();
    let request = SweepRequest {
        names: vec![path.into()],
        out: "unused".into(),
        scale,
        dry_run: true,
        sosd: None,
        base_size: None,
        repeats: None,
        seed: 1,
    };
    match run_sweeps(&request, &mut Planner, &mut |_| {}) {
        Ok(mut outcome) => {
            let mut points = std::mem::take(outcome.json["points"].as_array_mut().unwrap());
            assert_eq!(outcome.text.lines().count(), points.len() + 3, "a point has one line");
            // The experiment is named after the temporary file.
            points.iter_mut().for_each(|point| point["experiment"] = Value::Null);
            Ok(points)
        }
        Err(error) => {
            let error = Error::from(error);
            let whole = error.to_string();
            assert!(error.kind() == ErrorKind::Usage && !whole.contains(char::is_control), "{whole}");
            let (line, message) =
                whole.strip_prefix(&format!("{path}, line ")).unwrap().split_once(": ").unwrap();
            assert!(!message.is_empty());
            Err(Mistake { line: line.parse().unwrap(), message: message.into() })
        }
    }
}

fuzz_target!(|text: &str| {
    let scale = [Scale::Quick, Scale::Default, Scale::Paper][text.len() % 3];
    let outcome = plan(text, scale);
    match &outcome {
        Ok(points) => {
            let tags: HashSet<_> = points.iter().map(|point| point["tags"].to_string()).collect();
            assert!((1..=10_000).contains(&points.len()) && tags.len() == points.len());
            for point in points {
                assert!((1..=MOST_REPEATS as u64).contains(&point["repeats"].as_u64().unwrap()));
                assert!(["run", "lookup", "shuffle"].contains(&point["words"][0].as_str().unwrap()));
                assert!(point["bytes"].as_u64().unwrap() <= 12_000 || !point["skipped"].is_null());
            }
        }
        Err(mistake) => assert!((1..=text.split('\n').count()).contains(&mistake.line), "{mistake:?}"),
    }
    // A byte-order mark has to come first.
    if text.len().is_multiple_of(4) && !text.starts_with('\u{feff}') {
        match (outcome, plan(&format!("# A comment.\n{text}"), scale)) {
            (Err(plain), Err(commented)) => {
                assert_eq!(plain.message, commented.message);
                assert!(commented.line == plain.line + 1 || commented.line == 1 && plain.line == 1);
            }
            (plain, commented) => assert_eq!(plain, commented),
        }
    }
});
