//! Writing the rows of two whole tables from one process, on the global rayon pool.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};

use anyhow::{Context, Result};
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use nix::sys::signal::{SigSet, Signal};

use super::output::GROUP_ROWS;
use super::{Format, GroupInfo, Output, Selection, Source};
use crate::Table;

type Groups = Vec<(Vec<u8>, GroupInfo)>;

/// Writes rows that are given as pairs of row numbers. It waits for tasks of the global rayon pool, so it
/// must not be called from a thread of that pool.
pub struct Writer<'a> {
    output: Arc<Output>,
    sources: Arc<PerSide<Source>>,
    out: &'a mut (dyn Write + Send),
    written: u64,
    groups: Vec<(u64, GroupInfo)>,
    /// The rows that no task has yet.
    rows: Vec<Pair>,
    /// Where the groups of the tasks that are under way will arrive, oldest first.
    running: VecDeque<Receiver<Result<Groups>>>,
}

fn encode(output: &Output, sources: PerSide<&Source>, rows: &[Pair]) -> Result<Groups> {
    let mut groups = Vec::new();
    let mut keep = |bytes: &[u8], info| {
        groups.push((bytes.to_vec(), info));
        Ok(())
    };
    let mut writer = output.writer();
    writer.write(sources, rows, &mut keep)?;
    writer.flush(&mut keep)?;
    Ok(groups)
}

impl<'a> Writer<'a> {
    pub fn new(
        tables: PerSide<Table>,
        selection: Selection,
        format: Format,
        out: &'a mut (dyn Write + Send),
    ) -> Result<Self> {
        let headings = tables.as_ref().map(Table::heading);
        let output = Arc::new(Output::new(headings.as_ref(), &selection, format)?);
        let sources = Arc::new(PerSide::from_fn(|side| Source::new(&headings[side], tables[side].chunks())));
        let header = output.header();
        let running = VecDeque::new();
        let mut writer =
            Self { output, sources, out, written: 0, groups: Vec::new(), rows: Vec::new(), running };
        writer.append(&header)?;
        Ok(writer)
    }

    /// What the format loses.
    pub fn notes(&self) -> Vec<String> {
        self.output.notes()
    }

    /// Blocks while the encoders are behind.
    pub fn write(&mut self, mut rows: &[Pair]) -> Result<()> {
        while !rows.is_empty() {
            let (taken, rest) = rows.split_at(rows.len().min(GROUP_ROWS - self.rows.len()));
            self.rows.extend_from_slice(taken);
            rows = rest;
            if self.rows.len() == GROUP_ROWS {
                self.submit();
                self.wait(rayon::current_num_threads() + 1)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.submit();
        self.wait(0)?;
        let footer = self.output.footer(std::mem::take(&mut self.groups))?;
        self.append(&footer)?;
        Ok(self.out.flush()?)
    }

    fn submit(&mut self) {
        let (done, result) = sync_channel(1);
        let output = self.output.clone();
        let sources = self.sources.clone();
        let rows = std::mem::take(&mut self.rows);
        // Nobody listens once an earlier group has failed.
        rayon::spawn_fifo(move || drop(done.send(encode(&output, (*sources).as_ref(), &rows))));
        self.running.push_back(result);
    }

    /// Appends the groups of the oldest tasks, until at most `tasks` are under way.
    fn wait(&mut self, tasks: usize) -> Result<()> {
        while self.running.len() > tasks {
            let oldest = self.running.pop_front().expect("a running task");
            for (bytes, info) in oldest.recv().context("an encoder ended early")?? {
                self.groups.push((self.written, info));
                self.append(&bytes)?;
            }
        }
        Ok(())
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        // Past `ulimit -f`, the write then fails instead of ending the process.
        SigSet::from(Signal::SIGXFSZ).thread_block()?;
        self.written += bytes.len() as u64;
        Ok(self.out.write_all(bytes)?)
    }
}
