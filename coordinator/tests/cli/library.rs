//! The Rust interface, with real worker processes.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use ljcoord::{Engine, ErrorKind, Event, How, Job, Table};
use ljcoord_joins::{Family, Join, KeyOrder, Visibility, registry};
use rand::{Rng, SeedableRng};

use crate::BINARY;

fn engine(nodes: usize, threads: usize) -> Engine {
    Engine::builder().numa_nodes(nodes).threads(threads).worker_program(BINARY).start().unwrap()
}

#[test]
fn every_join_lists_the_pairs_of_a_nested_loop_and_sort_joins_keep_key_order() {
    let mut rng = rand_xoshiro::SplitMix64::seed_from_u64(1);
    let mut keys = |rows, distinct: u64, hot: f64| -> Vec<u64> {
        let mut key = || if rng.random_bool(hot) { 7 } else { rng.random_range(0..distinct).wrapping_sub(2) };
        (0..rows).map(|_| key()).collect()
    };
    let cases = [
        (keys(3000, 2000, 0.0), keys(1000, 3000, 0.0)),
        (keys(300, 300, 0.0), keys(4000, 400, 0.6)),
        (keys(900, 50, 0.3), keys(800, 50, 0.3)),
        (keys(2000, 90, 0.0), vec![7, 3, 7, u64::MAX]),
        (vec![7, 1 << 40, 1 << 50, 3], keys(2000, 90, 0.0)),
        (vec![], keys(10, 10, 0.0)),
    ];
    let mut engine = engine(3, 7);
    for (case, (r, s)) in cases.iter().enumerate() {
        let all = (0..r.len()).flat_map(|i| (0..s.len()).map(move |j| [i, j]));
        let expected: Vec<_> =
            all.filter(|&[i, j]| r[i] == s[j]).map(|pair| pair.map(|row| row as u64)).collect();
        for &&Join { name, family, key_order, visibility, .. } in registry::JOINS {
            assert!(
                key_order == KeyOrder::Kept || family != Family::Sort || visibility == Visibility::Hidden
            );
            assert_eq!(engine.count(name, r, s).unwrap(), expected.len() as u64, "{name}, case {case}");
            let mut pairs = engine.pairs(name, r, s).unwrap();
            assert!(
                key_order == KeyOrder::Lost || pairs.is_sorted_by_key(|&[i, _]| r[i as usize]),
                "{name}, case {case}"
            );
            pairs.sort_unstable();
            assert!(pairs == expected, "{name}, case {case}");
        }
    }
}

#[test]
fn an_engine_outlives_its_thread_and_a_bad_call() {
    let mut engine = std::thread::spawn(|| engine(2, 2)).join().unwrap();
    assert!(engine.count("blsk", &[1], &[1]).unwrap_err().to_string().contains("did you mean 'blsj'"));
    let mut largest = 0;
    let count =
        engine.for_each_batch("phj", &[5; 500], &[5; 500], |batch| largest = batch.len().max(largest));
    // A batch is a channel's buffer of 512 KiB, less its header.
    assert_eq!((count.unwrap(), largest), (250_000, 32_760));
}

#[test]
fn a_program_that_cannot_serve_is_told_so() {
    assert!(Engine::builder().start().err().unwrap().to_string().contains("init()"));
}

#[test]
fn workers_of_another_build_of_this_version_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let mut greeting = Vec::new();
    let other = ljcoord_protocol::report::Build { version: env!("CARGO_PKG_VERSION"), commit: "0123abc" };
    ljcoord_protocol::frame::write(&mut greeting, &other.greeting()).unwrap();
    std::fs::write(folder.path().join("greeting"), greeting).unwrap();
    // Another process writes the program: a descriptor held here could leak into a fork and make the file busy.
    let script = r#"printf '#!/bin/sh\ncat %s/greeting >&0\n' "$PWD" >other && chmod +x other"#;
    assert!(
        std::process::Command::new("sh")
            .args(["-c", script])
            .current_dir(&folder)
            .status()
            .unwrap()
            .success()
    );
    let error =
        Engine::builder().worker_program(folder.path().join("other")).start().err().unwrap().to_string();
    assert!(error.contains("(0123abc)") && error.contains("build both from the same sources"), "{error}");
}

#[test]
fn a_panic_of_the_callers_own_reaches_the_caller_and_the_engine_serves_on() {
    let mut engine = engine(2, 2);
    let visit = |_: &[[u64; 2]]| std::panic::resume_unwind(Box::new(42));
    let call = std::panic::AssertUnwindSafe(|| engine.for_each_batch("phj", &[5], &[5], visit));
    assert_eq!(std::panic::catch_unwind(call).unwrap_err().downcast_ref(), Some(&42));
    assert_eq!(engine.count("phj", &[5], &[5]).unwrap(), 1);
}

#[test]
fn an_engine_without_workers_or_threads_is_refused() {
    for builder in
        [Engine::builder().numa_nodes(0), Engine::builder().numa_nodes(257), Engine::builder().threads(0)]
    {
        assert!(builder.worker_program(BINARY).start().err().unwrap().to_string().contains("from 1 to"));
    }
}

fn keys(values: impl IntoIterator<Item = i64>) -> RecordBatch {
    let column: ArrayRef = Arc::new(Int64Array::from_iter_values(values));
    RecordBatch::try_from_iter([("key", column)]).unwrap()
}

fn table(batch: RecordBatch) -> Table {
    Table::from_batches(batch.schema(), vec![batch]).unwrap()
}

#[test]
fn a_stream_ends_when_its_reader_does_however_large_the_result_and_the_engine_serves_on() {
    let mut engine = engine(2, 3);
    let one_key = table(keys(std::iter::repeat_n(7, 200_000)));
    for (name, order) in [("auto", None), ("auto", Some("r")), ("blsj", None)] {
        let job = Job::new(name).unwrap().r(one_key.clone());
        let job = order.into_iter().fold(job, |job, side| job.set("order", side).unwrap());
        let mut lengths = Vec::new();
        let read_three = |batch: RecordBatch| {
            lengths.push(batch.num_rows());
            if lengths.len() < 3 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        assert_eq!(engine.stream(&job, read_three).unwrap_err().kind(), ErrorKind::Interrupted, "{name}");
        assert_eq!(lengths.iter().map(|&rows| rows > 0).collect::<Vec<_>>(), [false, true, true], "{name}");
        let rows = engine.rows(&job.s(table(keys([8]))).how(How::Right)).unwrap();
        assert_eq!(rows.batches.iter().map(RecordBatch::num_rows).sum::<usize>(), 1);
    }
}

#[test]
fn a_job_tells_its_progress_and_its_notes_each_time_that_it_runs() {
    let mut engine = engine(2, 2);
    let (sender, events) = std::sync::mpsc::channel();
    let job = Job::new("auto").unwrap().r(table(keys(0..100_000))).s(table(keys([-1])));
    let job = job.on_event(move |event| sender.send(event).unwrap());
    for _ in 0..2 {
        engine.rows(&job).unwrap();
        let events: Vec<_> = events.try_iter().collect();
        assert!(events.iter().any(|event| matches!(event, Event::Progress { of: Some(100_000), .. })));
        assert!(matches!(events.last(), Some(Event::Note(note)) if note.starts_with("no keys match")));
    }
}

#[test]
fn batches_that_do_not_have_their_tables_schema_are_refused() {
    let other =
        RecordBatch::try_from_iter([("key", Arc::new(arrow_array::Int32Array::from(vec![1])) as ArrayRef)]);
    let error = Table::from_batches(keys([]).schema(), vec![keys([1]), other.unwrap()]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Input);
    assert!(error.to_string().contains("batch 2"), "{error}");
}
