//! `ljcoord compare`: several joins on the same loaded data, ranked.

use anyhow::{Result, ensure};
use ljcoord_protocol::report::{Report, SCHEMA, Transport};
use serde_json::{Value, json};

use crate::cli::{Machine, Run};
use crate::plans::ALGORITHMS;
use crate::session::Session;
use crate::{across, inputs, tables};

/// `names` are algorithms or families; none means all.
pub fn compare(machine: &Machine, names: &[&str], options: &Run) -> Result<(String, Value)> {
    let mut algorithms: Vec<_> = ALGORITHMS
        .iter()
        .filter(|algorithm| {
            names.is_empty() || names.contains(&algorithm.name) || names.contains(&algorithm.family)
        })
        .collect();
    // A join that cannot run over this transport is left out, unless it was asked for by name.
    algorithms.retain(|algorithm| {
        machine.transport == Transport::Shm || !algorithm.needs_one_space() || names.contains(&algorithm.name)
    });
    algorithms.iter().try_for_each(|algorithm| across::check_join(machine, algorithm, options))?;
    inputs::check_probes(options)?;
    let mut session = Session::new();
    let table_rows = if tables::wanted(options) {
        Some(tables::load_for_counting(&mut session, machine, algorithms[0], options)?)
    } else {
        session.open(machine, algorithms[0], options)?;
        None
    };
    let mut reports = Vec::new();
    for algorithm in algorithms {
        // The others have to agree with the first, so one plain recomputation covers all.
        let options = Run { verify: options.verify && reports.is_empty(), ..options.clone() };
        reports.push(session.measure(algorithm, &options, None)?);
        let [first, last] = [&reports[0], &reports[reports.len() - 1]];
        ensure!(
            (first.matches, &first.checksum) == (last.matches, &last.checksum),
            "{} and {} gave different answers; please report this",
            first.algorithm,
            last.algorithm
        );
    }
    session.finish(options)?;
    for report in &mut reports {
        report.verified = options.verify;
        table_rows.inspect(|&rows| tables::count_all_rows(report, rows));
    }
    reports.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
    let results: Vec<Value> = reports.iter().map(without_shared_costs).collect();
    Ok((table(&reports), json!({"schema": SCHEMA, "results": results})))
}

/// An indexed join counts with the building of its index.
fn cost(report: &Report) -> f64 {
    report.seconds + report.index_seconds
}

/// The joins share their workers and scratch, so these figures belong to none of them.
pub fn without_shared_costs(report: &Report) -> Value {
    let mut value = json!(report);
    value
        .as_object_mut()
        .expect("a report is an object")
        .retain(|field, _| !["peak_bytes", "setup_seconds"].contains(&&**field));
    for node in value["nodes"].as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
        node.shift_remove("peak_bytes");
    }
    value
}

fn table(ranked: &[Report]) -> String {
    let best = &ranked[0];
    let emulated = if best.nodes.iter().any(|node| node.emulated) { " (emulated nodes)" } else { "" };
    let mut text = format!(
        "{} x {} rows{emulated}; all agree on {} matches\n{:<16}{:>10}{:>10}{:>12}{:>9}\n",
        best.r_rows, best.s_rows, best.matches, "join", "seconds", "of: index", "M tuples/s", "vs best"
    );
    for report in ranked {
        text += &format!(
            "{:<16}{:>10.4}{:>10.4}{:>12.1}{:>8.2}x{}\n",
            report.algorithm,
            cost(report),
            report.index_seconds,
            (report.r_rows + report.s_rows) as f64 / cost(report) / 1e6,
            cost(report) / cost(best),
            report.choice.map(|choice| format!("  picked {}", choice.algorithm)).unwrap_or_default()
        );
    }
    text
}
