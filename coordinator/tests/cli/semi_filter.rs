//! `--semi-filter`: when a filter is used, what it reports, and that no answer depends on it.

use std::path::Path;

use serde_json::{Value, json};

use crate::{answer, json_in, sosd, stdout_in};

const FILTERING_JOINS: &str = "blsj lsj mway mway-ls mpsm mpsm-ls lmpsm phj lphj auto";
const MACHINE: &str = "--numa-nodes 3 --threads 5";

/// Writes `small`, with so many multiples of twice the `stride`, and `large`, in which every `nth` row has a partner
/// there and the others lie in between.
fn write_keys(folder: &Path, [small, large]: [u64; 2], stride: u64, nth: u64) {
    let key = |row: u64| 2 * (row * 7919 % small) * stride;
    std::fs::write(folder.join("small"), sosd(&(0..small).map(key).collect::<Vec<_>>())).unwrap();
    let probe = |row: u64| key(row / 3) + if row.is_multiple_of(nth) { 0 } else { stride };
    std::fs::write(folder.join("large"), sosd(&(0..large).map(probe).collect::<Vec<_>>())).unwrap();
}

fn compare(folder: &Path, joins: &str, flags: &str) -> Vec<Value> {
    let line = format!("{MACHINE} compare {joins} --verify {flags}");
    serde_json::from_value(json_in(folder, &line)["results"].take()).unwrap()
}

#[test]
fn every_partitioning_join_drops_the_rows_without_a_partner_on_either_side() {
    let folder = tempfile::tempdir().unwrap();
    for (stride, kind, least_dropped) in [(1, "bitmap", 27_000), (1 << 40, "bloom", 26_000)] {
        write_keys(folder.path(), [4000, 30_000], stride, 10);
        for flags in [
            "--r small --s large --repeat 2",
            "--r large --s small --result pairs",
            "--r small --s large --preset paper",
        ] {
            for report in compare(folder.path(), FILTERING_JOINS, &format!("{flags} --semi-filter on")) {
                let filter = &report["semi_filter"];
                let number = |field: &str| filter[field].as_u64().unwrap();
                assert_eq!(
                    [&filter["kind"], &filter["tested"], &report["matches"]],
                    [&json!(kind), &json!(30_000), &json!(3000)]
                );
                assert!((least_dropped..=27_000).contains(&number("dropped")), "{flags}: {filter}");
                assert_eq!(number("bytes"), if stride == 1 { 1000 } else { 6000 });
                // Each of three nodes fetches two thirds of the filter twice.
                assert_eq!(number("moved_bytes"), 4 * number("bytes"));
                assert_eq!(report["r_rows"].as_u64().unwrap() + report["s_rows"].as_u64().unwrap(), 34_000);
            }
        }
    }
}

#[test]
fn only_the_rows_that_pass_are_shuffled_however_they_travel() {
    let folder = tempfile::tempdir().unwrap();
    write_keys(folder.path(), [4000, 30_000], 1, 10);
    for flags in [
        "",
        "--transfer push",
        "--overlap on",
        "--payload-bytes 24",
        "--payload-bytes 24 --materialize late",
        "--locality 0.5",
    ] {
        let run = |filter| {
            json_in(
                folder.path(),
                &format!("{MACHINE} run phj --r small --s large {flags} --semi-filter {filter}"),
            )
        };
        let [on, off] = ["on", "off"].map(run);
        let joined = |report: &Value| -> u64 {
            report["nodes"].as_array().unwrap().iter().map(|node| node["tuples"].as_u64().unwrap()).sum()
        };
        assert_eq!(answer(&on), answer(&off), "{flags}");
        assert_eq!([joined(&on), joined(&off)], [7000, 34_000], "{flags}");
        assert!(off["semi_filter"].is_null());
    }
    let text = stdout_in(folder.path(), "run blsj --r small --s large --semi-filter on");
    assert!(text.contains("dropped 27,000 tuples, 90.0% of the larger relation"), "{text}");
}

#[test]
fn sorted_empty_and_lopsided_relations_pass_the_filter_rightly() {
    let folder = tempfile::tempdir().unwrap();
    let cases: [(Vec<u64>, Vec<u64>, u64); 5] = [
        (vec![], (0..100).collect(), 0),
        (vec![], vec![], 0),
        (vec![500], (0..100).collect(), 0),
        // All rows that pass lie with the last thread.
        ((19_000..20_000).collect(), (0..20_000).collect(), 1000),
        (vec![0, u64::MAX, u64::MAX], [0, 1, u64::MAX - 1, u64::MAX].repeat(50), 150),
    ];
    for (r, s, matches) in cases {
        std::fs::write(folder.path().join("r"), sosd(&r)).unwrap();
        std::fs::write(folder.path().join("s"), sosd(&s)).unwrap();
        assert_eq!(
            compare(folder.path(), FILTERING_JOINS, "--r r --s s --semi-filter on")[0]["matches"],
            matches
        );
    }
}

#[test]
fn by_default_only_auto_filters_and_only_where_few_rows_match() {
    let folder = tempfile::tempdir().unwrap();
    let filters = |line: &str| {
        let report = json_in(folder.path(), &format!("{MACHINE} run {line} --r small --s large --verify"));
        (report["semi_filter"].is_object(), report["settings"]["semi_filter"].as_str().unwrap().to_owned())
    };
    write_keys(folder.path(), [20_000, 300_000], 1 << 30, 20);
    assert_eq!(filters("auto"), (true, "auto".into()));
    assert_eq!(filters("blsj --semi-filter auto"), (true, "auto".into()));
    for line in ["blsj", "auto --semi-filter off", "auto --preset paper"] {
        assert_eq!(filters(line), (false, "off".into()), "{line}");
    }
    write_keys(folder.path(), [20_000, 300_000], 1 << 30, 2);
    assert_eq!(filters("auto"), (false, "auto".into()));
}

/// The first look, at a sixteenth of the smaller relation, misses the one key that most rows have.
#[test]
fn a_hot_key_with_a_partner_is_not_taken_for_a_selective_join() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("r"), sosd(&(0..20_000).collect::<Vec<_>>())).unwrap();
    std::fs::write(folder.path().join("s"), sosd(&[19_999; 300_000])).unwrap();
    let report = json_in(folder.path(), &format!("{MACHINE} run auto --r r --s s"));
    assert!(report["semi_filter"].is_null() && report["matches"] == 300_000, "{report}");
}
