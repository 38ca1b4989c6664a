//! `load`, `relations` and `drop`.

use anyhow::Result;
use indicatif::{DecimalBytes, HumanCount};
use ljcoord_kernels::Side;
use ljcoord_shm::resident::Name;
use serde_json::{Value, json};

use super::Answer;
use crate::cli::args::tables::ResidentCommand;
use crate::events::Events;
use crate::job::Admission;
use crate::session::tables::resident;

pub fn answer(command: ResidentCommand, admission: Admission, events: &Events) -> Result<Answer> {
    Ok(match command {
        ResidentCommand::Load { file, name, on, text } => {
            let rows = resident::keep(&file, &name, &on, &text.dialect(Side::R)?, admission, events)?;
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
