//! `ljcoord run`: load, join, repeat, verify, report.

use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_datasets::{Side, Source};
use ljcoord_protocol::Sorter;
use ljcoord_protocol::report::{Models, Node, Report, SCHEMA, Settings, Stage, Traffic};

use super::{deduplicated_if, generated, progress};
use crate::cli::{Machine, Run};
use crate::engine::{Engine, admit};
use crate::plans::Algorithm;
use crate::verify;

/// Workers that hold the inputs.
pub struct Loaded {
    engine: Engine,
    settings: Settings,
    setup_seconds: f64,
    load_seconds: f64,
}

pub fn run(machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<Report> {
    let progress = progress("opening the inputs");
    measure(
        &mut load(machine, algorithm, options, &progress)?,
        algorithm,
        options.repeat,
        options.verify,
        &progress,
    )
}

/// Reserves the scratch of `algorithm` first, so that a job that cannot fit fails before it is loaded.
pub fn load(
    machine: &Machine,
    algorithm: &Algorithm,
    options: &Run,
    progress: &ProgressBar,
) -> Result<Loaded> {
    let opening = Instant::now();
    let sources = [source(options, Side::R)?, source(options, Side::S)?];
    let rows = sources.each_ref().map(Source::rows);

    progress.set_message("starting the workers");
    let starting = Instant::now();
    let mut engine = Engine::start(machine, rows)?;
    let settings = settings(options, &engine);
    engine.reserve([engine.input_needs(), (algorithm.needs)(&engine, &settings)].concat())?;
    let setup_seconds = starting.elapsed().as_secs_f64();
    if options.verify {
        admit("--verify", rows[0] * verify::BYTES_PER_ROW)?;
    }

    progress.set_message("loading");
    sources.into_iter().enumerate().try_for_each(|(side, source)| engine.load(side, &source))?;
    let load_seconds = opening.elapsed().as_secs_f64() - setup_seconds;
    Ok(Loaded { engine, settings, setup_seconds, load_seconds })
}

pub fn measure(
    loaded: &mut Loaded,
    algorithm: &Algorithm,
    times: usize,
    verify: bool,
    progress: &ProgressBar,
) -> Result<Report> {
    let &mut Loaded { ref mut engine, settings, setup_seconds, load_seconds } = loaded;
    let rows = engine.geometry.rows;
    engine.reserve((algorithm.needs)(engine, &settings))?;
    let (mut repeats, mut last) = (Vec::new(), None::<crate::plans::Outcome>);
    for repeat in 1..=times {
        progress.set_message(format!("{}, {repeat} of {times}", algorithm.name));
        let (outcome, stages) = engine.timed(|engine| (algorithm.run)(engine, &settings))?;
        ensure!(
            last.is_none_or(|last| last.tally == outcome.tally),
            "two repeats gave different answers; please report this"
        );
        repeats.push(stages);
        last = Some(outcome);
    }
    let outcome = last.expect("at least one repeat");
    let peak_bytes = engine.peak_bytes()?;
    if verify {
        progress.set_message("verifying");
        verify::check(&engine.relation(0), &engine.relation(1), outcome.tally)?;
    }

    let seconds_all = repeats.iter().map(|stages| total(stages)).collect();
    let stages = median(repeats);
    let node = |node: usize| {
        let seat = &engine.seats[node];
        Node {
            pid: engine.crew.pid(node),
            cpus: seat.cpus.clone(),
            emulated: seat.emulated,
            tuples: outcome.tuples[node],
        }
    };
    Ok(Report {
        schema: SCHEMA,
        algorithm: algorithm.name,
        r_rows: rows[0],
        s_rows: rows[1],
        matches: outcome.tally.matches,
        checksum: outcome.tally.checksum.to_string(),
        verified: verify,
        seconds: total(&stages),
        seconds_all,
        load_seconds,
        setup_seconds,
        index_seconds: 0.0,
        throughput: (rows[0] + rows[1]) as f64 / total(&stages),
        stages,
        nodes: engine.nodes().map(node).collect(),
        shuffle: Traffic { strategy: settings.shuffle, bytes: outcome.bytes },
        settings,
        presorted: outcome.presorted,
        choice: outcome.choice,
        pages: engine.page_kind(),
        simd: engine.simd.clone(),
        peak_bytes,
    })
}

fn source(options: &Run, side: Side) -> Result<Source> {
    let data = &options.data;
    let Some(r) = &options.r else {
        return deduplicated_if(data.dedup || options.paper, generated(options.dataset, side, data));
    };
    let file = KeyFile::open(options.s.as_ref().filter(|_| side == Side::S).unwrap_or(r))?;
    let permute = options.permute.then_some(data.seed.wrapping_mul(2).wrapping_add(side as u64));
    deduplicated_if(data.dedup, Source::File { file, permute })
}

fn settings(options: &Run, engine: &Engine) -> Settings {
    /// Enough sampled keys that few partitions get half as much again as their share.
    const KEYS_PER_PARTITION: f64 = 32.0;
    let [r, s] = engine.geometry.rows;
    let l2 = engine.topology.l2_bytes as usize;
    // A partition should fill half of the L2 cache, unless the write-combining buffers then outgrow it.
    let by_cache = (r.max(s) * 32 / l2).min(l2 / 128).max(32 * engine.geometry.all_threads()) as u32;
    let (models, sorter, fanout) = if options.paper {
        (Models::Separate, Sorter::Bitonic, 10_000)
    } else {
        (Models::Shared, Sorter::Model, by_cache)
    };
    let fanout = options.fanout.unwrap_or(fanout);
    let enough = 100.0 * KEYS_PER_PARTITION * f64::from(fanout) / (r + s) as f64;
    Settings {
        models: options.models.unwrap_or(models),
        sorter: options.sorter.unwrap_or(sorter),
        fanout,
        sample_percent: options.sample.unwrap_or(if options.paper { 1.0 } else { enough.min(1.0) }),
        learned: options.learned,
        shuffle: options.shuffle,
        seed: options.data.seed,
    }
}

fn total(stages: &[Stage]) -> f64 {
    stages.iter().map(|stage| stage.seconds).sum()
}

/// The stages of the median repeat; for an even number, the mean of the middle two.
fn median(mut repeats: Vec<Vec<Stage>>) -> Vec<Stage> {
    repeats.sort_by(|a, b| total(a).total_cmp(&total(b)));
    let middle = repeats[(repeats.len() - 1) / 2].iter().zip(&repeats[repeats.len() / 2]);
    middle.map(|(a, b)| Stage { name: a.name, seconds: (a.seconds + b.seconds) / 2.0 }).collect()
}
