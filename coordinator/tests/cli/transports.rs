//! One conformance suite for both ways of commanding workers and exchanging tuples.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::{answer, command, json, sosd};

/// Starts `ljcoord` in a folder with this many workers.
pub type Launch = fn(&Path, usize, &str) -> Command;

pub fn forked(folder: &Path, nodes: usize, line: &str) -> Command {
    command(folder, &format!("--numa-nodes {nodes} {line}"))
}

pub fn report(launch: Launch, folder: &Path, nodes: usize, line: &str) -> Value {
    let output = launch(folder, nodes, &format!("{line} --json")).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn error(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success() && output.stdout.is_empty());
    String::from_utf8_lossy(&output.stderr).into()
}

fn all_joins_give_the_verified_answer(launch: Launch) {
    let data = "--dataset zipf --r-size 20K --s-size 60K --duplicates 10";
    let expected = answer(&json(&format!("run phj {data} --verify")));
    for (nodes, flags) in [
        (1, "--index-placement replicate"),
        (3, "--index-placement partition --threads 5 --shuffle ring-sync --models separate"),
        (4, "--index-placement replicate --shuffle random --repeat 2"),
        (3, "--threads 4 --models separate --partitioning two-pass --shuffle next --result pairs"),
    ] {
        let results =
            report(launch, Path::new("."), nodes, &format!("compare {data} {flags}"))["results"].take();
        assert!(results.as_array().unwrap().len() >= crate::algorithms().len() - 3);
        for result in results.as_array().unwrap() {
            assert_eq!(
                (answer(result), result["nodes"].as_array().unwrap().len()),
                (expected, nodes),
                "{flags}"
            );
        }
    }
}

fn nodes_with_nothing_take_part(launch: Launch) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("r"), sosd(&[u64::MAX, 0])).unwrap();
    std::fs::write(folder.path().join("s"), sosd(&[7, 0, u64::MAX])).unwrap();
    assert_eq!(answer(&report(launch, folder.path(), 4, "compare --r r --s s")["results"][0]), (2, 1));
}

fn the_nodes_merge_their_semi_join_filters(launch: Launch) {
    for dataset in ["seq_h", "sparse"] {
        let data = format!("--dataset {dataset} --r-size 9K --s-size 60K --miss-ratio 0.9 --threads 4");
        let line = format!("compare blsj mpsm phj auto {data} --semi-filter on --verify");
        let alone = json(&format!("--numa-nodes 1 run phj {data} --semi-filter on"))["semi_filter"].take();
        assert!(alone["dropped"].as_u64() > Some(50_000), "{alone}");
        for result in report(launch, Path::new("."), 3, &line)["results"].as_array().unwrap() {
            assert_eq!(result["semi_filter"]["dropped"], alone["dropped"], "{dataset}");
        }
    }
}

fn every_strategy_moves_and_counts_just_the_remote_tuples(launch: Launch) {
    let study = report(launch, Path::new("."), 3, "shuffle --size 150K --repeat 1 --threads 3");
    let expected =
        json("--numa-nodes 3 --threads 3 run blsj --size 150K --pack off")["shuffle"]["bytes"].take();
    assert!(study["runs"].as_array().unwrap().len() >= 4 && expected[0][1].as_u64() > Some(1 << 18));
    study["runs"].as_array().unwrap().iter().for_each(|run| assert_eq!(run["shuffle"]["bytes"], expected));
}

fn deduplication_probes_and_verification_span_the_nodes(launch: Launch) {
    let rows_and_answer =
        |report: &Value| (report["r_rows"].clone(), report["s_rows"].clone(), answer(report));
    for (nodes, line) in [
        (3, "run blsj --dataset unif --size 300K --preset paper --threads 4"),
        (2, "run mway --dataset clustered --r-size 400 --s-size 40K --preset paper"),
        (4, "run phj --dataset lognorm --sigma 0 --size 9K --dedup"),
        (3, "run phj --dataset zipf --size 9K --duplicates 20 --miss-ratio 0.5"),
        (3, "lookup rmi --dataset lognorm --size 30K --dedup --miss-ratio 0.25"),
    ] {
        let spread = report(launch, Path::new("."), nodes, &format!("{line} --verify"));
        assert_eq!(spread["verified"], true, "{line}");
        assert_eq!(
            rows_and_answer(&spread),
            rows_and_answer(&json(&format!("--numa-nodes 1 {line}"))),
            "{line}"
        );
    }
    let data = "--dataset unif --size 9K --dedup --threads 3";
    let study = report(launch, Path::new("."), 3, &format!("shuffle {data} --repeat 1 --shuffle ring"));
    let join = json(&format!("--numa-nodes 3 run blsj --pack off {data}"));
    assert_eq!(study["runs"][0]["shuffle"]["bytes"], join["shuffle"]["bytes"]);
}

/// One tuple changes after the join, so that the join's answer is no longer that of the data.
fn verification_can_fail(launch: Launch) {
    if !cfg!(debug_assertions) {
        return;
    }
    for (fault, cause) in [
        ("2:verify:rekey", "verification failed: the join gave"),
        ("1:verify:renumber", "verification failed: row 2000 was loaded as"),
    ] {
        let mut run = launch(Path::new("."), 3, "run blsj --dataset sparse --size 6K --threads 3 --verify");
        run.env("LJCOORD_FAULT", fault);
        let error = error(run);
        assert!(error.contains(cause), "{error}");
    }
}

fn a_failure_ends_all_with_its_message(launch: Launch) {
    let here = Path::new(".");
    assert!(error(launch(here, 3, "run blsj --size 1000G")).contains("are available"));
    let faulty = |fault: &str, flags: &str| {
        let mut run = launch(here, 3, &format!("run blsj --size 5K {flags}"));
        run.env("LJCOORD_FAULT", fault);
        error(run)
    };
    if cfg!(debug_assertions) {
        assert!(faulty("2:shuffle:panic", "").contains("injected fault"));
        assert!(faulty("0:sort:kill", "").to_lowercase().contains("kill"));
        assert!(faulty("1:shuffle:stop", "--timeout 2").contains("stage shuffle within --timeout"));
    }
}

/// Makes a test of each named function of the parent module, or of all those above.
macro_rules! conformance {
    ($launch:expr) => {
        conformance!($launch; all_joins_give_the_verified_answer, nodes_with_nothing_take_part,
            every_strategy_moves_and_counts_just_the_remote_tuples, a_failure_ends_all_with_its_message,
            deduplication_probes_and_verification_span_the_nodes, verification_can_fail,
            the_nodes_merge_their_semi_join_filters);
    };
    ($launch:expr; $($name:ident),*) => {
        $(#[test]
        fn $name() {
            super::$name($launch);
        })*
    };
}
pub(crate) use conformance;

mod shared_memory {
    conformance!(super::forked);

    #[cfg(not(feature = "mpi"))]
    #[test]
    fn a_build_without_mpi_says_how_to_get_it() {
        crate::refuses(super::Path::new("."), "--transport mpi run blsj", 2, "--features mpi");
    }
}

#[cfg(feature = "mpi")]
mod mpi {
    use super::*;
    use crate::ranks::ranks;

    conformance!(ranks);

    #[test]
    fn each_rank_writes_its_part_of_the_pairs() {
        let folder = tempfile::tempdir().unwrap();
        let (r, s): (Vec<u64>, Vec<u64>) =
            ((0..600).map(|row| row * 7 % 200).collect(), (0..300).rev().collect());
        std::fs::write(folder.path().join("r"), sosd(&r)).unwrap();
        std::fs::write(folder.path().join("s"), sosd(&s)).unwrap();
        for join in ["mpsm", "css-inlj"] {
            let ran = report(
                ranks,
                folder.path(),
                3,
                &format!("run {join} --r r --s s --pairs --output {join}.csv"),
            );
            let part = |rank| {
                std::fs::read_to_string(folder.path().join(format!("{join}-0000{rank}-of-00003.csv")))
                    .unwrap()
            };
            let pair = |line: &str| {
                line.split_once(',').map(|(i, j)| [i, j].map(|row| row.parse::<usize>().unwrap())).unwrap()
            };
            let mut pairs: Vec<_> =
                (0..3).flat_map(|rank| part(rank).lines().skip(1).map(pair).collect::<Vec<_>>()).collect();
            assert!(join != "mpsm" || pairs.is_sorted_by_key(|&[i, _]| r[i]));
            pairs.sort_unstable();
            assert_eq!(pairs, (0..600).map(|i| [i, 299 - r[i] as usize]).collect::<Vec<_>>());
            assert_eq!(ran["output_rows"], 600);
        }
        std::fs::create_dir(folder.path().join("bad-00001-of-00003.csv")).unwrap();
        assert!(
            error(ranks(folder.path(), 3, "run phj --size 300K --pairs --output bad.csv"))
                .contains("rank 1: cannot write")
        );
    }

    #[test]
    fn a_rank_on_a_single_core_gets_a_warning() {
        let warns = |launch: &mut Command| {
            let output = launch.output().unwrap();
            assert!(output.status.success());
            String::from_utf8_lossy(&output.stderr).contains("warning: the launcher bound 2 of 2 ranks")
        };
        let mut free = ranks(Path::new("."), 2, "run blsj --size 1K");
        let topology = json("topology");
        let mut bound = Command::new("taskset");
        bound
            .arg("-c")
            .arg(topology["workers"][0]["cpus"][0].to_string())
            .arg("mpirun")
            .args(free.get_args());
        bound.envs(free.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap();
        assert!(warns(&mut bound) || cpuinfo.contains("cpu cores\t: 1\n"));
        assert_eq!(warns(&mut free), topology["limits"]["bound_to_one_core"]);
    }

    #[test]
    fn a_sweep_skips_what_ranks_cannot_run() {
        let folder = tempfile::tempdir().unwrap();
        let sweep = "[[grid]]\nalgorithm = [\"blsj\", \"nphj\", \"art-inlj\"]\nsize = [\"2K\", \"3K\"]\nrepeats = 1\n";
        std::fs::write(folder.path().join("mine.toml"), sweep).unwrap();
        report(ranks, folder.path(), 3, "experiment mine.toml --out out");
        let table = std::fs::read_to_string(folder.path().join("out/results.csv")).unwrap();
        assert_eq!(
            (table.matches("needs one address space").count(), table.matches("verified").count()),
            (2, 4),
            "{table}"
        );
    }

    #[test]
    fn what_needs_one_address_space_or_one_process_is_refused() {
        for (line, reason) in [
            ("run nphj", "nphj needs one address space"),
            ("run mway --transfer inline", "inline needs one address space"),
            ("run blsj --shuffle direct", "direct needs one address space"),
            ("run css-inlj --index-placement interleave", "use partition or replicate"),
            ("run blsj --how left --output -", "each writes a part of its own"),
            ("compare --how left", "only `run` takes tables"),
            ("--numa-nodes 3 run blsj", "choose them with mpirun"),
        ] {
            let error = error(ranks(Path::new("."), 2, line));
            assert_eq!(error.matches(reason).count(), 1, "{error}");
        }
    }
}
