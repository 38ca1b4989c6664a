//! Reports for people.

use indicatif::{DecimalBytes, HumanCount};
use ljcoord_protocol::report::{Counted, Report, Transport, Workload};
use ljcoord_shm::{Seat, Topology};

/// More nodes than this are summed up, so that the report fits one screen.
const MOST_NODES: usize = 6;

/// `0-3,8`.
fn cpu_list(cpus: &[usize]) -> String {
    let span = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    cpus.chunk_by(|a, b| a + 1 == *b).map(span).collect::<Vec<_>>().join(",")
}

fn bar(fraction: f64) -> String {
    format!("{:5.1}% {}", 100.0 * fraction, "█".repeat((30.0 * fraction).round() as usize))
}

pub fn report(report: &Report) -> String {
    let count = |number: usize| HumanCount(number as u64).to_string();
    let emulated = if report.nodes.iter().any(|node| node.emulated) { " (emulated nodes)" } else { "" };
    let mut lines = vec![
        format!("{}: {} x {} rows{emulated}", report.algorithm, count(report.r_rows), count(report.s_rows)),
        format!(
            "matches     {}{}",
            HumanCount(report.matches),
            if report.verified { " (verified)" } else { "" }
        ),
        format!("checksum    {}", report.checksum),
        format!(
            "throughput  {:.1} M {}/s",
            report.throughput / 1e6,
            if report.workload == Workload::Lookup { "lookups" } else { "tuples" }
        ),
        format!(
            "time        {:.4} s, median of {}; not counted: load {:.2} s, setup {:.2} s",
            report.seconds,
            report.seconds_all.len(),
            report.load_seconds,
            report.setup_seconds
        ),
    ];
    if report.output_rows != report.matches {
        lines.insert(2, format!("output rows {}", HumanCount(report.output_rows)));
    }
    let word = |value: serde_json::Value| value.as_str().unwrap_or_default().to_owned();
    lines.extend(report.index.map(|index| {
        format!(
            "index       {}, {}; not counted: build {:.4} s",
            DecimalBytes(report.index_bytes as u64),
            word(serde_json::json!(index.placement)),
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
    for stage in &report.stages {
        lines.push(format!(
            "  {:<10}{:.4} s {}",
            stage.name,
            stage.seconds,
            bar(stage.seconds / report.seconds)
        ));
    }
    let all = report.nodes.iter().map(|node| node.tuples).sum::<usize>().max(1);
    for (index, node) in report.nodes.iter().enumerate().take(MOST_NODES) {
        let (cpus, share) = (cpu_list(&node.cpus), bar(node.tuples as f64 / all as f64));
        lines.push(format!(
            "node {index:<7}pid {}, CPUs {cpus}, {} tuples, waited {:.4} s {share}",
            node.pid,
            count(node.tuples),
            report.shuffle.wait_seconds[index]
        ));
    }
    if let Some(busiest) = report.nodes.iter().skip(MOST_NODES).map(|node| node.tuples).max() {
        lines.push(format!(
            "{} more nodes, with up to {} tuples",
            report.nodes.len() - MOST_NODES,
            count(busiest)
        ));
    }
    let over = if report.transport == Transport::Mpi { " over MPI" } else { "" };
    let shuffled = DecimalBytes(report.shuffle.bytes.iter().flatten().sum());
    lines.push(format!(
        "shuffle     {}, {shuffled} between nodes{over}, {:.0}% of tuples{emulated}",
        word(serde_json::json!(report.shuffle.strategy)),
        100.0 * report.shuffle.remote_share
    ));
    lines.push(format!(
        "memory      {} at peak, {} pages",
        DecimalBytes(report.peak_bytes),
        word(serde_json::json!(report.pages))
    ));
    lines.push(format!("SIMD        {}", report.simd));
    for (name, _) in ["R", "S"].iter().zip(report.presorted).filter(|&(_, sorted)| sorted) {
        lines.push(format!("{name} came sorted, so its sort was skipped; --permute shuffles a file's rows"));
    }
    for (index, audit) in report.audit.iter().flatten().enumerate() {
        let pages = audit.segments.iter().flat_map(|segment| &segment.pages);
        let home: usize = pages
            .clone()
            .filter(|&(&node, _)| node == audit.memory_node as i32)
            .map(|(_, count)| count)
            .sum();
        let (all, cpus): (usize, _) = (pages.map(|(_, count)| count).sum(), cpu_list(&audit.thread_cpus));
        lines.push(format!(
            "audit {index:<6}{home} of {all} sampled pages on real node {}, threads on CPUs {cpus}",
            audit.memory_node
        ));
    }
    lines.extend(report.counters.iter().flat_map(|counted| counters(counted)));
    lines.iter().map(|line| line.trim_end().to_owned() + "\n").collect()
}

/// A line for each event, with its count in each stage over all nodes.
fn counters(counted: &[Counted]) -> Vec<String> {
    let stages: Vec<_> = counted.iter().filter(|row| row.node == 0).map(|row| &row.stage).collect();
    let line = |event: &String| {
        let count = |stage: &String| {
            counted.iter().filter(|row| &row.stage == stage).map(|row| row.events[event]).sum::<Option<u64>>()
        };
        let cells =
            stages.iter().map(|stage| count(stage).map_or("unavailable".into(), |count| count.to_string()));
        format!("{event:<14}{}", cells.map(|cell| format!("{cell:>13}")).collect::<String>())
    };
    let heading = format!(
        "{:<14}{}",
        "counters",
        stages.iter().map(|stage| format!("{stage:>13}")).collect::<String>()
    );
    [heading].into_iter().chain(counted.iter().take(1).flat_map(|row| row.events.keys()).map(line)).collect()
}

pub fn topology(topology: &Topology, seats: &[Seat]) -> String {
    let mut text = format!("topology from {}; L2 cache {} KiB\n", topology.source, topology.l2_bytes / 1024);
    for node in &topology.nodes {
        text += &format!(
            "node {}: allowed CPUs [{}], {}\n",
            node.id,
            cpu_list(&node.cpus),
            DecimalBytes(node.memory_bytes)
        );
    }
    for (index, seat) in seats.iter().enumerate() {
        text += &format!(
            "worker {index}: CPUs [{}]{}\n",
            cpu_list(&seat.cpus),
            if seat.emulated { " (emulated)" } else { "" }
        );
    }
    text
}

pub fn matrix<T>(title: &str, rows: &[Vec<T>], number: impl Fn(&T) -> f64) -> String {
    let line =
        |row: &Vec<T>| row.iter().map(|cell| format!("{:>9.2}", number(cell))).collect::<String>() + "\n";
    format!("{title}\n{}", rows.iter().map(line).collect::<String>())
}

pub fn finding(finding: &ljcoord_shm::health::Finding) -> String {
    let remedy = finding.remedy.map(|remedy| format!("; to mend: {remedy}")).unwrap_or_default();
    format!(
        "{:<5}{}: {}{remedy}\n",
        if remedy.is_empty() { "ok" } else { "WARN" },
        finding.check,
        finding.found
    )
}
