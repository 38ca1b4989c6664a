//! The output of `numactl -H`. It names no sockets, so those are inferred from the distances.
//!
//! ```text
//! node 0 cpus: 0 1 2 3
//! node 1 cpus: 4 5 6 7
//! node distances:
//! node   0   1
//!   0:  10  21
//!   1:  21  10
//! ```

use anyhow::{Context, Result};

use super::{Description, Wiring, numbers, sockets};

/// The id and the number of CPUs that a line gives a node.
fn node_of(line: &str) -> Option<(u32, usize)> {
    let (id, cpus) = line.trim().strip_prefix("node ")?.split_once(" cpus:")?;
    Some((id.parse().ok()?, numbers(cpus)?.len()))
}

pub(super) fn is_output(text: &str) -> bool {
    text.lines().any(|line| node_of(line).is_some())
}

pub(super) fn read(text: &str) -> Result<Description> {
    let (ids, threads): (Vec<_>, Vec<_>) = text.lines().filter_map(node_of).unzip();
    let row = |&id: &u32| {
        let mut rows = text.lines().filter_map(|line| numbers(line.trim().strip_prefix(&format!("{id}:"))?));
        let row = rows.find(|row| row.len() == ids.len() && row.iter().all(|&distance| distance > 0.0));
        row.with_context(|| format!("it lacks the distances of node {id}; save all that `numactl -H` prints"))
    };
    let distances = ids.iter().map(row).collect::<Result<_>>()?;
    let nodes = sockets::by_distance(&ids, &threads, &distances);
    Ok(Description { nodes, wiring: Wiring::ByDistance, distances: Some(distances), rates: None })
}
