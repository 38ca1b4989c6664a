//! The subcommands. Each returns what it prints.

mod compare;
mod install;
mod sweep;

use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ljcoord_datasets::sosd;
use ljcoord_experiments::BadUsage;
use ljcoord_kernels::Tuple;
use ljcoord_protocol::{Area, Order};
use ljcoord_shm::Topology;
use serde_json::{Value, json};

use crate::cli::{Command, Data, Machine, Misuse, Run};
use crate::engine::{Engine, Observers, seats};
use crate::inputs::{check_probes, deduplicated_if, generated, sizes};
use crate::plans::{ALGORITHMS, Algorithm};
use crate::session::Session;
use crate::study::measure::Measured;
use crate::{across, render, study, tables};

/// What a command has to say, for people and for programs.
#[derive(Default)]
pub struct Answer {
    pub text: String,
    pub json: Value,
    /// Whether standard output holds rows, so that this goes to standard error.
    pub aside: bool,
    /// A failure that does not keep the answer from being printed.
    pub failure: Option<String>,
}

impl From<(String, Value)> for Answer {
    fn from((text, json): (String, Value)) -> Self {
        Self { text, json, ..Self::default() }
    }
}

pub fn answer(machine: &Machine, command: Command) -> Result<Answer> {
    let said = match command {
        Command::Worker { parent } => return ljcoord_worker::serve(parent).map(|()| Answer::default()),
        Command::Run { algorithm, options } | Command::Lookup { algorithm, options } => {
            return run(machine, algorithm, &options);
        }
        Command::Experiments(command) => return experiments(machine, command),
        Command::Tables(command) => tables::execute(command)?,
        Command::Compare { names, options } => compare::compare(machine, &names, &options)?,
        Command::List => (
            ALGORITHMS.iter().map(|a| format!("{:<13}{:<7}{}\n", a.name, a.family, a.summary)).collect(),
            ALGORITHMS
                .iter()
                .map(|a| json!({"name": a.name, "family": a.family, "summary": a.summary}))
                .collect(),
        ),
        Command::Shuffle(options) => study::shuffle(machine, &options)?,
        Command::Doctor => {
            let findings = ljcoord_shm::health::examine(&Topology::discover()?)?;
            (findings.iter().map(render::finding).collect(), json!(findings))
        }
        Command::Topology { measure, save, bytes } => {
            let topology = Topology::discover()?;
            let seats = seats(machine, &topology)?;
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
        Command::Completions { shell } => install::completions(shell),
        Command::Man => install::man_page()?,
        Command::Memcpy(data) => {
            let seconds = memcpy_seconds(machine, &data)?;
            (format!("{seconds:.4} s\n"), json!({"seconds": seconds}))
        }
    };
    Ok(said.into())
}

fn run(machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<Answer> {
    across::check_join(machine, algorithm, options)?;
    check_probes(options)?;
    let report = if tables::wanted(options) {
        tables::run(machine, algorithm, options)?
    } else {
        let mut session = Session::new();
        let report = session.run(machine, algorithm, options)?;
        session.finish(options)?;
        report
    };
    Ok(Answer {
        aside: tables::takes_standard_output(options),
        ..(render::report(&report), json!(report)).into()
    })
}

fn experiments(machine: &Machine, command: ljcoord_experiments::Command) -> Result<Answer> {
    let outcome = ljcoord_experiments::execute(command, &mut sweep::Sweeper::new(machine.clone()))
        .map_err(|error| if error.is::<BadUsage>() { Misuse(format!("{error:#}")).into() } else { error })?;
    let failure =
        format!("{} points failed; the results and the report name the causes", outcome.failed_points);
    Ok(Answer {
        failure: (outcome.failed_points > 0).then_some(failure),
        ..(outcome.text, outcome.json).into()
    })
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

/// The median of five copies.
fn memcpy_seconds(machine: &Machine, data: &Data) -> Result<f64> {
    let mut engine = Engine::start(machine, Observers::default())?;
    engine.resize(sizes(data))?;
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
