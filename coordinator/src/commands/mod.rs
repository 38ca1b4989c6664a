//! The subcommands. Each returns what it prints.

mod compare;
mod run;

use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ljcoord_datasets::{Dataset, Generator, Side, Source, sosd};
use ljcoord_kernels::Tuple;
use ljcoord_protocol::report::{Learned, Models, Settings};
use ljcoord_protocol::{Area, Order, Shuffle, Sorter, Transfer};
use ljcoord_shm::Topology;
use serde_json::json;

use crate::cli::{Cli, Command, Data, Machine};
use crate::engine::{Engine, admit, seats};
use crate::plans::ALGORITHMS;
use crate::study::measure::Measured;
use crate::{render, study};

pub fn execute(Cli { machine, json, command }: Cli) -> Result<String> {
    let (text, value) = match command {
        Command::Worker { parent } => return ljcoord_worker::serve(parent).map(|()| String::new()),
        Command::Run { algorithm, options } => {
            let report = run::run(&machine, algorithm, &options)?;
            (render::report(&report), json!(report))
        }
        Command::Compare { names, options } => compare::compare(&machine, &names, &options)?,
        Command::List => (
            ALGORITHMS.iter().map(|a| format!("{:<8}{:<8}{}\n", a.name, a.family, a.summary)).collect(),
            ALGORITHMS
                .iter()
                .map(|a| json!({"name": a.name, "family": a.family, "summary": a.summary}))
                .collect(),
        ),
        Command::Shuffle(options) => study::shuffle(&machine, &options)?,
        Command::Doctor => {
            let findings = ljcoord_shm::health::examine(&Topology::discover()?)?;
            (findings.iter().map(render::finding).collect(), json!(findings))
        }
        Command::Topology { measure, save, bytes } => {
            let topology = Topology::discover()?;
            let seats = seats(&machine, &topology)?;
            let mut value = json!(topology);
            value["workers"] = json!(seats);
            let mut text = render::topology(&topology, &seats);
            if measure {
                let _progress = progress("measuring");
                let measured = Measured::take(&topology, machine.pages, bytes)?;
                save.map(|path| measured.save(&path)).transpose()?;
                text += &measured.text();
                value["measured"] = json!(measured);
            }
            (text, value)
        }
        Command::Gen { dataset, output, side, data } => {
            let _progress = progress("generating");
            let source = deduplicated_if(data.dedup, generated(dataset, side, &data))?;
            sosd::write(&source, &output)?;
            (
                format!("wrote {} keys to {}\n", source.rows(), output.display()),
                json!({"rows": source.rows()}),
            )
        }
        Command::Memcpy(data) => {
            let seconds = memcpy_seconds(&machine, &data)?;
            (format!("{seconds:.4} s\n"), json!({"seconds": seconds}))
        }
    };
    Ok(if json { format!("{value}\n") } else { text })
}

/// A spinner on standard error, if that is a terminal. It clears itself when dropped.
pub fn progress(message: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})").expect("a valid template");
    let spinner = ProgressBar::new_spinner()
        .with_style(style)
        .with_message(message)
        .with_finish(ProgressFinish::AndClear);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(Duration::from_millis(200));
    }
    spinner
}

fn sizes(data: &Data) -> [usize; 2] {
    [data.r_size, data.s_size].map(|size| size.unwrap_or(data.size))
}

pub fn generated(dataset: Dataset, side: Side, data: &Data) -> Source {
    let &Data { seed, sigma, theta, duplicates, .. } = data;
    Source::Generated(Generator { dataset, side, sizes: sizes(data), seed, sigma, theta, duplicates })
}

pub fn deduplicated_if(wanted: bool, source: Source) -> Result<Source> {
    if !wanted {
        return Ok(source);
    }
    admit("removing duplicates", source.rows().saturating_mul(24))?;
    source.deduplicated()
}

pub fn default_settings(engine: &Engine, fanout: Option<u32>, seed: u64) -> Settings {
    /// Enough sampled keys that few partitions get half as much again as their share.
    const KEYS_PER_PARTITION: f64 = 32.0;
    let ([r, s], l2) = (engine.geometry.rows, engine.topology.l2_bytes as usize);
    // A partition should fill half of the L2 cache, unless the write-combining buffers then outgrow it.
    // The floor has a cap, or samples, models and histograms would grow with the square of the workers.
    let fanout = fanout.unwrap_or(
        (r.max(s) * 32 / l2).min(l2 / 128).max((32 * engine.geometry.all_threads()).min(1024)) as u32,
    );
    let sample_percent = (100.0 * KEYS_PER_PARTITION * f64::from(fanout) / (r + s) as f64).min(1.0);
    Settings {
        models: Models::Shared,
        sorter: Sorter::Model,
        fanout,
        sample_percent,
        shuffle: Shuffle::Ring,
        transfer: Transfer::Pull,
        learned: Learned::Both,
        seed,
    }
}

/// The median of five copies.
fn memcpy_seconds(machine: &Machine, data: &Data) -> Result<f64> {
    let mut engine = Engine::start(machine, sizes(data), false)?;
    let (geometry, mut needs) = (&engine.geometry, engine.input_needs());
    needs.push(
        engine.need::<Tuple>(Area::Scratch, |node| geometry.threads[node] * geometry.scratch_tuples(1)),
    );
    engine.reserve(needs)?;
    let copy = |_| Ok(engine.timed(|engine| engine.stage("copy", |_| Order::Copy))?.1[0].seconds);
    let mut seconds = (0..5).map(copy).collect::<Result<Vec<f64>>>()?;
    seconds.sort_by(f64::total_cmp);
    Ok(seconds[2])
}
