//! Key columns that stay in memory between runs.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use ljcoord_engine::cluster::admission::admit;
use ljcoord_engine::events::Events;
use ljcoord_engine::job::Admission;
use ljcoord_shm::resident::Name;
use ljcoord_tables::{Dialect, Opened, Stored};

/// Keeps the columns `keys` of a table under `name`, and returns its rows.
pub fn keep(
    file: &Path,
    name: &Name,
    keys: &[String],
    dialect: &Dialect,
    admission: Admission,
    events: &Events,
) -> Result<u64> {
    name.ensure_unused()?;
    events.activity("decoding");
    let notify = |note| events.note(note);
    let opened = Opened::open(file, dialect, keys, &notify)?;
    let columns = opened.keys_to_load(keys, &notify)?;
    let stored = Stored::read(&opened, &columns, admission.available().0, &notify)?;
    let mut length = Length(0);
    stored.write(&mut length)?;
    admit(admission, "keeping the keys", length.0)?;
    name.create(stored.rows(), length.0 as u64, |out| stored.write(out))?;
    Ok(stored.rows())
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
