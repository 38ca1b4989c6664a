//! Key files in and out.

use crate::{answer, json, json_in, refuses, sosd};

#[test]
fn gen_writes_what_run_generates_in_every_format() {
    let folder = tempfile::tempdir().unwrap();
    let expected = answer(&json("run blsj --dataset lognorm --size 40K --seed 5"));
    for ending in ["uint64", "uint32", "uint64.zst", "uint32.zst"] {
        for side in ["r", "s"] {
            json_in(
                folder.path(),
                &format!("gen lognorm --size 40K --seed 5 --side {side} --output {side}_{ending}"),
            );
        }
        assert_eq!(
            answer(&json_in(
                folder.path(),
                &format!("--numa-nodes 3 run blsj --r r_{ending} --s s_{ending}")
            )),
            expected
        );
    }
    assert_eq!(folder.path().join("r_uint32").metadata().unwrap().len(), 8 + 4 * 40_000);
}

#[test]
fn sorted_files_are_noticed_and_can_be_permuted() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("r"), sosd(&(0..5000).collect::<Vec<_>>())).unwrap();
    let run = |flags| json_in(folder.path(), &format!("run blsj --r r --verify {flags}"));
    let (sorted, permuted) = (run("--numa-nodes 2"), run("--numa-nodes 2 --permute"));
    assert_eq!((&sorted["presorted"][0], &permuted["presorted"][0]), (&true.into(), &false.into()));
    assert_eq!((answer(&sorted).0, answer(&permuted).0), (5000, 5000));
    assert_eq!(answer(&run("--numa-nodes 3 --permute")), answer(&permuted));
}

#[test]
fn bad_files_get_one_line_with_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, good) = (folder.path(), sosd(&[1, 2, 3, 4]));
    json_in(folder, "gen sparse --size 1000 --output whole.zst");
    let packed = std::fs::read(folder.join("whole.zst")).unwrap();
    let files: [(&str, &[u8], &str); 6] = [
        ("empty", &[], "truncated"),
        ("short", &good[..37], "counts 4 keys"),
        ("half_uint64", &good[..24], "truncated"),
        ("long", &good.repeat(2), "counts 4 keys"),
        ("boastful", &(1u64 << 60).to_le_bytes(), "1152921504606846976 keys"),
        ("cut.zst", &packed[..packed.len() / 2], "zstd"),
    ];
    for (name, bytes, cause) in files {
        std::fs::write(folder.join(name), bytes).unwrap();
        refuses(folder, &format!("run blsj --r {name}"), 1, cause);
    }
    refuses(folder, "run blsj --r absent", 1, "absent: No such file");
    refuses(folder, "run blsj --r .", 1, "not a regular file");
}

#[test]
fn a_failed_gen_leaves_the_old_file_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("keys_uint32"), "old").unwrap();
    refuses(folder.path(), "gen sparse --size 10 --output keys_uint32", 1, "needs 64 bits");
    assert_eq!(std::fs::read(folder.path().join("keys_uint32")).unwrap(), b"old");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn rows_go_to_a_pipe_or_a_descriptor_and_replace_neither() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("r.csv"), "k\n7\n").unwrap();
    for (script, expected) in [
        ("join_to /dev/stdout | cat >got", "k,k_s\n7,7\n"),
        ("echo before >got; join_to /dev/stdout >>got", "before\nk,k_s\n7,7\n"),
        ("echo before >got; join_to /dev/fd/5 5>>got", "before\nk,k_s\n7,7\n"),
        (
            "mkfifo pipe.tsv; cat pipe.tsv >got & join_to pipe.tsv && wait && test -p pipe.tsv",
            "k\tk_s\n7\t7\n",
        ),
        ("mkfifo pipe; cat pipe >got & join_to pipe && wait && test -p pipe", "k,k_s\n7,7\n"),
        (
            "join_to /dev/stdout --output-format parquet | \"$0\" run auto --r - --on k --how semi --output - >got",
            "k,k_s\n7,7\n",
        ),
    ] {
        let script =
            format!("join_to() {{ \"$0\" --numa-nodes 2 run blsj --r r.csv --output \"$@\"; }}; {script}");
        let mut shell = std::process::Command::new("sh");
        let output = shell.args(["-c", &script, crate::BINARY]).current_dir(&folder).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        assert_eq!(std::fs::read_to_string(folder.path().join("got")).unwrap(), expected, "{script}");
    }
}
