//! As-of, band and interval joins of random tables, on every way, against a nested loop.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, Decimal128Array, Float64Array, Int64Array, StringArray, TimestampMillisecondArray,
};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;

use super::expected::{Expected, Row};
use crate::{Folder, batch, seeded_runner, spelled};

/// A row's group, its point or start, and its end. Values count steps, which each [`Type`] spells in its own way.
#[derive(Clone, Copy, Debug)]
struct Cells {
    group: Option<i64>,
    start: Option<i64>,
    end: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Type {
    Integer,
    /// So far apart that positions spill, and that lengths take two words.
    Wide,
    Float,
    Timestamp,
}

const WIDE_STEP: i128 = 1 << 66;

impl Type {
    fn column(self, steps: impl Iterator<Item = Option<i64>>) -> ArrayRef {
        match self {
            Self::Integer => Arc::new(steps.collect::<Int64Array>()),
            Self::Wide => {
                let counts: Decimal128Array = steps.map(|step| Some(i128::from(step?) * WIDE_STEP)).collect();
                Arc::new(counts.with_precision_and_scale(38, 0).unwrap())
            }
            Self::Float => Arc::new(steps.map(|step| Some(step? as f64 / 4.0)).collect::<Float64Array>()),
            Self::Timestamp => {
                Arc::new(steps.map(|step| Some(step? * 500)).collect::<TimestampMillisecondArray>())
            }
        }
    }

    fn distance(self, steps: i64) -> String {
        match self {
            Self::Integer => steps.to_string(),
            Self::Wide => (i128::from(steps) * WIDE_STEP).to_string(),
            Self::Float => (steps as f64 / 4.0).to_string(),
            Self::Timestamp => format!("{}ms", steps * 500),
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Condition {
    AsOf {
        direction: &'static str,
        is_strict: bool,
        within: Option<i64>,
    },
    Band(i64, i64),
    /// The side that has the intervals, and their closed ends.
    Between(usize, &'static str),
    Intersects(&'static str),
}

#[derive(Clone, Debug)]
struct Case {
    tables: [Vec<Cells>; 2],
    formats: [&'static str; 2],
    values: Type,
    condition: Condition,
    /// The key column, if any. The numbers are dense, and the wide words need an index.
    on: Option<&'static str>,
    kind: &'static str,
    workers: usize,
    in_order_of_r: bool,
}

fn cases() -> impl Strategy<Value = Case> {
    // With one value, all rows are at one instant.
    let tables = (select(vec![1, 12, 12, 300i64]), select(vec![1, 3, 50i64])).prop_flat_map(|(values, groups)| {
        let length = prop_oneof![8 => -1..4i64, 1 => 0..300i64];
        let present = prop::bool::weighted(0.95);
        let cells = (0..groups, 0..values, length, [present; 3]).prop_map(|(group, start, length, present)| Cells {
            group: present[0].then_some(group),
            start: present[1].then_some(start - 5),
            end: present[2].then_some(start - 5 + length),
        });
        let rows = prop_oneof![1 => prop::collection::vec(cells.clone(), 0..3), 9 => prop::collection::vec(cells, 3..150)];
        [rows.clone(), rows]
    });
    let closed = select(vec!["both", "left", "right", "none"]);
    let as_of = (select(vec!["backward", "forward", "nearest"]), any::<bool>(), prop::option::of(0..4i64));
    let condition = prop_oneof![
        2 => as_of.prop_map(|(direction, is_strict, within)| Condition::AsOf { direction, is_strict, within }),
        1 => (-4..3i64, 0..6i64).prop_map(|(from, width)| Condition::Band(from, from + width)),
        1 => (0..2usize, closed.clone()).prop_map(|(side, closed)| Condition::Between(side, closed)),
        1 => closed.prop_map(Condition::Intersects),
    ];
    let format = select(vec!["parquet", "arrow", "csv"]);
    let values = select(vec![Type::Integer, Type::Wide, Type::Float, Type::Timestamp]);
    let on = select(vec![None, Some("number"), Some("word"), Some("wide")]);
    let kind = select(vec!["inner", "left", "right", "full", "full", "semi", "anti"]);
    (tables, [format.clone(), format], values, condition, on, kind, 1..4usize, prop::bool::weighted(0.3))
        .prop_map(|(tables, formats, values, condition, on, kind, workers, in_order_of_r)| Case {
            tables,
            formats,
            values,
            condition,
            on,
            kind,
            workers,
            in_order_of_r,
        })
}

/// Whether an interval holds a point. Both are in half steps, so that open intervals have points between their ends.
fn holds(cells: Cells, closed: &str, half_steps: i64) -> bool {
    let (Some(start), Some(end)) = (cells.start, cells.end) else { return false };
    let is_after_start =
        2 * start < half_steps || 2 * start == half_steps && ["both", "left"].contains(&closed);
    is_after_start && (half_steps < 2 * end || half_steps == 2 * end && ["both", "right"].contains(&closed))
}

impl Case {
    fn put_tables(&self, folder: &Folder) {
        for ((side, rows), format) in ["r", "s"].iter().zip(&self.tables).zip(self.formats) {
            let groups = || rows.iter().map(|cells| cells.group);
            let words = |width: usize| {
                groups().map(|group| Some(format!("g{:0width$}", group?))).collect::<StringArray>()
            };
            let table = batch([
                ("number", Type::Integer.column(groups())),
                ("word", Arc::new(words(1))),
                ("wide", Arc::new(words(70))),
                ("t", self.values.column(rows.iter().map(|cells| cells.start))),
                ("u", self.values.column(rows.iter().map(|cells| cells.end))),
                ("row", Type::Integer.column((0..rows.len() as i64).map(Some))),
            ]);
            folder.put_table(&format!("{side}.{format}"), &table);
        }
    }

    fn flags(&self) -> String {
        let distance = |steps| self.values.distance(steps);
        let condition = match self.condition {
            Condition::AsOf { direction, is_strict, within } => {
                let within = within.map(|steps| format!("--within {}", distance(steps))).unwrap_or_default();
                format!(
                    "--asof t --direction {direction} {within} {}",
                    if is_strict { "--strict" } else { "" }
                )
            }
            Condition::Band(from, to) => format!("--band t=t --within {}..{}", distance(from), distance(to)),
            Condition::Between(side, closed) => {
                format!("--between {} --closed {closed}", ["t..u=t", "t=t..u"][side])
            }
            Condition::Intersects(closed) => format!("--intersects t..u --closed {closed}"),
        };
        let on = self.on.map(|column| format!("--on {column}")).unwrap_or_default();
        format!("--r r.{} --s s.{} {on} {condition} --how {}", self.formats[0], self.formats[1], self.kind)
    }

    fn output_flags(&self) -> String {
        let columns = if ["semi", "anti"].contains(&self.kind) { "r.row" } else { "r.row,s.row" };
        format!("--output out.arrow --select {columns} {}", if self.in_order_of_r { "--order r" } else { "" })
    }

    fn expected(&self) -> Expected {
        let [r, s] = &self.tables;
        let share_a_key = |a: Cells, b: Cells| self.on.is_none() || a.group.is_some() && a.group == b.group;
        let offset = |a: Cells, b: Cells| Some(b.start? - a.start?).filter(|_| share_a_key(a, b));
        Expected::new([r.len(), s.len()], |a, b| match self.condition {
            Condition::AsOf { direction, is_strict, within } => {
                let is_allowed = |&(offset, _): &(i64, usize)| {
                    offset.abs() <= within.unwrap_or(i64::MAX) && !(is_strict && offset == 0)
                };
                let all = || (0..s.len()).filter_map(|b| Some((offset(r[a], s[b])?, b))).filter(is_allowed);
                let behind = all().filter(|&(offset, _)| offset <= 0 && direction != "forward").max();
                let ahead = all().filter(|&(offset, _)| offset >= 0 && direction != "backward").min();
                behind
                    .into_iter()
                    .chain(ahead)
                    .min_by_key(|(offset, _)| offset.abs())
                    .is_some_and(|picked| picked.1 == b)
            }
            Condition::Band(from, to) => {
                offset(r[a], s[b]).is_some_and(|offset| (from..=to).contains(&offset))
            }
            Condition::Between(side, closed) => {
                let both = [r[a], s[b]];
                share_a_key(r[a], s[b])
                    && both[1 - side].start.is_some_and(|point| holds(both[side], closed, 2 * point))
            }
            Condition::Intersects(closed) => {
                let later_start = r[a].start.max(s[b].start).unwrap_or(0);
                let is_shared =
                    |half_steps| holds(r[a], closed, half_steps) && holds(s[b], closed, half_steps);
                share_a_key(r[a], s[b]) && (is_shared(2 * later_start) || is_shared(2 * later_start + 1))
            }
        })
    }

    fn assert_files(&self, expected: &Expected, folder: &Folder, files: &[String]) {
        let row_of = |line: &String| -> Row {
            let mut cells = line.split('|').map(|cell| cell.parse().ok());
            [cells.next().flatten(), cells.next().flatten()]
        };
        let by_file = files.iter().map(|file| spelled(&folder.batches(file)).iter().map(row_of).collect());
        expected.assert_rows(by_file.collect(), self.kind, self.in_order_of_r);
    }
}

fn check_cases(cases_in_all: u32, seed: u64, check: impl Fn(&Case, &Folder, &Expected)) {
    let factor = std::env::var("LJCOORD_MORE_CASES").map_or(1, |factor| factor.parse().unwrap());
    let run = |case: Case| {
        let folder = Folder::new();
        case.put_tables(&folder);
        println!("{} workers, {:?}: {}", case.workers, case.values, case.flags());
        check(&case, &folder, &case.expected());
        Ok(())
    };
    seeded_runner(factor * cases_in_all, seed)
        .run(&cases(), run)
        .unwrap_or_else(|_| panic!("the last case has failed"));
}

fn check_on_one_host(cases: u32, seed: u64, join: &str, check_way: impl Fn(&Value)) {
    check_cases(cases, seed, |case, folder, expected| {
        let line = format!("--numa-nodes {} --pages 4k run {join} {}", case.workers, case.flags());
        let counted = folder.json(&line);
        check_way(&counted["way"]["name"]);
        expected.assert_report(&counted, case.kind);
        if !join.contains("--repeat") {
            expected.assert_report(&folder.json(&format!("{line} {}", case.output_flags())), case.kind);
            case.assert_files(expected, folder, &["out.arrow".into()]);
        }
    });
}

#[test]
fn streaming_gives_the_rows_of_a_nested_loop() {
    check_on_one_host(40, 1, "auto", |way| assert_eq!(way, "stream"));
}

#[test]
fn partitions_give_the_rows_of_a_nested_loop() {
    check_on_one_host(40, 2, "blsj", |way| assert_eq!(way, "count"));
}

#[test]
fn other_shuffles_sorts_and_repeats_give_the_same() {
    let joins = [
        "auto --fanout 2",
        "blsj --preset paper --fanout 7",
        "blsj --repeat 2 --result pairs",
        "blsj --repeat 2 --shuffle ring-sync --transfer inline",
    ];
    joins
        .into_iter()
        .zip(3..)
        .for_each(|(join, seed)| check_on_one_host(5, seed, join, |way| assert_eq!(way, "count")));
}

#[cfg(feature = "mpi")]
#[test]
fn ranks_give_the_rows_of_a_nested_loop() {
    check_cases(16, 10, |case, folder, expected| {
        let ranks = case.workers + 1;
        let output = folder
            .on_ranks(ranks, &format!("--pages 4k run auto {} {} --json", case.flags(), case.output_flags()));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        expected.assert_report(&serde_json::from_slice(&output.stdout).unwrap(), case.kind);
        let parts: Vec<_> = (0..ranks).map(|rank| format!("out-{rank:05}-of-{ranks:05}.arrow")).collect();
        case.assert_files(expected, folder, &parts);
    });
}
