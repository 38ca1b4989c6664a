//! Verdicts, from times that the tests choose.

use anyhow::{Result, ensure};

use crate::Lab;

const UNTESTED: &str = "cannot be tested on this machine";
/// Beyond any cache.
const LARGE: &str = "--base-size 640M";

/// The row of `claims.md` that starts with `claim`: ratio, verdict and reason.
fn row(mut lab: Lab, line: &str, claim: &str) -> [String; 3] {
    lab.execute(&format!("experiment {line} --out ./out")).unwrap();
    let table = lab.read("out/claims.md");
    let row = table.lines().find(|row| row.starts_with(&format!("| {claim}"))).unwrap();
    let cells: Vec<_> = row.split('|').map(str::trim).collect();
    [3, 4, 5].map(|column| cells[column].into())
}

fn timed(seconds: fn(&str, usize) -> Result<f64>) -> Lab {
    let mut lab = Lab::new();
    lab.fake.seconds = seconds;
    lab
}

fn write_combining(seconds: fn(&str, usize) -> Result<f64>, flags: &str) -> [String; 3] {
    row(timed(seconds), &format!("write-combining {flags}"), "Write-combining")
}

fn lsj(line: &str, seconds: f64) -> Result<f64> {
    Ok(if line.starts_with("run lsj") { seconds } else { 1.0 })
}

#[test]
fn a_verdict_respects_the_spread() {
    assert_eq!(
        write_combining(|line, _| lsj(line, 1.2), LARGE),
        ["1.20×", "holds", "1.1× reached on 5 of 5 datasets"]
    );
    assert_eq!(write_combining(|line, _| lsj(line, 1.05), LARGE)[..2], ["1.05×", "does not hold"]);
    let noisy = write_combining(|line, run| lsj(line, [1.0, 1.2, 1.4][run % 3]), LARGE);
    assert_eq!(noisy, ["1.20×", UNTESTED, "1.1× within the spread on 5 of 5 datasets"]);
    let one_outlier = write_combining(|line, run| lsj(line, if run == 4 { 0.5 } else { 1.2 }), LARGE);
    assert_eq!(one_outlier[1], "holds");
}

#[test]
fn one_dataset_is_enough_only_for_a_claim_with_can() {
    let on_zipf = |line: &str, _| Ok(if line.contains("zipf") && !line.contains("blsj") { 3.0 } else { 1.0 });
    assert_eq!(write_combining(on_zipf, LARGE)[..2], ["1.00 to 3.00×", "does not hold"]);
    assert_eq!(row(timed(on_zipf), &format!("datasets {LARGE}"), "BL-SJ can")[1], "holds");
}

#[test]
fn the_hash_index_is_judged_with_and_without_prefetching() {
    let verdict = |claim| {
        let lab = timed(|line, _| Ok(if line.contains("--prefetch off") { 3.0 } else { 1.0 }));
        row(lab, &format!("datasets {LARGE}"), claim)
    };
    assert_eq!(verdict("BGRMI can probe")[..2], ["3.00×", "holds"]);
    assert_eq!(verdict("Beyond the paper")[..2], ["1.00×", "does not hold"]);
}

#[test]
fn weak_evidence_gives_no_verdict() {
    for (flags, why) in
        [("--base-size 1000", "last-level cache"), ("--base-size 640M --repeats 2", "fewer than 3")]
    {
        let [ratio, verdict, reason] = write_combining(|line, _| lsj(line, 1.2), flags);
        assert!(ratio == "1.20×" && verdict == UNTESTED && reason.contains(why), "{reason}");
    }
    let mostly_failing = |line: &str, _| {
        ensure!(line.contains("zipf"), "out of memory");
        lsj(line, 1.2)
    };
    assert_eq!(write_combining(mostly_failing, LARGE)[1], UNTESTED);
}

#[test]
fn the_ring_needs_real_nodes_and_huge_pages_must_be_given() {
    let verdict = |real_nodes, huge_pages, experiment, claim| {
        let mut lab =
            timed(|line, _| Ok(if line.contains("naive") || line.contains("4k") { 2.0 } else { 1.0 }));
        (lab.fake.real_nodes, lab.fake.huge_pages) = (real_nodes, huge_pages);
        row(lab, &format!("{experiment} {LARGE}"), claim)
    };
    assert_eq!(verdict(1, true, "shuffle", "The ring")[1..], [UNTESTED, "needs two real NUMA nodes"]);
    assert_eq!(verdict(2, true, "shuffle", "The ring")[1], "holds");
    assert_eq!(verdict(1, false, "pages", "Huge")[1..], [UNTESTED, "the kernel gave no huge pages"]);
    assert_eq!(verdict(1, true, "pages", "Huge")[1], "holds");
}
