//! The flags that `run`, `lookup` and `compare` share, and their defaults.

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::values::{assert_close, assert_has, items, number};

const VERBS: [&str; 3] = ["run", "lookup", "compare"];

/// Asserts for all three commands that each set of flags leaves its mark on the report.
#[track_caller]
fn assert_effects(cases: &[(&str, Value)]) {
    let folder = Folder::new();
    for (flags, expected) in cases {
        for verb in VERBS {
            let line = format!("{verb} hash-inlj {flags}");
            assert_has(&folder.report(&line), expected, &line);
        }
    }
}

#[test]
fn the_defaults_stay() {
    let defaults = json!({
        "verified": false,
        "settings": {
            "models": "shared", "sorter": "model", "learned": "both", "sample_percent": 1,
            "shuffle": "ring", "transfer": "pull", "seed": 1,
        },
        "index": {"placement": "interleave", "gaps": 4, "spline_error": 32, "prefetch": true},
    });
    assert_effects(&[("--size 1K", defaults.clone()), ("--size 1K --preset default", defaults)]);
}

#[test]
fn the_default_sample_has_32_keys_a_partition() {
    let report = Folder::new().json("run blsj --size 20K --fanout 4");
    assert_close(number(&report["settings"]["sample_percent"]), 100.0 * 32.0 * 4.0 / 40_000.0);
}

#[test]
fn each_named_value_shows_in_the_settings() {
    let folder = Folder::new();
    for (join, flag, field, values) in [
        ("blsj", "models", "/settings/models", &["shared", "separate"][..]),
        ("blsj", "sorter", "/settings/sorter", &["model", "bitonic"]),
        ("lphj", "learned", "/settings/learned", &["partition", "both"]),
        ("blsj", "shuffle", "/shuffle/strategy", &["naive", "ring", "ring-sync", "random", "direct"]),
        ("blsj", "transfer", "/shuffle/transfer", &["pull", "push"]),
        ("rmi-inlj", "index-placement", "/index/placement", &["interleave", "replicate", "partition"]),
    ] {
        for value in values {
            let line = format!("run {join} --size 1K --{flag} {value}");
            let report = folder.json(&line);
            assert_eq!(report.pointer(field), Some(&json!(value)), "{line}");
            assert_eq!(report["matches"], 901, "{line}");
        }
    }
}

#[test]
fn the_tuning_flags_take_effect() {
    assert_effects(&[
        (
            "--size 1K --models separate --sorter bitonic --learned partition \
             --shuffle random --transfer push",
            json!({"settings": {
                "models": "separate", "sorter": "bitonic", "learned": "partition",
                "shuffle": "random", "transfer": "push",
            }}),
        ),
        (
            "--size 1K --fanout 7 --sample 2.5 --seed 9 --verify --prefetch on",
            json!({
                "settings": {"fanout": 7, "sample_percent": 2.5, "seed": 9},
                "verified": true, "index": {"prefetch": true},
            }),
        ),
        (
            "--size 1K --index-placement replicate --gaps 2 --spline-error 5 --prefetch off --sample 50%",
            json!({
                "index": {"placement": "replicate", "gaps": 2, "spline_error": 5, "prefetch": false},
                "settings": {"sample_percent": 50},
            }),
        ),
    ]);
}

#[test]
fn the_ends_of_each_range_are_accepted() {
    let folder = Folder::new();
    for flags in [
        "--fanout 1 --sample 0 --gaps 0 --spline-error 1 --sigma 0 --theta 0 --duplicates 0 --seed 0",
        "--sample 100 --gaps 64 --spline-error 1048576 --sigma 10 --theta 10 --duplicates 100",
        "--seed 18446744073709551615",
    ] {
        assert_eq!(folder.json(&format!("run grmi-inlj --size 100 --verify {flags}"))["verified"], true);
    }
    assert_eq!(folder.json("run nphj --size 100 --fanout 1048576")["settings"]["fanout"], 1 << 20);
}

#[test]
fn the_paper_preset_yields_to_flags() {
    assert_effects(&[
        (
            "--size 1K --duplicates 30 --preset paper",
            json!({"r_rows": 1000, "settings": {
                "models": "separate", "sorter": "bitonic", "learned": "both",
                "fanout": 10_000, "sample_percent": 1,
            }}),
        ),
        ("--size 1K --duplicates 30 --preset paper --dedup", json!({"r_rows": 700})),
        (
            "--size 1K --preset paper --models shared --sorter model --fanout 9 --sample 3",
            json!({"settings": {"models": "shared", "sorter": "model", "fanout": 9, "sample_percent": 3}}),
        ),
    ]);
}

#[test]
fn the_data_flags_take_effect() {
    assert_effects(&[
        ("--size 1K --r-size 300 --s-size 200", json!({"r_rows": 300, "s_rows": 200})),
        ("--size 1K --duplicates 30 --dedup", json!({"r_rows": 700})),
        ("--size 1K --s-size 400 --miss-ratio 0.25", json!({"matches": 300})),
        ("--size 1K --dataset lognorm --sigma 0 --dedup", json!({"r_rows": 1})),
        ("--size 1K --s-size 400 --dataset zipf --theta 2", json!({"matches": 400})),
        ("--r keys_uint64 --permute", json!({"r_rows": 40})),
    ]);
}

#[test]
fn observers_add_their_fields_only_when_asked() {
    let folder = Folder::new();
    for verb in VERBS {
        let plain = folder.report(&format!("{verb} rmi-inlj --size 1K"));
        assert_eq!(items(&plain["seconds_all"]).len(), 1, "{verb}");
        assert_eq!(plain.get("lookups").is_some(), verb == "lookup", "{verb}");
        for field in ["counters", "audit", "choice"] {
            assert_eq!(plain.get(field), None, "{verb}");
        }

        let flags = "--repeat 3 --counters --audit-placement --profile-lookups";
        let observed = folder.report(&format!("{verb} rmi-inlj --size 1K {flags}"));
        assert_eq!(items(&observed["seconds_all"]).len(), 3, "{verb}");
        assert_eq!(observed["lookups"]["probes"], observed["s_rows"], "{verb}");
        assert_eq!(observed["counters"][0]["stage"], "probe", "{verb}");
        assert_eq!(observed["audit"][1]["thread_cpus"], observed["nodes"][1]["cpus"], "{verb}");
    }
}
