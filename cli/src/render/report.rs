//! The report of one join, and the ranking of several.

use std::collections::BTreeMap;

use indicatif::{DecimalBytes, HumanCount};
use ljcoord_kernels::Side;
use ljcoord_kernels::Tuple;
use ljcoord_protocol::report::{Audit, Counted, FanoutUnit, Report, ResultKind, Transport, Workload};
use serde::Serialize;

use super::cpu_list;
use ljcoord_engine::session::cost;

/// More nodes than this are summed up, so that the report fits one screen.
const MOST_NODES: usize = 6;

fn bar(fraction: f64) -> String {
    format!("{:5.1}% {}", 100.0 * fraction, "█".repeat((30.0 * fraction).round() as usize))
}

fn count(number: usize) -> HumanCount {
    HumanCount(number as u64)
}

/// The name that a value has in the JSON report.
fn word(value: &impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().to_owned()
}

fn emulated(report: &Report) -> &'static str {
    match report.nodes.iter().any(|node| node.emulated) {
        true if report.nodes.iter().any(|node| node.shares_kernel) => {
            " (emulated nodes, on hosts of one kernel)"
        }
        true => " (emulated nodes)",
        false => "",
    }
}

fn deduplicated(report: &Report) -> &'static str {
    match report.deduplicated {
        [true, true] => ", R and S deduplicated",
        [true, false] => ", R deduplicated",
        [false, true] => ", S deduplicated",
        [false, false] => "",
    }
}

fn timed(report: &Report) -> &'static str {
    match report.result {
        ResultKind::Count => "counting the matches",
        ResultKind::Pairs => "writing every pair",
    }
}

pub fn full(report: &Report) -> String {
    let mut lines = [answer(report), times(report), nodes(report), resources(report)].concat();
    lines.extend(report.audit.iter().flatten().enumerate().map(|(node, found)| audit(node, found)));
    lines.extend(report.counters.iter().flat_map(|counted| counters("counters", counted)));
    lines.iter().map(|line| line.trim_end().to_owned() + "\n").collect()
}

fn answer(report: &Report) -> Vec<String> {
    let verified = if report.verified { " (verified)" } else { "" };
    let mut lines = vec![
        format!(
            "{}: {} x {} rows{}{}",
            report.algorithm,
            count(report.r_rows),
            count(report.s_rows),
            deduplicated(report),
            emulated(report)
        ),
        format!("matches     {}{verified}", HumanCount(report.matches)),
    ];
    if report.output_rows != report.matches {
        lines.push(format!("output rows {}", HumanCount(report.output_rows)));
    }
    if let Some((r, s)) = report.r_unmatched.zip(report.s_unmatched) {
        lines.push(format!("no partner  {} in R, {} in S", HumanCount(r), HumanCount(s)));
    }
    lines.push(format!("checksum    {}", report.checksum));
    lines
}

fn times(report: &Report) -> Vec<String> {
    let synced = if report.sync_seconds > 0.0 {
        format!(", sync {:.2} s", report.sync_seconds)
    } else {
        String::new()
    };
    let unit = if report.workload == Workload::Lookup { "lookups" } else { "tuples" };
    let mut lines = vec![
        format!("throughput  {:.1} M {unit}/s, {}", report.throughput / 1e6, timed(report)),
        format!(
            "time        {:.4} s, median of {}; not counted: load {:.2} s, setup {:.2} s{synced}",
            report.seconds,
            report.seconds_all.len(),
            report.load_seconds,
            report.setup_seconds
        ),
    ];
    lines.extend(
        report.total_seconds.map(|total| format!("total       {total:.2} s, from the start to this report")),
    );
    lines.extend(report.index.as_ref().map(|index| {
        let bytes = DecimalBytes(report.index_bytes as u64);
        format!(
            "index       {bytes}, {}; not counted: build {:.4} s",
            word(&index["placement"]),
            report.index_seconds
        )
    }));
    lines.extend(report.lookups.map(|pass| {
        format!(
            "lookups     prediction {:.4} s, search {:.4} s, {:.2} steps each; in a pass of their own",
            pass.predict_seconds, pass.search_seconds, pass.mean_steps
        )
    }));
    lines.extend(report.choice.map(|choice| format!("picked      {}: {}", choice.algorithm, choice.reason)));
    lines.extend(report.semi_filter.map(|filter| {
        let share = 100.0 * filter.dropped as f64 / filter.tested.max(1) as f64;
        format!(
            "filter      {}, {} on each node; dropped {} tuples, {share:.1}% of the larger relation",
            filter.kind,
            DecimalBytes(filter.bytes),
            HumanCount(filter.dropped)
        )
    }));
    let unit = report.settings.fanout_counts;
    if [FanoutUnit::PartitionsOfEachThread, FanoutUnit::SegmentsOfEachThread].contains(&unit) {
        let fanout = HumanCount(report.settings.fanout.into());
        lines.push(format!("fan-out     {fanout} ({})", word(&unit).replace('-', " ")));
    }
    if report.tuple_bytes < size_of::<Tuple>() {
        lines.push(format!("tuples      packed into {} bytes", report.tuple_bytes));
    }
    let parameters = &report.settings.parameters;
    if let Some(bytes) = parameters.get("payload_bytes").filter(|&bytes| *bytes != size_of::<u64>()) {
        let moved = DecimalBytes(report.shuffle.payload_bytes);
        lines.push(format!(
            "payloads    {bytes} bytes, {}; {moved} of them between nodes",
            word(&parameters["materialize"])
        ));
    }
    if report.guard_fired {
        lines.push(
            "guard       fired: a hash placed keys that the model crowded, to avoid quadratic time".into(),
        );
    }
    for stage in &report.stages {
        lines.push(format!(
            "  {:<10}{:.4} s {}",
            stage.name,
            stage.seconds,
            bar(stage.seconds / report.seconds)
        ));
    }
    lines
}

fn nodes(report: &Report) -> Vec<String> {
    let all_tuples = report.nodes.iter().map(|node| node.tuples).sum::<usize>().max(1);
    let mut lines = Vec::new();
    for (number, node) in report.nodes.iter().enumerate().take(MOST_NODES) {
        lines.push(format!(
            "node {number:<7}pid {}, CPUs {}{}, {} tuples, waited {:.4} s {}",
            node.pid,
            cpu_list(&node.cpus),
            super::machine::memory_unless_local(&node.cpu_nodes, &node.memory_nodes),
            count(node.tuples),
            report.shuffle.wait_seconds[number],
            bar(node.tuples as f64 / all_tuples as f64)
        ));
    }
    if let Some(busiest) = report.nodes.iter().skip(MOST_NODES).map(|node| node.tuples).max() {
        lines.push(format!(
            "{} more nodes, with up to {} tuples",
            report.nodes.len() - MOST_NODES,
            count(busiest)
        ));
    }
    lines
}

fn resources(report: &Report) -> Vec<String> {
    let over = if report.transport == Transport::Mpi { " over MPI" } else { "" };
    let mut lines = vec![
        format!(
            "shuffle     {}, {} between nodes{over}, {:.0}% of tuples{}",
            word(&report.shuffle.strategy),
            DecimalBytes(report.shuffle.bytes.iter().flatten().sum()),
            100.0 * report.shuffle.remote_share,
            emulated(report)
        ),
        format!("memory      {} at peak, {} pages", DecimalBytes(report.peak_bytes), word(&report.pages)),
        format!("SIMD        {}", report.simd),
    ];
    let has_tables = report.r_unmatched.is_some();
    let remedy = if has_tables { "" } else { "; --permute shuffles a file's rows" };
    for (side, _) in Side::BOTH.iter().zip(report.presorted).filter(|&(_, sorted)| sorted) {
        lines.push(format!("{} came sorted, so its sort was skipped{remedy}", side.name()));
    }
    lines
}

fn audit(node: usize, audit: &Audit) -> String {
    let mut by_node = BTreeMap::<i32, usize>::new();
    for (&node, count) in audit.segments.iter().flat_map(|segment| &segment.pages) {
        *by_node.entry(node).or_default() += count;
    }
    let all: usize = by_node.values().sum();
    let at_home = by_node.remove(&(audit.memory_node as i32)).unwrap_or(0);
    let elsewhere = |(node, count): (i32, usize)| match node {
        0.. => format!(", {count} on {node}"),
        _ => format!(", {count} not in memory"),
    };
    format!(
        "audit {node:<6}{at_home} of {all} sampled pages on real node {}{}, threads on CPUs {}",
        audit.memory_node,
        by_node.into_iter().map(elsewhere).collect::<String>(),
        cpu_list(&audit.thread_cpus)
    )
}

/// A line for each event, with its count in each stage over all nodes.
pub(super) fn counters(title: &str, counted: &[Counted]) -> Vec<String> {
    let names = counted.iter().flat_map(|row| row.events.keys().map(String::as_str)).chain([title]);
    let width = 1 + names.map(str::len).max().unwrap_or(0);
    let stages: Vec<&String> = counted.iter().filter(|row| row.node == 0).map(|row| &row.stage).collect();
    let line = |name: &str, cell: &dyn Fn(&String) -> String| {
        format!(
            "{name:<width$}{}",
            stages.iter().map(|stage| format!("{:>13}", cell(stage))).collect::<String>()
        )
    };
    let mut lines = vec![line(title, &String::clone)];
    for event in counted.iter().take(1).flat_map(|row| row.events.keys()) {
        lines.push(line(event, &|stage| {
            let count: Option<u64> =
                counted.iter().filter(|row| &row.stage == stage).map(|row| row.events[event]).sum();
            count.map_or("unavailable".into(), |count| count.to_string())
        }));
    }
    lines
}

/// What follows a join's figures in the ranking.
fn remark(report: &Report) -> String {
    match report.choice {
        Some(choice) => format!("  picked {}", choice.algorithm),
        None if report.guard_fired => "  guard fired".into(),
        None => String::new(),
    }
}

/// `ranked` begins with the cheapest join.
pub fn ranking(ranked: &[Report]) -> String {
    let best = &ranked[0];
    let mut text = format!(
        "{} x {} rows{}, {}; all agree on {} matches\n",
        best.r_rows,
        best.s_rows,
        emulated(best),
        timed(best),
        best.matches
    );
    text +=
        &format!("{:<16}{:>10}{:>10}{:>12}{:>9}\n", "join", "seconds", "of: index", "M tuples/s", "vs best");
    for report in ranked {
        text += &format!(
            "{:<16}{:>10.4}{:>10.4}{:>12.1}{:>8.2}x{}\n",
            report.algorithm,
            cost(report),
            report.index_seconds,
            (report.r_rows + report.s_rows) as f64 / cost(report) / 1e6,
            cost(report) / cost(best),
            remark(report)
        );
    }
    text
}
