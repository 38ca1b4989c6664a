//! Which rows are joined: deduplication, probes, and the check of the answer.

use std::path::Path;

use serde_json::json;

use crate::{answer, command, json, stdout_in};

#[test]
fn the_preset_keeps_every_foreign_key() {
    for dataset in ["sparse", "zipf", "clustered"] {
        for (r_rows, s_rows) in [(40, 4000), (2000, 2000), (4000, 40)] {
            let line = format!("run phj --dataset {dataset} --r-size {r_rows} --s-size {s_rows}");
            let report = json(&format!("{line} --preset paper"));
            assert_eq!(
                json!([report["r_rows"], report["s_rows"], report["matches"], report["deduplicated"]]),
                json!([r_rows, s_rows, s_rows, [true, false]]),
                "{line}"
            );
            assert_eq!(answer(&report), answer(&json(&line)), "{line}");
        }
    }
}

#[test]
fn the_preset_removes_only_chance_duplicates_and_yields_to_both_flags() {
    for (flags, same_as, deduplicated) in [
        ("--dataset unif", "--dataset unif --dedup", [true, true]),
        ("--dataset lognorm --r-size 99", "--dataset lognorm --r-size 99 --dedup", [true, true]),
        ("--dataset unif --no-dedup", "--dataset unif", [false, false]),
        ("--dataset unif --duplicates 30", "--dataset unif --duplicates 30", [false, false]),
        ("--dataset zipf --duplicates 30", "--dataset zipf --duplicates 30", [false, false]),
        ("--dataset zipf --dedup", "--dataset zipf --dedup", [true, true]),
        ("--dataset unif --miss-ratio 0.5", "--dataset unif --miss-ratio 0.5 --dedup", [true, false]),
    ] {
        let report = json(&format!("run phj --size 2K --preset paper {flags}"));
        let expected = json(&format!("run phj --size 2K {same_as}"));
        assert_eq!(report["deduplicated"], json!(deduplicated), "{flags}");
        for field in ["r_rows", "s_rows", "matches", "checksum", "deduplicated"] {
            assert_eq!(report[field], expected[field], "{flags}");
        }
    }
    let here = Path::new(".");
    let text = stdout_in(here, "run phj --size 2K --dataset zipf --preset paper");
    assert!(text.contains("2,000 x 2,000 rows, R deduplicated"), "{text}");
    assert_eq!(command(here, "run phj --dedup --no-dedup").output().unwrap().status.code(), Some(2));
}
