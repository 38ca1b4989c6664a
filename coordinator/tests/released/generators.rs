//! The generated data, which a seed makes the same in every release and on any number of workers.

use crate::fixture;
use crate::folder::Folder;

/// 64-bit FNV-1a. The standard library's hashers may change from one version of Rust to the next.
fn digest(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

#[test]
fn gen_writes_the_released_bytes() {
    let folder = Folder::new();
    for (released, arguments) in fixture::cases("digests.txt") {
        let printed = folder.json(&format!("gen {arguments} --output keys"));
        let bytes = folder.read("keys");
        assert_eq!(format!("{:016x}", digest(&bytes)), released, "gen {arguments}");
        assert_eq!(printed["rows"], bytes.len() / 8 - 1, "gen {arguments}");
    }
}

fn assert_released_answers(machine_flags: &str) {
    let folder = Folder::without_machine_flags();
    for (released, line) in fixture::cases("answers.txt") {
        let report = folder.json(&format!("{machine_flags} {line}"));
        let checksum = report["checksum"].as_str().unwrap();
        let answer = format!("{} {} {} {checksum}", report["r_rows"], report["s_rows"], report["matches"]);
        assert_eq!(answer, released, "{line}");
    }
}

#[test]
fn one_worker_gives_the_released_answers() {
    assert_released_answers("--numa-nodes 1 --threads 1");
}

#[test]
fn three_unequal_workers_give_the_released_answers() {
    assert_released_answers("--numa-nodes 3 --threads 4");
}

/// An answer depends only on which keys are equal, so it cannot tell `sparse` from `clustered`.
#[test]
fn run_joins_the_very_keys_that_gen_writes() {
    let folder = Folder::new();
    let sorted_keys = |line: &str| {
        let mut keys: Vec<_> = folder.text(line).lines().map(String::from).collect();
        keys.sort();
        keys
    };
    for dataset in ["seq_h", "unif", "lognorm", "sparse", "zipf", "clustered"] {
        for side in ["r", "s"] {
            folder.text(&format!("gen {dataset} --size 200 --side {side} --output {side}"));
        }
        assert_eq!(
            sorted_keys(&format!("run phj --dataset {dataset} --size 200 --how full --output -")),
            sorted_keys("run phj --r r --s s --how full --output -"),
            "{dataset}"
        );
    }
}
