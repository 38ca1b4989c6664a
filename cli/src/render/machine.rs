//! The machine as `topology` and `doctor` show it.

use indicatif::DecimalBytes;
use ljcoord_shm::health::Finding;
use ljcoord_shm::{Topology, WorkerBinding};

use super::{Labels, cpu_list};
use ljcoord_engine::study::bandwidth::{Measured, SharedLink};

pub fn topology(topology: &Topology, bindings: &[WorkerBinding], unused_nodes: &[u32]) -> String {
    let mut text = format!("topology from {}; L2 cache {} KiB\n", topology.source, topology.l2_bytes / 1024);
    for node in &topology.nodes {
        let socket = node.socket.map(|socket| format!(", socket {socket}")).unwrap_or_default();
        let barred =
            if topology.limits.allows_memory_on(node.id) { "" } else { " (outside the memory binding)" };
        text += &format!(
            "node {}: allowed CPUs [{}], {}{barred}{socket}\n",
            node.id,
            cpu_list(&node.cpus),
            DecimalBytes(node.memory_bytes)
        );
    }
    for (worker, binding) in bindings.iter().enumerate() {
        let emulated = if binding.emulated { " (emulated)" } else { "" };
        text += &format!(
            "worker {worker}: CPUs [{}]{emulated}, memory on {:?}\n",
            cpu_list(&binding.cpus),
            binding.memory_nodes
        );
    }
    if !unused_nodes.is_empty() {
        text += &format!("nodes with unused CPUs: {unused_nodes:?}\n");
    }
    if topology.limits.mbind_denied && topology.nodes.len() > 1 {
        text += "memory cannot be bound here, so it goes where first touched; see `ljcoord doctor`\n";
    }
    text
}

/// Where a worker's memory lies, as a clause. Nothing is said if that is the one node of its CPUs.
pub fn memory_unless_local(cpu_nodes: &[u32], memory_nodes: &[u32]) -> String {
    match memory_nodes {
        [] => ", memory not bound".into(),
        [_] if memory_nodes == cpu_nodes => String::new(),
        _ => format!(", memory on {memory_nodes:?}"),
    }
}

pub fn bandwidths(measured: &Measured) -> String {
    let parts = [
        ("read GB/s", &measured.read_gbps),
        ("write GB/s", &measured.write_gbps),
        ("latency ns", &measured.latency_ns),
    ];
    let labels = Labels { corner: "memory\\CPUs", rows: &measured.memory_nodes, columns: &measured.nodes };
    let mut text = format!("measured over {}, between real nodes\n", DecimalBytes(measured.bytes as u64));
    text.extend(parts.map(|(title, rows)| labels.matrix(title, rows, |&value| value)));
    if !measured.together_gbps.is_empty() {
        text +=
            &labels
                .matrix("read GB/s with all remote pairs at once", &measured.together_gbps, |&value| value);
    }
    for SharedLink { sockets: [from, to], pairs, best_alone, together } in measured.shared_links() {
        text += &format!(
            "socket {from} to {to}: {together:.1} GB/s for its {pairs} pairs at once, {best_alone:.1} for the best alone\n"
        );
    }
    text + &measured.core_gbps.map(|gbps| format!("one core copies {gbps:.1} GB/s\n")).unwrap_or_default()
}

pub fn finding(Finding { check, found, remedy }: &Finding) -> String {
    match remedy {
        Some(remedy) => format!("WARN {check}: {found}; to mend: {remedy}\n"),
        None => format!("ok   {check}: {found}\n"),
    }
}
