//! Every join gives the right answer under every setting.

use std::path::Path;

use ljcoord_joins::registry;

use crate::{answer, json, json_in, sosd};

const SETTINGS: [&str; 13] = [
    "--numa-nodes 3 --threads 5 --models separate --partitioning two-pass --transfer push --shuffle next --result pairs --probe single --prefetch on --hash-table plain --learned-sort published --local-visits on",
    "--numa-nodes 2 --threads 5 --partitioning two-pass --transfer inline --shuffle ring-sync --fanout 3",
    "--numa-nodes 3 --threads 4 --transfer inline --shuffle random --models separate --result pairs",
    "--numa-nodes 4 --threads 9 --shuffle ring-sync --transfer push --fanout 3 --index-placement partition",
    "--numa-nodes 3 --shuffle direct --index-placement partition",
    "--numa-nodes 1",
    "--numa-nodes 2 --threads 3 --preset paper --no-dedup --fanout 5",
    "--numa-nodes 2 --probe single --prefetch off --hash-table plain --learned-sort published --sample 2",
    "--numa-nodes 2 --threads 5 --pack off --shuffle naive --repeat 2 --index-placement replicate",
    "--numa-nodes 3 --models separate --sorter bitonic --fanout 1000 --local-visits on --run-sort bitonic --hash-function murmur --rmi-fanout 1000",
    "--numa-nodes 5 --models separate --sample 0 --index-placement partition --prefetch off --gaps 0 --spline-error 1",
    "--numa-nodes 2 --simd portable --sorter bitonic --fanout 1",
    "--numa-nodes 3 --simd portable --pages 4k --sample 100",
];

/// Runs all joins under each of the settings.
fn assert_all_give(folder: &Path, data: &str, expected: (u64, u64)) {
    let joins = registry::JOINS.len();
    let names = registry::JOINS.iter().map(|join| join.name).collect::<Vec<_>>().join(" ");
    for settings in SETTINGS {
        let results = json_in(folder, &format!("compare {names} {settings} {data}"))["results"].take();
        let answers: Vec<_> = results.as_array().unwrap().iter().map(answer).collect();
        assert_eq!(answers, vec![expected; joins], "{settings} {data}");
    }
}

#[test]
fn awkward_keys_equal_a_nested_loop() {
    let scrambled = |key: fn(u64) -> u64| (0..900).map(|row| key(row * 577 % 900)).collect::<Vec<_>>();
    let cases = [
        (vec![], vec![1, 2]),
        (vec![5], vec![]),
        (vec![5], vec![5, 5]),
        (vec![u64::MAX, 0, 1 << 63, 0], scrambled(|i| [0, u64::MAX, 1 << 63, 7][i as usize % 4])),
        (scrambled(|i| (1 << 63) + i), scrambled(|i| (1 << 63) + 3 * i)),
        (scrambled(|i| if i < 880 { i } else { u64::MAX - (i << 40) }), (0..900).collect()),
        ((0..900).map(|i| i / 7).collect(), (0..900).map(|i| i / 3).collect()),
        // Sorted within each node's chunk, but not across them.
        ((0..900).map(|i| i % 450).collect(), (0..900).map(|i| i % 300).collect()),
    ];
    let folder = tempfile::tempdir().unwrap();
    for (case, (r, s)) in cases.iter().enumerate() {
        std::fs::write(folder.path().join(format!("r{case}")), sosd(r)).unwrap();
        std::fs::write(folder.path().join("s"), sosd(s)).unwrap();
        let pairs = (0..r.len())
            .flat_map(|i| (0..s.len()).filter(move |&j| r[i] == s[j]).map(move |j| (i * j) as u64));
        let expected = (pairs.clone().count() as u64, pairs.sum());
        assert_all_give(folder.path(), &format!("--r r{case} --s s"), expected);
    }
}

#[test]
fn generated_data_and_its_answer_do_not_depend_on_the_settings() {
    for dataset in ["seq_h", "unif", "lognorm", "sparse", "zipf", "clustered"] {
        let data = format!("--dataset {dataset} --r-size 20K --s-size 30K --duplicates 10");
        let expected = answer(&json(&format!("run blsj {data} --verify")));
        assert!(expected.0 > 1000);
        assert_all_give(Path::new("."), &data, expected);
    }
}

/// Published figures name a dataset and a seed, so these answers hold in every release.
#[test]
fn generated_data_never_changes() {
    for (dataset, expected) in [
        ("seq_h", (2998, 11152448584)),
        ("unif", (3084, 11362131356)),
        ("lognorm", (1048, 4018763072)),
        ("sparse", (5170, 19253195501)),
        ("zipf", (5049, 19325969039)),
        ("clustered", (5170, 19253195501)),
    ] {
        let report =
            json(&format!("run phj --dataset {dataset} --r-size 3K --s-size 5K --duplicates 10 --seed 7"));
        assert_eq!(answer(&report), expected, "{dataset}");
    }
}

#[test]
fn hot_keys_and_oversized_partitions_are_joined() {
    let one_key = json("--numa-nodes 2 run blsj --dataset sparse --size 600K --duplicates 100");
    assert_eq!(one_key["matches"], 600_000u64 * 600_000);
    assert_eq!(
        json("--numa-nodes 2 run blsj --dataset zipf --theta 1.5 --size 900K --fanout 2 --verify")["matches"],
        900_000
    );
}

#[test]
fn the_paper_preset_removes_duplicates() {
    let report = json("--numa-nodes 2 run BL-SJ --dataset unif --size 50K --preset paper --verify");
    // Of n draws from n values, 1 - 1/e are distinct.
    assert!((31_000..32_200).contains(&report["r_rows"].as_u64().unwrap()));
    assert_eq!(
        (&report["settings"]["fanout"], &report["settings"]["models"]),
        (&10_000.into(), &"separate".into())
    );
}
