//! `load`, `relations` and `drop`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use indicatif::{DecimalBytes, HumanCount};
use ljcoord_cli::Answer;
use ljcoord_cli::args::{FlagSet, Flags};
use ljcoord_engine::events::Events;
use ljcoord_engine::job::Admission;
use ljcoord_engine::settings::Declaration;
use ljcoord_kernels::Side;
use ljcoord_shm::resident::Name;
use ljcoord_table_joins::{dialect, resident, settings};
use serde_json::{Value, json};

#[derive(Subcommand)]
pub enum ResidentCommand {
    /// Keep a table's keys in shared memory, for `--r shm:NAME` and `--s shm:NAME`
    Load {
        /// Parquet, Arrow, CSV, TSV, JSON Lines or SOSD
        file: PathBuf,
        /// What later runs call it
        #[arg(long)]
        name: Name,
        /// Key columns, by name or position from 1 [default: the only column]
        #[arg(long, visible_alias = "key", value_name = "COLUMNS", value_delimiter = ',')]
        on: Vec<String>,
        #[command(flatten)]
        text: Flags<OfText>,
    },
    /// List the relations that `load` keeps
    Relations,
    /// Free a relation that `load` keeps
    Drop { name: Name },
}

pub struct OfText;

impl FlagSet for OfText {
    fn declarations() -> Vec<Declaration> {
        settings::of_text()
    }
}

pub fn answer(command: ResidentCommand, admission: Admission, events: &Events) -> Result<Answer> {
    Ok(match command {
        ResidentCommand::Load { file, name, on, text } => {
            text.given.check()?;
            let rows = resident::keep(&file, &name, &on, &dialect(&text.given, Side::R)?, admission, events)?;
            let bytes = name.bytes()?;
            Answer::new(
                format!("shm:{name} holds {} rows in {}\n", HumanCount(rows), DecimalBytes(bytes)),
                json!({"name": name.to_string(), "rows": rows, "bytes": bytes}),
            )
        }
        ResidentCommand::Relations => {
            let (lines, values): (String, Vec<Value>) = Name::all()?.iter().filter_map(describe).unzip();
            let none = "no relations; `ljcoord load FILE --name NAME` keeps one\n";
            Answer::new(if lines.is_empty() { none.into() } else { lines }, values.into())
        }
        ResidentCommand::Drop { name } => {
            name.remove()?;
            Answer::new(format!("dropped shm:{name}\n"), json!({"name": name.to_string()}))
        }
    })
}

/// A relation's line and its JSON, unless it was dropped meanwhile.
fn describe(name: &Name) -> Option<(String, Value)> {
    let bytes = name.bytes().ok()?;
    let mut value = json!({"name": name.to_string(), "bytes": bytes});
    let state = match name.open() {
        Ok(resident) => {
            value["rows"] = json!(resident.rows());
            format!("{} rows", HumanCount(resident.rows()))
        }
        Err(error) => {
            value["error"] = json!(format!("{error:#}"));
            format!("{error:#}")
        }
    };
    Some((format!("{name:<20} {:>10}  {state}\n", DecimalBytes(bytes).to_string()), value))
}
