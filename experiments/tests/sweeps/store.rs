//! The stored results: their format, resuming, and what must not mix.

use std::fs::{self, File};

use crate::{Lab, TWO_JOINS, bad_usage, error};

const STORE: &str = "out/results.jsonl";
const GOLDEN_RESULTS: &str = include_str!("../golden/results.jsonl");

#[test]
fn the_format_is_that_of_the_golden_files() {
    let mut lab = Lab::new();
    lab.fake.first_release = true;
    lab.fake.seconds =
        |line, _| if line.contains("mway") { anyhow::bail!("node 1 was killed") } else { Ok(0.5) };
    lab.sweep(include_str!("../golden/sweep.toml"), "").unwrap();
    let [mut written, golden] = [lab.read(STORE), GOLDEN_RESULTS.into()].map(|text| {
        let mut lines: Vec<serde_json::Value> =
            text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        for key in ["cpu", "llc_bytes", "kernel"] {
            lines[0].get_mut(key).unwrap().take();
        }
        lines
    });
    // The golden file is from before the commit was recorded, the only added field that no run reports.
    assert_eq!(written[0].as_object_mut().unwrap().remove("commit").unwrap(), "1a2b3c4");
    assert_eq!(written, golden);

    fs::write(lab.path(STORE), GOLDEN_RESULTS).unwrap();
    lab.execute("report ./out").unwrap();
    assert_eq!(lab.read("out/results.csv"), include_str!("../golden/results.csv"));
}

#[test]
fn a_file_cut_anywhere_resumes_to_the_same_results() {
    let mut lab = Lab::new();
    lab.fake.seconds = |_, _| Ok(1.0);
    lab.sweep(TWO_JOINS, "").unwrap();
    let whole = lab.read(STORE);
    let table = lab.read("out/results.csv");
    let ends = whole.match_indices('\n').flat_map(|(end, _)| [end - 40, end, end + 1]);
    for cut in ends.chain([0, 3]) {
        fs::write(lab.path(STORE), &whole[..cut]).unwrap();
        let kept = whole[..cut]
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n') && line.contains("\"sample\":"));
        assert_eq!(lab.sweep(TWO_JOINS, "").unwrap().json["runs"], 6 - kept.count(), "cut at {cut}");
        assert_eq!(lab.read("out/results.csv"), table);
    }
}

#[test]
fn an_unfinished_point_is_not_drawn() {
    let mut lab = Lab::new();
    lab.sweep(TWO_JOINS, "").unwrap();
    let whole = lab.read(STORE);
    fs::write(lab.path(STORE), &whole[..whole.len() - 9]).unwrap();
    lab.execute("report ./out").unwrap();
    assert_eq!(lab.column("status"), ["measured", "measured", "measured", "unfinished"]);
}

#[test]
fn other_settings_do_not_mix() {
    let mut lab = Lab::new();
    lab.sweep(TWO_JOINS, "").unwrap();
    let before = lab.read(STORE);
    for (flags, what) in [("--quick", "scale"), ("--seed 2", "seed"), ("--base-size 5", "base size")] {
        assert!(bad_usage(lab.sweep(TWO_JOINS, flags)).contains(what));
    }
    lab.fake.machine_words = "--numa-nodes 2 --pages 4k";
    assert!(bad_usage(lab.sweep(TWO_JOINS, "")).contains("machine flags"));
    lab.fake.machine_words = "--timeout 9 --numa-nodes 2";
    assert_eq!(lab.sweep(TWO_JOINS, "").unwrap().json["runs"], 0);
    assert_eq!(lab.read(STORE), before);

    // An edited sweep keeps the points that it still has, and shows no other.
    assert_eq!(lab.sweep(&TWO_JOINS.replace("mway", "phj"), "").unwrap().json["runs"], 3);
    assert!(!lab.read("out/results.csv").contains("mway"));
}

#[test]
fn another_build_cannot_resume_a_folder() {
    let mut lab = Lab::new();
    lab.sweep(TWO_JOINS, "").unwrap();
    let before = lab.read(STORE);
    lab.fake.commit = "5d6e7f8";
    let refusal = bad_usage(lab.sweep(TWO_JOINS, ""));
    assert!(
        refusal.contains(r#"the build commit "1a2b3c4", not "5d6e7f8"; give another --out"#),
        "{refusal}"
    );
    assert_eq!(lab.read(STORE), before);
}

#[test]
fn results_without_a_commit_resume_only_with_a_build_without_one() {
    let mut lab = Lab::new();
    lab.fake.commit = "";
    lab.sweep(TWO_JOINS, "").unwrap();
    assert!(!lab.read(STORE).contains("\"commit\""));
    assert_eq!(lab.sweep(TWO_JOINS, "").unwrap().json["runs"], 0);
    lab.fake.commit = "1a2b3c4";
    assert!(bad_usage(lab.sweep(TWO_JOINS, "")).contains(r#"the build commit "unknown", not "1a2b3c4""#));
}

#[test]
fn a_report_shows_the_build_of_each_folder() {
    let mut lab = Lab::new();
    fs::create_dir(lab.path("old")).unwrap();
    fs::write(lab.path("old/results.jsonl"), GOLDEN_RESULTS).unwrap();
    fs::write(lab.path("mine.toml"), include_str!("../golden/sweep.toml")).unwrap();
    for commit in ["1a2b3c4", "5d6e7f8"] {
        lab.fake.commit = commit;
        lab.execute(&format!("experiment ./mine.toml --out ./at-{commit}")).unwrap();
    }
    lab.execute("report ./old ./at-1a2b3c4 ./at-5d6e7f8 --out ./out").unwrap();

    let notes = lab.texts("out/figures/mine.svg").join(" ");
    let claims = lab.read("out/claims.md");
    for build in ["1.2.3", "1.2.3 (commit 1a2b3c4)", "1.2.3 (commit 5d6e7f8)"] {
        let phrase = format!("ljcoord {build} at default scale");
        assert!(notes.contains(&phrase) && claims.contains(&phrase), "{build}");
    }
    let row = "<th>build commit</th><td>unknown</td><td>1a2b3c4</td><td>5d6e7f8</td>";
    assert!(lab.read("out/index.html").contains(row));
    let mut commits = lab.column("commit");
    commits.dedup();
    assert_eq!(commits, ["", "1a2b3c4", "5d6e7f8"]);
}

#[test]
fn a_second_sweep_on_the_folder_is_refused() {
    let mut lab = Lab::new();
    lab.sweep(TWO_JOINS, "").unwrap();
    let held = File::open(lab.path(STORE)).unwrap();
    held.lock().unwrap();
    assert!(error(lab.sweep(TWO_JOINS, "--repeats 9")).contains("another sweep"));
    lab.execute("report ./out").unwrap();
}

#[test]
fn files_that_are_not_ours_stay_as_they_are() {
    let later = GOLDEN_RESULTS.replace("\"schema\":1", "\"schema\":2");
    for (name, text, cause) in [
        (STORE, "my notes", "not a results file"),
        (STORE, &later, "schema 2"),
        (STORE, &GOLDEN_RESULTS.replacen('\n', "\noops\n", 1), "line 2"),
        (STORE, &GOLDEN_RESULTS.repeat(2), "starts other results"),
        ("out/index.html", "my home page", "would replace"),
    ] {
        let mut lab = Lab::new();
        fs::create_dir(lab.path("out")).unwrap();
        fs::write(lab.path(name), text).unwrap();
        assert!(error(lab.sweep(TWO_JOINS, "")).contains(cause), "{cause}");
        assert_eq!(lab.read(name), text);
    }
}
