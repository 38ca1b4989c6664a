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
    let [SweepEvent::Started { estimated_seconds }, events @ ..] = &lab.events[..] else {
        panic!("{:?}", lab.events)
    };
    let share =
        |event: &SweepEvent| if let SweepEvent::Progress { share } = event { Some(*share) } else { None };
    let shares: Vec<_> = events.iter().filter_map(share).collect();
    assert!(
        *estimated_seconds > 0.0
            && shares.len() == 4
            && shares.is_sorted_by(|a, b| a < b)
            && shares[3] == 1.0
    );
    let expected = [
        SweepEvent::VisitStarted { data: "run --seed 1 --size 1K".into() },
        turn("blsj"),
        turn("mway"),
        SweepEvent::PointFailed { command: command("mway"), error: "node 1 was killed".into() },
        turn("blsj"),
        turn("mway"),
        SweepEvent::Finished,
    ];
    assert_eq!(events.iter().filter(|event| share(event).is_none()).cloned().collect::<Vec<_>>(), expected);
}

#[test]
fn each_repeat_has_its_own_seed_and_its_own_verified_answer_also_after_resuming() {
    let toml = format!("vary-seed = true\n{TWO_JOINS}");
    let mut lab = Lab::new();
    lab.fake.matches = |line| line.split(' ').nth(3).unwrap().parse().unwrap();
    lab.sweep(&toml, "--repeats 2 --seed 7").unwrap();
    let calls = lab
        .fake
        .calls
        .iter()
        .map(|call| call.replace("run ", "").replace(" --seed", "").replace(" --size 1K", ""));
    assert_eq!(
        calls.collect::<Vec<_>>(),
        ["blsj 7 --verify", "mway 7", "blsj 7", "mway 7", "blsj 8 --verify", "blsj 8", "mway 8"]
    );
    assert_eq!(lab.sweep(&toml, "--repeats 3 --seed 7").unwrap().json["runs"], 2);
    for column in ["seed", "matches"] {
        assert_eq!(lab.column(column), ["7", "8", "9", "7", "8", "9"]);
    }
    assert_eq!(lab.column("checked"), ["verified"; 6]);
    assert!(lab.column("command")[2].contains("--seed 9"));

    let mut lab = Lab::new();
    lab.fake.matches = |line| 7 + u64::from(line.contains("mway --seed 2"));
    assert_eq!(lab.sweep(&toml, "").unwrap().failed_points, 1);
}

#[test]
fn the_estimated_time_grows_with_the_rows_the_repeats_and_the_building_of_indexes() {
    let estimate = |grid: &str| {
        let outcome = Lab::new().sweep(&format!("[[grid]]\n{grid}"), "--dry-run").unwrap();
        assert!(outcome.text.contains("time: very roughly"));
        outcome.json["estimated_seconds"].as_f64().unwrap()
    };
    let plain = estimate("algorithm = 'phj'\nsize = '100M'");
    assert!((9.9..10.0).contains(&(estimate("algorithm = 'phj'\nsize = '1G'") / plain)));
    assert!(estimate("algorithm = 'phj'\nsize = '100M'\nrepeats = 30") > 3.0 * plain);
    assert!(estimate("algorithm = 'art-inlj'\nsize = '100M'") > 2.0 * plain);
    assert!(estimate("algorithm = 'phj'\nsize = '100M'\nthreads = 2") > 1.5 * plain);
}
