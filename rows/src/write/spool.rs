//! Groups that belong after others which are not written yet. Beyond a few, they wait in a nameless file.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{Context, Result};
use ljcoord_datasets::{SyncPolicy, folder_of};
use ljcoord_tables::GroupInfo;

use super::sink::{Append, Destination, Sink, block_size_signal};

pub(crate) struct Spool {
    folder: PathBuf,
    most_in_memory: usize,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    /// The first groups.
    in_memory: Vec<(Vec<u8>, GroupInfo)>,
    bytes_in_memory: usize,
    /// The later ones, each with its length in the file.
    in_file: Vec<(usize, GroupInfo)>,
    file: Option<File>,
}

impl Spool {
    pub fn beside(destination: &Destination, most_in_memory: usize) -> Self {
        let folder = match destination {
            Destination::File(path) => folder_of(path).into(),
            Destination::Stream(_) | Destination::Caller(_) => std::env::temp_dir(),
        };
        Self { folder, most_in_memory, waiting: Mutex::default() }
    }

    fn cannot_keep(&self) -> String {
        format!("cannot write the rows that come last to {}", self.folder.display())
    }

    /// Appends all groups to `sink`, in their order.
    pub fn drain(&self, sink: &Sink) -> Result<()> {
        let waiting = std::mem::take(&mut *self.waiting.lock().expect("a panic ends the process"));
        waiting.in_memory.into_iter().try_for_each(|(bytes, group)| sink.append(&bytes, group))?;
        let Some(file) = waiting.file else { return Ok(()) };
        // Where a write was lost, reading would give zeros and no error.
        SyncPolicy::Auto.confirm(&file).with_context(|| self.cannot_keep())?;
        let mut buffer = Vec::new();
        let mut offset = 0;
        for (length, group) in waiting.in_file {
            buffer.resize(length, 0);
            file.read_exact_at(&mut buffer, offset).with_context(|| self.cannot_keep())?;
            offset += length as u64;
            sink.append(&buffer, group)?;
        }
        Ok(())
    }
}

impl Append for Spool {
    fn append(&self, bytes: &[u8], group: GroupInfo) -> Result<()> {
        let waiting = &mut *self.waiting.lock().expect("a panic ends the process");
        if waiting.file.is_none() && waiting.bytes_in_memory + bytes.len() <= self.most_in_memory {
            waiting.bytes_in_memory += bytes.len();
            waiting.in_memory.push((bytes.to_vec(), group));
            return Ok(());
        }
        block_size_signal()?;
        let file = waiting.file.take().map_or_else(|| tempfile::tempfile_in(&self.folder), Ok);
        let written = file.and_then(|file| waiting.file.insert(file).write_all(bytes));
        written.with_context(|| self.cannot_keep())?;
        waiting.in_file.push((bytes.len(), group));
        Ok(())
    }
}
