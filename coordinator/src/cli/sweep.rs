//! `experiment` and `report`. A sweep's points are command lines, so they are run from this layer.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use ljcoord_cli::Answer;
use ljcoord_cli::args::{Cli, Command};
use ljcoord_cli::commands::{self, without_shared_costs};
use ljcoord_engine::cluster::ranks;
use ljcoord_engine::events::{Event, Events};
use ljcoord_engine::job::{Admission, BUILD, Job, Machine};
use ljcoord_engine::session::{Session, memory_needed, sources};
use ljcoord_engine::settings::Given;
use ljcoord_engine::study::ShuffleStudy;
use ljcoord_errors::Error;
use ljcoord_experiments::{Context, Forecast, Runner, redraw, run_sweeps};
use ljcoord_joins::Join;
use ljcoord_protocol::report::{Transport, Workload};
use ljcoord_table_joins::TableJob;
use serde_json::Value;

use super::sweep_args::ExperimentCommand;
use super::{Whole, sweep_flags, sweep_progress};

pub fn answer(machine: &Machine, command: ExperimentCommand, events: &Events) -> Result<Answer> {
    let outcome = match command {
        ExperimentCommand::Experiment(options) => {
            let mut sweeper = Sweeper::new(machine.clone(), events.clone());
            run_sweeps(&options.request(), &mut sweeper, &mut sweep_progress::receiver())?
        }
        ExperimentCommand::Report(options) => redraw(&options.folders, options.out.as_deref())?,
    };
    let failed = outcome.failed_points;
    let failure = format!("{failed} points failed; the results and the report name the causes");
    Ok(Answer { failure: (failed > 0).then_some(failure), ..Answer::new(outcome.text, outcome.json) })
}

/// What a sweep may run.
enum Point {
    Join(Box<Job>),
    Shuffle(Box<ShuffleStudy>),
    /// A question about the program or the machine.
    Query(Box<Command<Whole>>),
}

impl Point {
    fn join(join: &'static Join, workload: Workload, given: &Given) -> Result<Self> {
        let job = Job::new(join, workload, given)?;
        ensure!(
            matches!(TableJob::new(&job, given), Ok(None)),
            Error::usage("a sweep joins generated data and SOSD files, not tables")
        );
        Ok(Self::Join(job.into()))
    }
}

struct Sweeper {
    /// The user's own machine flags, which a point's may override.
    machine: Machine,
    session: Session,
    events: Events,
}

impl Sweeper {
    fn new(machine: Machine, shown: Events) -> Self {
        // The sweep has a progress bar of its own.
        let events = Events::new(move |event| {
            if !matches!(event, Event::Activity(_)) {
                shown.send(event);
            }
        });
        Self { machine, session: Session::new(events.clone()), events }
    }

    fn parse(&self, words: &[String]) -> Result<(Machine, Point)> {
        let is_given = |flag: &str| words.iter().any(|word| word.split('=').next() == Some(flag));
        let own = self.machine.words();
        let kept = own.chunks(2).filter(|flag| !is_given(&flag[0])).flatten();
        let cli = Cli::<Whole>::try_parse_from(
            std::iter::once("ljcoord").chain(kept.chain(words).map(String::as_str)),
        )
        .map_err(|error| Error::usage(one_line(&error)))?;
        let machine = Machine { admission: self.machine.admission, ..Machine::new(&cli.machine.given)? };
        ensure!(
            machine.transport == self.machine.transport,
            Error::usage("a sweep cannot change --transport; give it to the command itself")
        );
        let point = match cli.command {
            Command::Run { algorithm, options } => Point::join(algorithm, Workload::Join, &options.given)?,
            Command::Lookup { algorithm, options } => {
                Point::join(algorithm, Workload::Lookup, &options.given)?
            }
            Command::Shuffle(options) => Point::Shuffle(options.study::<Whole>()?.into()),
            query @ (Command::List | Command::Topology { .. } | Command::Doctor) => {
                Point::Query(query.into())
            }
            _ => bail!(Error::usage("a sweep runs `run`, `lookup` and `shuffle`")),
        };
        Ok((machine, point))
    }
}

/// The cause in clap's error, without the usage and the pointer to `--help` that follow it.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let cause: Vec<_> =
        lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more")).collect();
    cause.join(" ").trim_start_matches("error: ").into()
}

fn study_bytes(machine: &Machine, study: &ShuffleStudy) -> Result<usize> {
    study.check(machine)?;
    memory_needed(machine, &study.job)
}

/// A job whose files cannot be read is refused for that, and so has no rows.
fn rows_of(job: &Job) -> [u64; 2] {
    sources::for_workers(job).map_or([0; 2], |inputs| [inputs.r.rows() as u64, inputs.s.rows() as u64])
}

impl Runner for Sweeper {
    fn check(&self, words: &[String]) -> Result<Forecast> {
        let (machine, point) = self.parse(words)?;
        let bytes = match &point {
            Point::Join(job) => memory_needed(&machine, job),
            Point::Shuffle(study) => study_bytes(&machine, study),
            Point::Query(_) => Ok(0),
        };
        let job = if let Point::Join(job) = &point { Some(&**job) } else { None };
        let rows = match &point {
            Point::Join(job) => rows_of(job),
            Point::Shuffle(study) => rows_of(&study.job),
            Point::Query(_) => [0; 2],
        };
        Ok(Forecast {
            rows,
            tuning_flags: sweep_flags::tuning_flags(job),
            refusal: bytes.as_ref().err().map(|error| format!("{error:#}")),
            bytes: bytes.unwrap_or(0) as u64,
        })
    }

    fn run(&mut self, words: &[String]) -> Result<Value> {
        let (machine, point) = self.parse(words)?;
        match point {
            Point::Join(job) => Ok(without_shared_costs(&self.session.run(&machine, &job)?)),
            Point::Shuffle(study) => {
                // The study has workers of its own, which need the memory.
                self.session.stop();
                Ok(commands::shuffle(&machine, &study, &self.events)?.json)
            }
            Point::Query(command) => {
                // A measurement of the bandwidths needs the memory too.
                self.session.stop();
                Ok(commands::answer(&machine, *command, &self.events)?.json)
            }
        }
    }

    fn context(&self) -> Context {
        let hosts: BTreeMap<_, _> =
            ranks(&self.machine).iter().map(|rank| (&rank.host, rank.available_bytes)).collect();
        Context {
            machine_words: self.machine.words(),
            machine_flags: sweep_flags::machine_flags(),
            version: BUILD.version.into(),
            commit: BUILD.commit.into(),
            available_bytes: match self.machine.transport {
                _ if self.machine.admission == Admission::Off => u64::MAX,
                Transport::Shm => ljcoord_shm::memory::available_with_pool(),
                Transport::Mpi => hosts.values().sum(),
            },
        }
    }
}
