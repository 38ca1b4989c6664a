//! `ljcoord load`, `relations` and `drop`: key columns that stay in memory between runs.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use indicatif::{DecimalBytes, HumanCount};
use ljcoord_shm::memory;
use ljcoord_shm::resident::Name;
use ljcoord_tables::{Stored, Table};
use serde_json::{Value, json};

use super::loading;
use super::options::Text;
use crate::commands::progress;
use crate::engine::admit;

#[derive(Subcommand)]
pub enum Command {
    /// Keep a table's keys in shared memory, for `--r shm:NAME` and `--s shm:NAME`
    Load {
        /// Parquet, Arrow, CSV, TSV or SOSD
        file: PathBuf,
        /// What later runs call it
        #[arg(long)]
        name: Name,
        /// Key columns, by name or position from 1 [default: the only column]
        #[arg(long, visible_alias = "key", value_name = "COLUMNS", value_delimiter = ',')]
        on: Vec<String>,
        #[command(flatten)]
        text: Text,
    },
    /// List the relations that `load` keeps
    Relations,
    /// Free a relation that `load` keeps
    Drop { name: Name },
}

/// The `NAME` of `shm:NAME`.
pub fn name_in(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("shm:")
}

pub fn table(name: &Name) -> Result<Table> {
    Stored::restore(format!("shm:{name}"), name.open()?)
}

pub fn execute(command: Command) -> Result<(String, Value)> {
    Ok(match command {
        Command::Load { file, name, on, text } => {
            let rows = load(&file, &name, &on, &text)?;
            let bytes = name.bytes()?;
            (
                format!("shm:{name} holds {} rows in {}\n", HumanCount(rows), DecimalBytes(bytes)),
                json!({"name": name.to_string(), "rows": rows, "bytes": bytes}),
            )
        }
        Command::Relations => {
            let (lines, values): (String, Vec<Value>) = Name::all()?.iter().filter_map(describe).unzip();
            let none = "no relations; `ljcoord load FILE --name NAME` keeps one\n";
            (if lines.is_empty() { none.into() } else { lines }, values.into())
        }
        Command::Drop { name } => {
            name.remove()?;
            (format!("dropped shm:{name}\n"), json!({"name": name.to_string()}))
        }
    })
}

/// None if the relation was dropped meanwhile.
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

fn load(file: &Path, name: &Name, on: &[String], text: &Text) -> Result<u64> {
    name.ensure_unused()?;
    let progress = progress("decoding");
    let notify = loading::notes(&progress);
    let opened = loading::open(file, text, 0, on, &notify)?;
    let keys = opened.key_columns(on)?;
    let (table, _) = opened.read(&keys, &[], memory::available().0, &notify)?;
    let (stored, mut length) = (Stored::new(&table, &keys)?, Length(0));
    stored.write(&mut length)?;
    admit("keeping the keys", length.0)?;
    name.create(table.rows() as u64, length.0 as u64, |out| stored.write(out))?;
    Ok(table.rows() as u64)
}

/// Counts the bytes written to it.
struct Length(usize);

impl Write for Length {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
