//! The exit status by kind of fault: 2 for bad usage, however late it shows, and 1 for bad data or a
//! failed run. Every other test asserts the 0 of success.

use std::io::Read;
use std::process::{Command, Stdio};

use crate::folder::{BINARY, Folder, TABLES, TWO_WORKERS};
use crate::sosd;

/// Asserts the status of `command` with each set of flags.
#[track_caller]
fn assert_exits_with_flags(folder: &Folder, status: i32, command: &str, flag_sets: &[&str]) {
    for flags in flag_sets {
        folder.assert_exits(status, &[&format!("{command} {flags}")]);
    }
}

#[test]
fn unknown_and_missing_words_exit_with_2() {
    Folder::without_machine_flags().assert_exits(
        2,
        &[
            "",
            "no-such-command",
            "list --no-such-flag",
            "run",
            "run no-such-join",
            "lookup",
            "lookup blsj",
            "compare no-such-family",
            "gen unif",
            "gen no-such-dataset --output keys",
            "load customers.csv",
            "load customers.csv --name a/b",
            "drop",
            "completions no-such-shell",
            "experiment",
            "report",
        ],
    );
}

#[test]
fn bad_values_exit_with_2() {
    let folder = Folder::without_machine_flags();
    let named = "dataset shuffle transfer preset models sorter learned index-placement prefetch pages simd \
        placement transport how key-type header delimiter";
    for flag in named.split_whitespace() {
        folder.assert_exits(2, &[&format!("run blsj --size 10 --{flag} no-such-value")]);
    }
    assert_exits_with_flags(
        &folder,
        2,
        "run blsj --size 10",
        &[
            "--r-size 1.5",
            "--s-size many",
            "--repeat 0",
            "--fanout 0",
            "--sample 101",
            "--duplicates 101",
            "--miss-ratio 2",
            "--spline-error 0",
            "--seed x",
            "--numa-nodes 0",
            "--threads 0",
            "--timeout 0",
            "--nodes 99999",
            "--numa-nodes 3 --threads 2",
        ],
    );
    folder.assert_exits(2, &["shuffle --size 10 --predict mesh:3", "shuffle --size 10 --node-counts 0"]);
}

#[test]
fn conflicting_flags_exit_with_2() {
    let folder = Folder::new();
    assert_exits_with_flags(
        &folder,
        2,
        "run blsj --r keys_uint64",
        &[
            "--dataset unif",
            "--size 10",
            "--r-size 10",
            "--s-size 10",
            "--sigma 2",
            "--theta 2",
            "--duplicates 5",
            "--s keys_uint64 --miss-ratio 0.5",
            "--on key --r-key key",
            "--on key --s-key key",
            "--output - --pairs --select key",
            "--trace keys_uint64",
        ],
    );
    folder.assert_exits(
        2,
        &[
            "lookup hash --r keys_uint64 --s keys_uint64",
            "shuffle --size 10 --predict mesh:2 --node-counts 2",
            "experiment fanout --dry-run --quick --paper-scale",
        ],
    );
}

#[test]
fn a_flag_without_the_one_it_requires_exits_with_2() {
    let folder = Folder::new();
    assert_exits_with_flags(
        &folder,
        2,
        "run blsj",
        &[
            "--s keys_uint64",
            "--permute",
            "--size 10 --select key",
            "--size 10 --pairs",
            "--size 10 --compression zstd",
            "--size 10 --escape-formulas",
        ],
    );
    assert_exits_with_flags(
        &folder,
        2,
        "shuffle --size 10",
        &["--socket-threads 2", "--link-gbps 2", "--memory-gbps 2", "--bandwidths bandwidths.json"],
    );
    folder.assert_exits(2, &["topology --save saved.json"]);
}

#[test]
fn bad_usage_of_tables_exits_with_2() {
    let folder = Folder::new();
    assert_exits_with_flags(
        &folder,
        2,
        "run blsj --r customers.csv --s orders.csv",
        &["", "--on absent", "--on 9", "--r-key id,name --s-key id", "--on id --key-type text,text"],
    );
    assert_exits_with_flags(
        &folder,
        2,
        &format!("run blsj {TABLES}"),
        &[
            "--output joined.unknown",
            "--output customers.csv",
            "--output joined.csv --trace joined.csv",
            "--output joined.csv --repeat 2",
            "--output joined.csv --select absent",
            "--output joined.csv --select name,name",
            "--output joined.csv --compression zstd",
            "--output joined.arrow --compression snappy",
            "--output joined.parquet --escape-formulas",
            "--encoding no-such-page",
            "--delimiter , --delimiter , --delimiter ,",
            "--permute",
            "--dedup",
        ],
    );
    assert_exits_with_flags(
        &folder,
        2,
        &format!("compare blsj {TABLES}"),
        &["--how left", "--output joined.csv"],
    );
    folder.assert_exits(
        2,
        &[
            "compare blsj --r customers.csv --on absent",
            "lookup hash --r customers.csv --on id",
            "run blsj --r customers.csv --on id --miss-ratio 0.5",
            "load customers.csv --name released-never-made --on absent",
        ],
    );
}

#[test]
fn mistakes_in_a_sweep_file_exit_with_2() {
    let folder = Folder::new();
    for (number, text) in [
        "not toml",
        "title = 'no grid'",
        "version = 200\n[[grid]]\nalgorithm = 'phj'",
        "no-such-key = 1\n[[grid]]\nalgorithm = 'phj'",
        "[[grid]]\nsize = 10",
        "[[grid]]\nalgorithm = 'no-such-join'",
        "[[grid]]\nalgorithm = 'phj'\nno-such-flag = 1",
        "[[grid]]\nalgorithm = 'phj'\nfanout = 0",
        "[[grid]]\nalgorithm = 'phj'\ntransport = 'mpi'",
        "[[grid]]\nalgorithm = 'phj'\nr = 'customers.csv'\non = 'id'",
        "[[grid]]\nalgorithm = 'phj'\n[[figure]]\nkind = 'lines'",
    ]
    .into_iter()
    .enumerate()
    {
        folder.write(&format!("mistake-{number}.toml"), text);
        folder.assert_exits(2, &[&format!("experiment mistake-{number}.toml --base-size 100")]);
    }
}

#[test]
fn bad_usage_of_experiments_exits_with_2() {
    let folder = Folder::new();
    folder.write("other/results.jsonl", folder.read("results.jsonl"));
    folder.write("foreign/index.html", "somebody's page");
    assert_exits_with_flags(
        &folder,
        2,
        "experiment --base-size 100",
        &[
            "no-such-experiment",
            "show",
            "show no-such-experiment",
            "absent.toml",
            "sweep.toml --repeats 0",
            "sweep.toml --sosd foreign",
            "sweep.toml --out other",
            "sweep.toml --out foreign",
        ],
    );
    folder
        .assert_exits(2, &["report other .", "report other other --out both", "report other --out foreign"]);
}

#[test]
fn bad_files_exit_with_1() {
    let folder = Folder::new();
    folder.write("truncated", &sosd::encode(&[1, 2, 3])[..27]);
    folder.write("truncated.parquet", "PAR1 and no more");
    folder.write("ragged.csv", "k,v\n1,x\n2,y\n3,z,surplus\n");
    folder.write("legacy.csv", b"town\nZ\xfcrich\n");
    folder.write("damaged/results.jsonl", "{\"schema\":1,\n");
    folder.write("future/results.jsonl", "{\"schema\":200}\n");
    folder.write("future.json", "{\"version\":200}");
    folder.assert_exits(
        1,
        &[
            "run blsj --r absent",
            "run blsj --r absent.csv --on k",
            "run blsj --r truncated",
            "run blsj --r truncated.parquet --on k",
            "run blsj --r ragged.csv --on k",
            "run blsj --r legacy.csv",
            "run blsj --r customers.csv --on name --key-type number",
            "run blsj --r customers.csv --s keys_uint64 --r-key name",
            "compare blsj --r absent",
            "lookup hash --r absent",
            "load absent.csv --name released-never-made",
            "report absent",
            "report damaged",
            "report future",
            "shuffle --size 10 --predict mesh:2 --bandwidths absent.json",
            "shuffle --size 10 --predict mesh:2 --bandwidths future.json",
            "shuffle --size 10 --predict mesh:2 --bandwidths bandwidths.json",
            "shuffle --size 10 --predict no-such-machine",
        ],
    );
}

#[test]
fn runs_that_cannot_be_done_exit_with_1() {
    Folder::new().assert_exits(
        1,
        &[
            "run blsj --size 1000G",
            "run blsj --size 10 --trace absent/trace.json",
            &format!("run blsj {TABLES} --output absent/joined.csv"),
            "gen unif --size 10 --output absent/keys",
            "gen sparse --size 10 --output narrow_uint32",
        ],
    );
}

#[test]
fn a_reader_that_stops_early_is_no_fault() {
    let line = format!("{TWO_WORKERS} run blsj --size 100K --output -");
    let mut child = Command::new(BINARY).args(line.split(' ')).stdout(Stdio::piped()).spawn().unwrap();
    // The rows are far more than a pipe holds, so it closes while they are being written.
    child.stdout.take().unwrap().read_exact(&mut [0; 3]).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(0));
}
