//! The order of runs, the checking of answers, and failures.

use anyhow::ensure;
use ljcoord_experiments::SweepEvent;

use crate::{Lab, TWO_JOINS};

fn short(lab: &Lab) -> Vec<String> {
    lab.fake.calls.iter().map(|call| call.replace("run ", "").replace(" --seed 1 --size 1K", "")).collect()
}

#[test]
fn repeats_take_turns_after_a_verified_warm_up() {
    let mut lab = Lab::new();
    lab.sweep(TWO_JOINS, "--repeats 2").unwrap();
    assert_eq!(short(&lab), ["blsj --verify", "mway", "blsj", "mway", "blsj", "mway"]);
    assert_eq!(lab.column("seconds"), ["0.75", "1", "0.75", "1"]);
    assert_eq!(lab.column("checked"), ["verified"; 4]);
}

#[test]
fn data_loads_once_and_visits_alternate() {
    let mut lab = Lab::new();
    lab.sweep(&format!("{TWO_JOINS}dataset = [\"unif\", \"zipf\"]"), "").unwrap();
    assert!(lab.fake.calls.is_sorted_by_key(|call| call.contains("zipf")));
    assert_eq!(lab.fake.calls.iter().filter(|call| call.contains("--verify")).count(), 2);

    let mut lab = Lab::new();
    lab.sweep(&format!("visits = 2\n{TWO_JOINS}pages = [\"4k\", \"auto\"]\nrepeats = 3"), "").unwrap();
    let visits = lab.fake.calls.chunk_by(|a, b| a.contains("4k") == b.contains("4k"));
    assert_eq!(visits.map(<[_]>::len).collect::<Vec<_>>(), [6, 6, 4, 4]);
}

#[test]
fn a_failed_point_is_recorded_and_tried_again_next_time() {
    let mut lab = Lab::new();
    lab.fake.seconds = |line, before| {
        ensure!(!(line.contains("blsj") && before == 2), "node 1 was killed");
        Ok(1.0)
    };
    let outcome = lab.sweep(TWO_JOINS, "").unwrap();
    assert!(outcome.failed_points == 1 && outcome.text.contains("node 1 was killed"));
    assert_eq!(lab.column("status"), ["failed", "measured", "measured", "measured"]);
    assert!(lab.texts("out/figures/mine.svg").contains(&"failed".into()));

    let outcome = lab.sweep(TWO_JOINS, "").unwrap();
    assert!(outcome.failed_points == 0 && outcome.json["runs"] == 3);
    assert!(lab.read("out/index.html").contains("measured after a failure: node 1 was killed"));
}

#[test]
fn a_wrong_answer_gets_no_time() {
    let mut lab = Lab::new();
    lab.fake.matches = |line| if line.contains("mway") { 8 } else { 7 };
    assert_eq!(lab.sweep(TWO_JOINS, "--repeats 1").unwrap().failed_points, 1);
    assert_eq!(lab.column("seconds"), ["0.75", ""]);
    assert!(lab.column("reason")[1].starts_with("wrong answer: 8 matches"));
}

#[test]
fn without_room_to_verify_the_joins_must_agree() {
    let sweep = |matches, toml| {
        let mut lab = Lab::new();
        (lab.fake.available_bytes, lab.fake.matches) = (120_000, matches);
        (lab.sweep(toml, "--repeats 1").unwrap().failed_points, lab.column("checked").join(" "))
    };
    assert_eq!(sweep(|_| 7, TWO_JOINS), (0, "agreed agreed".into()));
    assert_eq!(sweep(|line| line.contains("mway").into(), TWO_JOINS), (2, " ".into()));
    assert_eq!(sweep(|_| 7, "[[grid]]\nalgorithm = \"blsj\"\nsize = 1000"), (0, "unchecked".into()));
}

#[test]
fn events_tell_every_turn_and_failure_on_one_line() {
    let mut lab = Lab::new();
    lab.fake.seconds = |line, _| {
        ensure!(!line.contains("mway"), "node 1\nwas killed");
        Ok(1.0)
    };
    lab.sweep(TWO_JOINS, "--dry-run").unwrap();
    assert_eq!(lab.events, []);

    lab.sweep(TWO_JOINS, "--repeats 1").unwrap();
    let command = |join| format!("run {join} --seed 1 --size 1K");
    let turn = |join| SweepEvent::RunStarted { command: command(join) };
    let progress = |share| SweepEvent::Progress { share };
    let expected = [
        SweepEvent::Started,
        SweepEvent::VisitStarted { data: "run --seed 1 --size 1K".into() },
        turn("blsj"),
        progress(0.25),
        turn("mway"),
        SweepEvent::PointFailed { command: command("mway"), error: "node 1 was killed".into() },
        progress(0.5),
        turn("blsj"),
        progress(0.75),
        turn("mway"),
        progress(1.0),
        SweepEvent::Finished,
    ];
    assert_eq!(lab.events, expected);
}
