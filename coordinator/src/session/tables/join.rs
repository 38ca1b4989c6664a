//! A join of tables: the engine's pairs become the rows of the wanted kind of join.

use std::io::Write;
use std::time::Instant;

use anyhow::Result;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;
use ljcoord_protocol::report::{Report, Stage};
use ljcoord_shm::clock;
use ljcoord_shm::memory::private_peak;
use ljcoord_tables::{Format, Kind, Rows, Table, Writer};

use super::destination;
use super::loading::{self, Loaded};
use crate::events::Event;
use crate::job::tables::TableOptions;
use crate::job::{Job, Machine};
use crate::session::{Listing, Session};

pub fn run(session: &mut Session, machine: &Machine, job: &Job, options: &TableOptions) -> Result<Report> {
    let Some(output) = &options.output else {
        let loaded = loading::load(session, machine, job, options)?;
        return join(session, job, options.kind, loaded, None);
    };
    job.check_can_list(machine)?;
    if !output.is_standard_output() {
        destination::check(&output.path, job)?;
    }
    let format = output.format()?;
    let loaded = loading::load(session, machine, job, options)?;
    if output.is_standard_output() {
        session.events.send(Event::RowsFollow);
        destination::to_standard_output(|out| join(session, job, options.kind, loaded, Some((format, out))))
    } else {
        destination::to_file(&output.path, |out| {
            join(session, job, options.kind, loaded, Some((format, out)))
        })
    }
}

fn join(
    session: &mut Session,
    job: &Job,
    kind: Kind,
    Loaded { tables, selection, lookup_keys, key_is_number, later_load_seconds }: Loaded,
    output: Option<(Format, &mut (dyn Write + Send))>,
) -> Result<Report> {
    let preparing = Stopwatch::start();
    let sizes = tables.as_ref().map(Table::rows);
    let writer =
        selection.zip(output).map(|(selection, (format, out))| Writer::new(tables, selection, format, out));
    let mut writer = writer.transpose()?;
    let mut rows = Rows::new(kind, sizes);
    let preparation = preparing.stage();

    let only_counts = kind == Kind::Inner && writer.is_none();
    let mut write = |rows: &[Pair]| writer.as_mut().map_or(Ok(()), |writer| writer.write(rows));
    let mut deliver = |pairs: &[Pair]| {
        rows.mark(pairs);
        if kind.has_pairs() { write(pairs) } else { Ok(()) }
    };
    let order = if kind == Kind::Inner && key_is_number { PairOrder::ByKey } else { PairOrder::Any };
    let needs_pairs = !only_counts && lookup_keys.is_none();
    let mut report = session.measure(job, needs_pairs.then_some(Listing { order, deliver: &mut deliver }))?;

    let finishing = Stopwatch::start();
    let peak_before = private_peak();
    lookup_keys.inspect(|keys| rows.mark_by_lookup(keys));
    report.output_rows = rows.finish(write)? + if kind.has_pairs() { report.matches } else { 0 };
    writer.map(Writer::finish).transpose()?;
    if !only_counts {
        add_stage(&mut report, preparation.plus(finishing.stage()));
        report.peak_bytes += private_peak().saturating_sub(peak_before);
    }
    report.load_seconds += later_load_seconds;
    report.count_rows(sizes);
    Ok(report)
}

/// Times the coordinator's work on the rows before and after the join.
struct Stopwatch {
    started: Instant,
    cpu_before: f64,
}

impl Stopwatch {
    fn start() -> Self {
        Self { started: Instant::now(), cpu_before: clock::process_seconds() }
    }

    fn stage(&self) -> Stage {
        let cpu_seconds = clock::process_seconds() - self.cpu_before;
        Stage {
            name: "finish",
            seconds: self.started.elapsed().as_secs_f64(),
            cpu_seconds,
            serial_seconds: cpu_seconds,
        }
    }
}

fn add_stage(report: &mut Report, stage: Stage) {
    report.stages.push(stage);
    report.seconds += stage.seconds;
    report.seconds_all.iter_mut().for_each(|repeat| *repeat += stage.seconds);
}
