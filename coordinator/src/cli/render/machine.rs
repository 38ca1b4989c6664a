//! The machine as `topology` and `doctor` show it.

use indicatif::DecimalBytes;
use ljcoord_shm::health::Finding;
use ljcoord_shm::{Topology, WorkerBinding};

use super::{cpu_list, matrix};
use crate::study::bandwidth::Measured;

pub fn topology(topology: &Topology, bindings: &[WorkerBinding]) -> String {
    let mut text = format!("topology from {}; L2 cache {} KiB\n", topology.source, topology.l2_bytes / 1024);
    for node in &topology.nodes {
        text += &format!(
            "node {}: allowed CPUs [{}], {}\n",
            node.id,
            cpu_list(&node.cpus),
            DecimalBytes(node.memory_bytes)
        );
    }
    for (worker, binding) in bindings.iter().enumerate() {
        let emulated = if binding.emulated { " (emulated)" } else { "" };
        text += &format!("worker {worker}: CPUs [{}]{emulated}\n", cpu_list(&binding.cpus));
    }
    text
}

pub fn bandwidths(measured: &Measured) -> String {
    let parts = [
        ("read GB/s", &measured.read_gbps),
        ("write GB/s", &measured.write_gbps),
        ("latency ns", &measured.latency_ns),
    ];
    let heading = format!("measured on real nodes {:?}; rows: memory, columns: CPUs\n", measured.nodes);
    heading + &parts.map(|(title, rows)| matrix(title, rows, |&value| value)).concat()
}

pub fn finding(Finding { check, found, remedy }: &Finding) -> String {
    match remedy {
        Some(remedy) => format!("WARN {check}: {found}; to mend: {remedy}\n"),
        None => format!("ok   {check}: {found}\n"),
    }
}
