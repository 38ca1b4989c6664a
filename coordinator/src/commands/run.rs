//! `ljcoord run`: load, join, repeat, verify, report.

use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_datasets::{Side, Source};
use ljcoord_protocol::Sorter;
use ljcoord_protocol::report::{Models, Node, Report, SCHEMA, Settings, Stage};

use super::{deduplicated_if, default_settings, generated, progress};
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
    let mut loaded = load(machine, algorithm, options, &progress)?;
    let report = measure(&mut loaded, algorithm, options, options.verify, &progress)?;
    loaded.finish(options)?;
    Ok(report)
}

impl Loaded {
    /// Writes the timeline of all that has run, if one is wanted.
    pub fn finish(mut self, options: &Run) -> Result<()> {
        options.trace.as_ref().map_or(Ok(()), |path| self.engine.write_trace(path))
    }
}

/// Reserves the scratch of `algorithm` first, so that a job that cannot fit fails before it is loaded.
pub fn load(
    machine: &Machine,
    algorithm: &Algorithm,
    options: &Run,
    progress: &ProgressBar,
) -> Result<Loaded> {
    if let Some(Ok(trace)) = options.trace.as_ref().map(|path| path.canonicalize()) {
        let is_input = options
            .r
            .iter()
            .chain(&options.s)
            .any(|input| input.canonicalize().is_ok_and(|input| input == trace));
        ensure!(
            !is_input,
            crate::cli::Misuse("--trace would replace an input file; give it another name".into())
        );
    }
    let opening = Instant::now();
    let sources = [source(options, Side::R)?, source(options, Side::S)?];
    let rows = sources.each_ref().map(Source::rows);

    progress.set_message("starting the workers");
    let starting = Instant::now();
    let mut engine = Engine::start(machine, rows, options.trace.is_some())?;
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
    options: &Run,
    verify: bool,
    progress: &ProgressBar,
) -> Result<Report> {
    let &mut Loaded { ref mut engine, settings, setup_seconds, load_seconds } = loaded;
    let (rows, times) = (engine.geometry.rows, options.repeat);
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
    let (shuffle, tuples) = engine.traffic(&settings)?;
    let peak_bytes = engine.peak_bytes()?;

    let audit = options.audit_placement.then(|| engine.audit()).transpose()?;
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
            tuples: tuples[node],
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
        shuffle,
        settings,
        presorted: outcome.presorted,
        choice: outcome.choice,
        pages: engine.page_kind(),
        simd: engine.simd.clone(),
        peak_bytes,
        placement: engine.placement,
        audit,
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
    let seed = options.data.seed;
    let preset = if options.paper {
        let defaults = default_settings(engine, options.fanout.or(Some(10_000)), seed);
        Settings { models: Models::Separate, sorter: Sorter::Bitonic, sample_percent: 1.0, ..defaults }
    } else {
        default_settings(engine, options.fanout, seed)
    };
    Settings {
        models: options.models.unwrap_or(preset.models),
        sorter: options.sorter.unwrap_or(preset.sorter),
        sample_percent: options.sample.unwrap_or(preset.sample_percent),
        shuffle: options.shuffle,
        transfer: options.transfer,
        learned: options.learned,
        ..preset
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
