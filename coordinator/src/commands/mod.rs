//! The subcommands. Each returns what it prints.

mod compare;
mod run;

use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ljcoord_datasets::{Dataset, Generator, Side, Source, sosd};
use ljcoord_kernels::Tuple;
use ljcoord_protocol::{Area, Order};
use ljcoord_shm::Topology;
use serde_json::json;

use crate::cli::{Cli, Command, Data, Machine};
use crate::engine::{Engine, admit, seats};
use crate::plans::ALGORITHMS;
use crate::render;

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
        Command::Topology => {
            let topology = Topology::discover()?;
            let seats = seats(&machine, &topology)?;
            let mut value = json!(topology);
            value["workers"] = json!(seats);
            (render::topology(&topology, &seats), value)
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
fn progress(message: &'static str) -> ProgressBar {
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

fn generated(dataset: Dataset, side: Side, data: &Data) -> Source {
    let &Data { seed, sigma, theta, duplicates, .. } = data;
    Source::Generated(Generator { dataset, side, sizes: sizes(data), seed, sigma, theta, duplicates })
}

fn deduplicated_if(wanted: bool, source: Source) -> Result<Source> {
    if !wanted {
        return Ok(source);
    }
    admit("removing duplicates", source.rows().saturating_mul(24))?;
    source.deduplicated()
}

/// The median of five copies.
fn memcpy_seconds(machine: &Machine, data: &Data) -> Result<f64> {
    let mut engine = Engine::start(machine, sizes(data))?;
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
