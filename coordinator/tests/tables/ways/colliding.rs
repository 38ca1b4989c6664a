//! Keys that do not fit a word, joined as those of large tables are, under a hash of so few bits that most collide.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};
use std::process::Command;

use serde_json::Value;

use super::{Case, Key, check_each_kind};
use crate::{Folder, assert_refusal};

const HOOKS: [(&str, &str); 2] = [("LJCOORD_HASH_BITS", "2"), ("LJCOORD_SMALL_ROWS", "0")];

fn report_of(mut command: Command) -> Value {
    let output = command.envs(HOOKS).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// The case on a string and a number. If `is_unique`, both tables keep only the first row of each key.
fn on_both_columns(case: &Case, folder: &Folder, is_unique: bool) -> Case {
    let mut case = Case { on: &[1, 0], ..case.clone() };
    for keys in case.keys.iter_mut().filter(|_| is_unique) {
        let mut seen = HashSet::new();
        keys.retain(|key| seen.insert(key.clone()));
    }
    case.put_tables(folder);
    case
}

#[test]
fn every_way_gives_the_rows_of_a_nested_loop() {
    let ways = RefCell::new(BTreeSet::new());
    check_each_kind(2, 4, |case, folder, kind| {
        for (algorithm, is_unique) in [("auto", true), ("auto", false), ("phj --repeat 1 --verify", true)] {
            let case = on_both_columns(case, folder, is_unique);
            let line = format!(
                "--numa-nodes {} --pages 4k run {algorithm} {} --json",
                case.workers,
                case.flags(kind)
            );
            for line in [line.clone(), format!("{line} {}", case.output_flags())] {
                let report = report_of(folder.command(&line));
                case.assert_report(&report, kind);
                let way = report["way"]["name"].as_str().unwrap();
                let is_shared = report["way"]["reason"].as_str().unwrap().contains("each key once");
                ways.borrow_mut().extend((way != "stream" || is_shared).then(|| way.to_owned()));
            }
            case.assert_files(folder, &["out.parquet".into()], kind);
        }
    });
    assert_eq!(Vec::from_iter(ways.take()), ["count", "mark", "stored", "stream"]);
}

#[test]
fn a_lookup_marks_the_rows_that_have_a_partner() {
    check_each_kind(1, 5, |case, folder, kind| {
        for case in [on_both_columns(case, folder, false), Case { on: &[0], ..case.clone() }] {
            let line = format!(
                "--numa-nodes {} --pages 4k run blsj --repeat 2 {} --json",
                case.workers,
                case.flags(kind)
            );
            case.assert_report(&report_of(folder.command(&line)), kind);
        }
    });
}

#[test]
fn validating_refuses_just_the_keys_that_repeat() {
    check_each_kind(1, 6, |case, folder, kind| {
        for is_unique in [true, false] {
            let case = on_both_columns(case, folder, is_unique);
            let first_repeat = |keys: &Vec<Key>| {
                let mut seen = HashSet::new();
                let mut with_value = keys.iter().filter(|key| case.nulls_equal || !key.contains(&None));
                with_value.find(|&key| !seen.insert(key)).cloned()
            };
            let line = format!(
                "--numa-nodes {} --pages 4k run auto --validate 1:1 {} --json",
                case.workers,
                case.flags(kind)
            );
            match ["R", "S"].iter().zip(&case.keys).find_map(|(side, keys)| Some((side, first_repeat(keys)?)))
            {
                None => case.assert_report(&report_of(folder.command(&line)), kind),
                Some((side, key)) => {
                    let wanted = format!("each key once in {side}");
                    let causes: Vec<&str> =
                        key.iter().flatten().chain([&wanted]).map(String::as_str).collect();
                    assert_refusal(folder.command(&line).envs(HOOKS).output().unwrap(), 1, &causes);
                }
            }
        }
    });
}

#[cfg(feature = "mpi")]
#[test]
fn ranks_give_the_rows_of_a_nested_loop() {
    check_each_kind(1, 7, |case, folder, kind| {
        let case = on_both_columns(case, folder, case.workers == 1);
        let line = format!("--pages 4k run auto {} {} --json", case.flags(kind), case.output_flags());
        case.assert_report(&report_of(crate::ranks::ranks(folder.0.path(), 2, &line)), kind);
        case.assert_files(folder, &[0, 1].map(|rank| format!("out-{rank:05}-of-00002.parquet")), kind);
    });
}
