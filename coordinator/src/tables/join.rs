//! `ljcoord run` on tables: the engine's pairs become the rows of the wanted kind of join.

use std::io::Write;
use std::time::Instant;

use anyhow::{Result, ensure};
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::report::{Report, Stage};
use ljcoord_shm::memory::private_peak;
use ljcoord_tables::{Format, Kind, Rows, Table, Writer};

use super::destination;
use super::loading::{self, Loaded};
use crate::cli::{Machine, Misuse, Run};
use crate::plans::Algorithm;
use crate::session::{Listing, Session};

pub fn run(machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<Report> {
    let flags = &options.tables;
    let mut output = None;
    if let Some(path) = &flags.output {
        ensure!(
            options.repeat == 1,
            Misuse("rows are written once; leave out --repeat, or count without writing".into())
        );
        destination::check(path, options)?;
        output = Some((path, Format::of(path, flags.compression, flags.escape_formulas)?));
    }
    let mut session = Session::new();
    let loaded = loading::load(&mut session, machine, algorithm, options)?;
    let report = match output {
        None => join(&mut session, algorithm, options, loaded, None)?,
        Some((path, format)) => {
            if destination::is_standard_output(path) {
                session.progress.finish_and_clear();
            }
            destination::write(path, |out| {
                join(&mut session, algorithm, options, loaded, Some((format, out)))
            })?
        }
    };
    session.finish(options)?;
    Ok(report)
}

fn join(
    session: &mut Session,
    algorithm: &Algorithm,
    options: &Run,
    Loaded { tables, selection, keys, key_is_number, further_seconds }: Loaded,
    output: Option<(Format, &mut (dyn Write + Send))>,
) -> Result<Report> {
    let (kind, sizes, preparing) =
        (options.tables.kind(), tables.each_ref().map(Table::rows), Instant::now());
    let writer =
        selection.zip(output).map(|(selection, (format, out))| Writer::new(tables, selection, format, out));
    let (mut writer, mut rows) = (writer.transpose()?, Rows::new(kind, sizes));
    let (prepared, writes) = (preparing.elapsed(), writer.is_some());
    let mut write = |rows: &[Pair]| writer.as_mut().map_or(Ok(()), |writer| writer.write(rows));

    let only_counts = kind == Kind::Inner && !writes;
    let mut deliver = |pairs: &[Pair]| {
        rows.mark(pairs);
        if kind.has_pairs() { write(pairs) } else { Ok(()) }
    };
    let listing = Listing { ordered: kind == Kind::Inner && key_is_number, deliver: &mut deliver };
    let mut report =
        session.measure(algorithm, options, (!only_counts && keys.is_none()).then_some(listing))?;

    let (finishing, peak) = (Instant::now(), private_peak());
    keys.inspect(|keys| rows.mark_by_lookup(keys));
    report.output_rows = rows.finish(write)? + if kind.has_pairs() { report.matches } else { 0 };
    writer.map(Writer::finish).transpose()?;
    if !only_counts {
        let seconds = (prepared + finishing.elapsed()).as_secs_f64();
        report.stages.push(Stage { name: "finish", seconds });
        report.seconds += seconds;
        report.seconds_all.iter_mut().for_each(|repeat| *repeat += seconds);
        report.peak_bytes += private_peak().saturating_sub(peak);
    }

    report.load_seconds += further_seconds;
    super::count_all_rows(&mut report, sizes);
    Ok(report)
}
