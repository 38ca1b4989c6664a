//! What the experiments run their command lines on.

use anyhow::{Result, bail};
use ljcoord_experiments::{Context, Forecast, Runner};
use ljcoord_protocol::report::Transport;
use serde_json::Value;

use super::compare::without_shared_costs;
use crate::cli::{self, Cli, Command, Machine, Misuse, Run};
use crate::engine::{Engine, ranks};
use crate::plans::{Algorithm, Footprint};
use crate::session::Session;
use crate::{across, inputs, settings, tables, verify};

pub struct Sweeper {
    machine: Machine,
    session: Session,
}

impl Sweeper {
    pub fn new(machine: Machine) -> Self {
        Self { machine, session: Session::silent() }
    }

    fn parse(&self, words: &[String]) -> Result<Cli> {
        let given = |flag: &str| words.iter().any(|word| word.split('=').next() == Some(flag));
        let own = self.machine.words();
        let kept = own.chunks(2).filter(|flag| !given(&flag[0])).flatten();
        let cli = cli::parse_words(kept.chain(words).cloned())?;
        if cli.machine.transport != self.machine.transport {
            bail!(Misuse("a sweep cannot change --transport; give it to the command itself".into()));
        }
        Ok(cli)
    }
}

/// The memory of a join: its areas, and what the coordinator holds besides.
fn join_bytes(machine: &Machine, algorithm: &Algorithm, options: &Run, rows: [usize; 2]) -> Result<u64> {
    across::check_join(machine, algorithm, options)?;

    let outline = Engine::outline(machine, rows)?;
    let Footprint { areas, index } = algorithm.footprint(&outline, &settings::of(options, &outline));
    let besides = if options.verify {
        verify::BYTES_PER_ROW
    } else if inputs::made_whole(options) {
        32
    } else {
        0
    };
    Ok((areas / 32 * 33 + index + besides * rows[0].max(rows[1])) as u64)
}

impl Runner for Sweeper {
    fn check(&self, words: &[String]) -> Result<Forecast> {
        let Cli { machine, command, .. } = self.parse(words)?;
        let bytes = match &command {
            Command::Run { options, .. } | Command::Lookup { options, .. } if tables::wanted(options) => {
                bail!(Misuse("a sweep joins generated data and SOSD files, not tables".into()))
            }
            Command::Run { algorithm, options } | Command::Lookup { algorithm, options } => {
                join_bytes(&machine, algorithm, options, inputs::most_rows(options)?)
            }
            Command::Shuffle(study) => across::check_study(&machine, study)
                .and_then(|()| Engine::outline(&machine, [0; 2]))
                .map(|_| 50 * inputs::sizes(&study.data).iter().sum::<usize>() as u64),
            Command::List | Command::Topology { .. } => Ok(0),
            _ => bail!(Misuse("a sweep runs `run`, `lookup` and `shuffle`".into())),
        };
        Ok(Forecast {
            refusal: bytes.as_ref().err().map(|error| format!("{error:#}")),
            bytes: bytes.unwrap_or(0),
        })
    }

    fn run(&mut self, words: &[String]) -> Result<Value> {
        let Cli { machine, command, .. } = self.parse(words)?;
        if let Command::Run { algorithm, options } | Command::Lookup { algorithm, options } = &command {
            let report = self
                .session
                .run(&machine, algorithm, options)
                .inspect_err(|_| self.session = Session::silent())?;
            self.session.finish(options)?;
            return Ok(without_shared_costs(&report));
        }
        if let Command::Shuffle(study) = &command {
            // The study has workers of its own, which need the memory.
            self.session = Session::silent();
            return Ok(crate::study::shuffle(&machine, study)?.1);
        }
        Ok(super::answer(&machine, command)?.json)
    }

    fn context(&self) -> Context {
        let hosts: std::collections::BTreeMap<_, _> =
            ranks(&self.machine).iter().map(|rank| (&rank.host, rank.available_bytes)).collect();
        Context {
            machine_words: self.machine.words(),
            version: env!("CARGO_PKG_VERSION").into(),
            available_bytes: match self.machine.transport {
                Transport::Shm => ljcoord_shm::memory::available().0,
                Transport::Mpi => hosts.values().sum(),
            },
        }
    }
}
