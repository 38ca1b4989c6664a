//! The rows of every kind of join and every algorithm, against a nested loop.

use std::sync::Arc;

use arrow_array::{Int64Array, RecordBatch, StringArray};
use proptest::prelude::*;

use crate::{Folder, algorithms, batch, seeded_runner, sorted, spelled};

const KINDS: [&str; 6] = ["inner", "left", "right", "full", "semi", "anti"];

type Key = (Option<i64>, Option<&'static str>);

fn table(keys: &[Key], side: &str) -> RecordBatch {
    batch([
        ("number", Arc::new(keys.iter().map(|key| key.0).collect::<Int64Array>())),
        ("word", Arc::new(keys.iter().map(|key| key.1).collect::<StringArray>())),
        ("cell", Arc::new(StringArray::from_iter_values((0..keys.len()).map(|row| format!("{side}{row}"))))),
    ])
}

/// The matches, and the sorted rows.
fn nested_loop(
    kind: &str,
    [r, s]: &[Vec<String>; 2],
    meet: impl Fn(usize, usize) -> bool,
) -> (usize, Vec<String>) {
    let pairs: Vec<_> =
        (0..r.len()).flat_map(|a| (0..s.len()).map(move |b| (a, b))).filter(|&(a, b)| meet(a, b)).collect();
    let (met, lonely): (Vec<_>, Vec<_>) = (0..r.len()).partition(|&a| pairs.iter().any(|pair| pair.0 == a));
    let mut rows: Vec<_> = match kind {
        "semi" => met.iter().map(|&a| r[a].clone()).collect(),
        "anti" => lonely.iter().map(|&a| r[a].clone()).collect(),
        _ => pairs.iter().map(|&(a, b)| format!("{}|{}", r[a], s[b])).collect(),
    };
    if ["left", "full"].contains(&kind) {
        rows.extend(lonely.iter().map(|&a| format!("{}|NULL|NULL|NULL", r[a])));
    }
    if ["right", "full"].contains(&kind) {
        let lonely = (0..s.len()).filter(|&b| pairs.iter().all(|pair| pair.1 != b));
        rows.extend(lonely.map(|b| format!("NULL|NULL|NULL|{}", s[b])));
    }
    (pairs.len(), sorted(rows))
}

#[test]
fn every_kind_of_each_indexed_join_gives_the_rows_of_a_nested_loop() {
    agree_with_a_nested_loop(|family| family == "index");
}

#[test]
fn every_kind_of_each_other_join_gives_the_rows_of_a_nested_loop() {
    agree_with_a_nested_loop(|family| family != "index");
}

fn agree_with_a_nested_loop(wanted: fn(&str) -> bool) {
    let edges = [i64::MIN, -1, 0, 1 << 53, (1 << 53) + 1, i64::MAX];
    let number = prop_oneof![-8..8i64, -200..200i64, any::<i64>(), prop::sample::select(edges.to_vec())];
    let word = prop::sample::select(vec!["", "a", "A", "a ", "é", "007", "7"]);
    let key = (prop::option::weighted(0.9, number), prop::option::weighted(0.9, word));
    let keys =
        prop_oneof![1 => prop::collection::vec(key.clone(), 0..3), 6 => prop::collection::vec(key, 3..120)];
    let on = prop::sample::select(vec!["number", "number", "word", "word,number"]);
    let cases = (keys.clone(), keys, on, 1..4, prop::sample::select(vec!["out.parquet", "out.arrow"]));

    let (folder, mut chosen) = (Folder::new(), algorithms());
    chosen.retain(|[_, family]| wanted(family));
    assert!(!chosen.is_empty());
    for (index, [algorithm, _]) in chosen.iter().enumerate() {
        let check = |(r, s, on, nodes, output): (Vec<Key>, Vec<Key>, &str, i32, &str)| {
            let tables = [table(&r, "r"), table(&s, "s")];
            folder.put_parquet("r.parquet", &tables[0]);
            folder.put_arrow("s.arrow", &tables[1]);
            let meet = |a: usize, b: usize| {
                (on == "word" || r[a].0.is_some() && r[a].0 == s[b].0)
                    && (on == "number" || r[a].1.is_some() && r[a].1 == s[b].1)
            };
            let inputs = tables.map(|table| spelled(&[table]));
            for kind in KINDS {
                let (matches, rows) = nested_loop(kind, &inputs, meet);
                let report = folder.json(&format!(
                    "--numa-nodes {nodes} --pages 4k run {algorithm} --r r.parquet --s s.arrow \
                     --on {on} --how {kind} --output {output}"
                ));
                let counts =
                    ["r_rows", "s_rows", "matches", "output_rows"].map(|field| report[field].as_u64());
                prop_assert_eq!(
                    counts,
                    [r.len(), s.len(), matches, rows.len()].map(|count| Some(count as u64))
                );
                prop_assert_eq!(sorted(spelled(&folder.batches(output))), rows, "{} {}", algorithm, kind);
            }
            Ok(())
        };
        seeded_runner(2, index as u64).run(&cases, check).unwrap();
    }
}

#[test]
fn sort_joins_give_integer_keys_in_order() {
    let keys = |step: i64| (0..6000).map(|row| format!("{}\n", row * step % 5003 - 2500)).collect::<String>();
    let folder = Folder::with(format!("k\n{}", keys(7919)), format!("k\n{}", keys(104_729)));
    for [algorithm, _] in algorithms().iter().filter(|[_, family]| family == "sort") {
        let [rows, _] =
            folder.run(&format!("--numa-nodes 3 run {algorithm} --r r.csv --s s.csv --select k --output -"));
        let keys: Vec<i64> = rows.lines().skip(1).map(|key| key.parse().unwrap()).collect();
        assert!(keys.len() > 6000 && keys.is_sorted(), "{algorithm}");
    }
}

#[test]
fn rows_are_counted_without_listing_ten_billion_pairs() {
    let hot = "1\n".repeat(100_000);
    let folder = Folder::with(format!("k\n{hot}2\n\"\"\n"), format!("k\n3\n{hot}"));
    for (kind, rows) in [("full", 10_000_000_003u64), ("semi", 100_000)] {
        let report = folder.json(&format!("run blsj --r r.csv --s s.csv --how {kind}"));
        assert_eq!([&report["matches"], &report["output_rows"]], [10_000_000_000, rows]);
    }
    assert_eq!(folder.pairs("--r r.csv --s s.csv --how anti"), "100000 100001");
}

#[test]
fn generated_and_sosd_keys_are_tables_too() {
    let (folder, data) = (Folder::new(), "--r-size 300 --s-size 500 --duplicates 30");
    let counted = folder.json(&format!("run blsj --dataset unif {data}"));
    let pairs = folder.pairs(&format!("--dataset unif {data}"));
    let product = |pair: &str| pair.split(',').map(|row| row.parse::<u64>().unwrap()).product::<u64>();
    assert_eq!(pairs.split(' ').map(product).sum::<u64>().to_string(), counted["checksum"]);

    for side in ["r", "s"] {
        folder.run(&format!("gen unif {data} --side {side} --output {side}.csv"));
    }
    assert_eq!(folder.pairs("--r r.csv --s s.csv"), pairs);
    let kinds = ["semi", "anti"]
        .map(|kind| folder.json(&format!("run blsj --r r.csv --s s.csv --how {kind} --repeat 2")));
    assert_eq!(kinds.iter().map(|report| report["output_rows"].as_u64().unwrap()).sum::<u64>(), 300);
}

#[test]
fn compare_counts_the_matches_of_tables() {
    let folder = Folder::with("k,v\na,1\nb,2\n,3\n", "k\nb\nb\n");
    let ranking = folder.json("compare --r r.csv --s s.csv --on k");
    assert!(ranking["results"].as_array().unwrap().iter().all(|report| report["matches"] == 2));
    folder.refuses("compare --r r.csv --s s.csv --on k --how left", 2, &["only `run`"]);
}
