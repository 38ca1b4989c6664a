//! Every way from tables to rows, with the flags that shape the result, against a nested loop.

#[cfg(debug_assertions)]
mod colliding;
mod expected;
mod on_order;

use std::sync::Arc;

use arrow_array::{Int64Array, StringArray};
use expected::{Expected, Row};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use crate::{Folder, batch, seeded_runner, spelled};

type Key = [Option<String>; 2];

#[derive(Clone, Debug)]
struct Case {
    keys: [Vec<Key>; 2],
    formats: [&'static str; 2],
    /// Places among the columns `number` and `word`.
    on: &'static [usize],
    workers: usize,
    nulls_equal: bool,
    in_order_of_r: bool,
    only_numbers: bool,
}

const COLUMNS: [&str; 2] = ["number", "word"];

fn cases() -> impl Strategy<Value = Case> {
    let number = prop_oneof![4 => -8..8i64, 4 => -200..200i64, 1 => any::<i64>()]
        .prop_map(|number| number.to_string());
    let word = select(vec!["a", "A", "bb", "é", "a longer word"]).prop_map(String::from);
    let key = [number.boxed(), word.boxed()].map(|cell| prop::option::weighted(0.9, cell));
    let keys =
        prop_oneof![1 => prop::collection::vec(key.clone(), 0..3), 9 => prop::collection::vec(key, 3..90)];
    let format = select(vec!["parquet", "arrow", "csv"]);
    let on = select(vec![&[0][..], &[0], &[1], &[1, 0]]);
    let flag = prop::bool::weighted(0.3);
    ([keys.clone(), keys], [format.clone(), format], on, 1..4usize, [flag; 3]).prop_map(
        |(keys, formats, on, workers, [nulls_equal, in_order_of_r, only_numbers])| Case {
            keys,
            formats,
            on,
            workers,
            nulls_equal,
            in_order_of_r,
            only_numbers,
        },
    )
}

impl Case {
    fn put_tables(&self, folder: &Folder) {
        for ((side, keys), format) in ["r", "s"].iter().zip(&self.keys).zip(self.formats) {
            let numbers = keys.iter().map(|key| key[0].as_ref().map(|number| number.parse::<i64>().unwrap()));
            let table = batch([
                ("number", Arc::new(numbers.collect::<Int64Array>())),
                ("word", Arc::new(keys.iter().map(|key| key[1].clone()).collect::<StringArray>())),
                (
                    "row",
                    Arc::new(StringArray::from_iter_values((0..keys.len()).map(|row| format!("#{row}")))),
                ),
            ]);
            folder.put_table(&format!("{side}.{format}"), &table);
        }
    }

    fn flags(&self, kind: &str) -> String {
        let on: Vec<_> = self.on.iter().map(|&column| COLUMNS[column]).collect();
        let mut flags =
            format!("--r r.{} --s s.{} --on {} --how {kind}", self.formats[0], self.formats[1], on.join(","));
        flags += if self.nulls_equal { " --nulls-equal" } else { "" };
        flags
    }

    fn output_flags(&self) -> String {
        let order = if self.in_order_of_r { "--order r" } else { "" };
        format!("--output out.parquet {order} {}", if self.only_numbers { "--pairs" } else { "" })
    }

    fn expected(&self) -> Expected {
        let [r, s] = &self.keys;
        let equal = |a: &Option<String>, b: &Option<String>| a == b && (a.is_some() || self.nulls_equal);
        Expected::new([r.len(), s.len()], |a, b| {
            self.on.iter().all(|&column| equal(&r[a][column], &s[b][column]))
        })
    }

    /// The row that a written line stands for. All its cells must be those of the tables.
    fn row_of(&self, line: &str) -> Row {
        let cells: Vec<_> = line.split('|').collect();
        let width = if self.only_numbers { 1 } else { 3 };
        std::array::from_fn(|side| {
            let cells = cells.get(side * width..(side + 1) * width)?;
            let row = cells[width - 1].trim_start_matches('#').parse::<usize>().ok();
            let key =
                |column: usize| row.and_then(|row| self.keys[side][row][column].as_deref()).unwrap_or("NULL");
            assert!(self.only_numbers || cells[..2] == [key(0), key(1)], "{line}");
            row
        })
    }

    fn assert_report(&self, report: &Value, kind: &str) {
        self.expected().assert_report(report, kind);
    }

    fn assert_files(&self, folder: &Folder, files: &[String], kind: &str) {
        let read =
            |file: &String| spelled(&folder.batches(file)).iter().map(|line| self.row_of(line)).collect();
        self.expected().assert_rows(files.iter().map(read).collect(), kind, self.in_order_of_r);
    }
}

/// Checks some cases for each kind of join.
fn check_each_kind(cases_of_each: u32, seed: u64, check: impl Fn(&Case, &Folder, &str)) {
    for (kind, seed) in ["inner", "left", "right", "full", "semi", "anti"].into_iter().zip(10 * seed..) {
        let run = |case: Case| {
            let folder = Folder::new();
            case.put_tables(&folder);
            check(&case, &folder, kind);
            Ok(())
        };
        seeded_runner(cases_of_each, seed).run(&cases(), run).unwrap();
    }
}

fn check_on_one_host(algorithm: &str, seed: u64) {
    check_each_kind(5, seed, |case, folder, kind| {
        let line = format!("--numa-nodes {} --pages 4k run {algorithm} {}", case.workers, case.flags(kind));
        case.assert_report(&folder.json(&line), kind);
        case.assert_report(&folder.json(&format!("{line} {}", case.output_flags())), kind);
        case.assert_files(folder, &["out.parquet".into()], kind);
    });
}

#[test]
fn streaming_gives_the_rows_of_a_nested_loop() {
    check_on_one_host("auto", 1);
}

#[test]
fn stored_pairs_and_pairs_in_key_order_give_the_rows_of_a_nested_loop() {
    check_on_one_host("blsj --verify", 2);
}

#[test]
fn the_report_names_the_way_and_a_join_with_too_many_pairs_takes_another() {
    let distinct: String = (0..1100).map(|key| format!("{key}\n")).collect();
    let few_pairs = Folder::with(format!("k\n{distinct}"), format!("k\n{distinct}"));
    let one_key = format!("k\n{}", "7\n".repeat(1100));
    let many_pairs = Folder::with(&one_key, &one_key);
    for (folder, flags, way, rows) in [
        (&few_pairs, "auto --output out.parquet", "stream", 1100),
        (&few_pairs, "phj --output out.parquet", "stored", 1100),
        (&few_pairs, "blsj --output out.parquet", "direct", 1100),
        (&few_pairs, "phj --how semi", "mark", 1100),
        (&few_pairs, "phj", "count", 1100),
        (&many_pairs, "auto --output out.parquet", "direct", 1100 * 1100),
        (&many_pairs, "phj --how semi", "count", 1100),
    ] {
        let report = folder.json(&format!("--numa-nodes 2 --threads 2 run {flags} --r r.csv --s s.csv"));
        assert_eq!((&report["way"]["name"], &report["output_rows"]), (&json!(way), &json!(rows)), "{flags}");
        assert!(report["way"]["reason"].as_str().is_some_and(|reason| !reason.is_empty()), "{flags}");
    }
}

#[cfg(feature = "mpi")]
#[test]
fn ranks_give_the_rows_of_a_nested_loop() {
    check_each_kind(3, 3, |case, folder, kind| {
        let ranks = case.workers + 1;
        let algorithm = if ranks == 3 { "blsj" } else { "auto" };
        let line = format!("--pages 4k run {algorithm} {} {} --json", case.flags(kind), case.output_flags());
        let output = folder.on_ranks(ranks, &line);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        case.assert_report(&serde_json::from_slice(&output.stdout).unwrap(), kind);
        let parts: Vec<_> = (0..ranks).map(|rank| format!("out-{rank:05}-of-{ranks:05}.parquet")).collect();
        case.assert_files(folder, &parts, kind);
    });
}
