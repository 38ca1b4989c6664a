//! Figures of matrices: the bandwidths and latencies of a survey, and the bytes that runs have moved.

use super::Machine;
use super::chart::Chart;
use super::claims::caption;
use crate::survey::Matrix;

/// Heat maps that share one scale.
pub struct Matrices {
    pub title: String,
    pub maps: Vec<HeatMap>,
    /// What the rows, the columns and the colours stand for.
    pub axes: [&'static str; 3],
    pub notes: Vec<String>,
}

pub struct HeatMap {
    pub title: String,
    pub values: Matrix,
    /// The nodes of the rows, and those of the columns.
    pub nodes: [Vec<u32>; 2],
}

/// A map of the median run of each of a chart's points.
pub fn of_traffic(chart: &Chart) -> Matrices {
    let mut maps = Vec::new();
    for panel in &chart.panels {
        for (cell, run) in panel.cells.iter().filter_map(|cell| Some((cell, cell.median_run()?))) {
            let megabytes = |row: &Vec<u64>| row.iter().map(|&bytes| bytes as f64 / 1e6).collect();
            let nodes = Vec::from_iter(0..run.traffic.len() as u32);
            maps.push(HeatMap {
                title: if panel.title.is_empty() {
                    cell.label.clone()
                } else {
                    format!("{}: {}", panel.title, cell.label)
                },
                values: run.traffic.iter().map(megabytes).collect(),
                nodes: [nodes.clone(), nodes],
            });
        }
    }
    let axes = ["from node", "to node", "bytes moved (MB)"];
    Matrices { title: chart.title.into(), maps, axes, notes: Vec::new() }
}

/// The figures of a machine's survey, each after the end of its file's name.
pub fn of(machine: &Machine) -> Vec<(&'static str, Matrices)> {
    let Some(measured) = machine.results.survey.as_ref().and_then(|survey| survey.bandwidths()) else {
        return Vec::new();
    };
    let nodes = [measured.memory_nodes, measured.nodes];
    let figure = |title: &str, unit, method: &str, matrices: Vec<(&str, Matrix)>| {
        let measured = matrices.into_iter().filter(|(_, values)| !values.is_empty());
        Matrices {
            title: title.into(),
            maps: measured
                .map(|(title, values)| HeatMap { title: title.into(), values, nodes: nodes.clone() })
                .collect(),
            axes: ["memory of node", "CPUs of node", unit],
            notes: vec![
                format!("{method} This is the machine's own speed, which no setting of a join changes."),
                format!("{}: {}", machine.name, caption(&machine.results.setup)),
            ],
        }
    };
    let rates = vec![
        ("reading", measured.read_gbps),
        ("writing", measured.write_gbps),
        ("reading, all remote pairs at once", measured.together_gbps),
    ];
    let latencies = vec![("one load after another", measured.latency_ns)];
    vec![
        (
            "bandwidth",
            figure(
                "Bandwidth between real nodes",
                "GB/s",
                "The best of three passes with all of a node's CPUs.",
                rates,
            ),
        ),
        ("latency", figure("Latency between real nodes", "ns", "A pointer chase on one CPU.", latencies)),
    ]
}
