//! The output of Intel's Memory Latency Checker: matrices of nanoseconds and of MB/s.
//!
//! A row is a node's CPUs and a column its memory, so a node without CPUs has only a column.
//!
//! ```text
//! Numa node        0        1        2
//!        0   90000.0  35000.0  18000.0
//!        1   35000.0  90000.0  12000.0
//! ```

use anyhow::{Result, ensure};

use super::{Description, Matrix, Rates, Wiring, numbers, sockets};

/// A matrix with a number above this holds bandwidths. A pasted one may have lost the title that says so.
const MOST_NANOSECONDS: f64 = 2000.0;

struct Table {
    /// Whether the heading calls the nodes sockets.
    has_sockets: bool,
    columns: Vec<u32>,
    /// The id of each row, and its numbers.
    rows: Vec<(u32, Vec<f64>)>,
}

impl Table {
    /// The table whose heading is the first of `lines`, if that is one.
    fn at(lines: &[&str]) -> Option<Self> {
        let heading = lines[0].trim().to_lowercase();
        let ids =
            ["numa node", "memory node", "socket"].iter().find_map(|word| heading.strip_prefix(word))?;
        let columns: Vec<_> = numbers(ids)?.into_iter().map(|id| id as u32).collect();
        let row = |line: &&str| {
            let cells = numbers(line).filter(|cells| cells.len() == 1 + columns.len() && cells.len() > 1)?;
            Some((cells[0] as u32, cells[1..].to_vec()))
        };
        let rows: Vec<_> = lines[1..].iter().filter(|line| !line.trim().is_empty()).map_while(row).collect();
        (!rows.is_empty()).then(|| Self { has_sockets: heading.starts_with("socket"), columns, rows })
    }

    fn cells(&self) -> impl Iterator<Item = f64> {
        self.rows.iter().flat_map(|(_, cells)| cells).copied()
    }

    fn has_bandwidths(&self) -> bool {
        self.cells().any(|cell| cell > MOST_NANOSECONDS)
    }

    fn row(&self, id: u32) -> Option<&[f64]> {
        self.rows.iter().find(|(own, _)| *own == id).map(|(_, cells)| &cells[..])
    }

    /// A node without CPUs is far from everything. Of bandwidths, the lower is the farther.
    fn distances(&self) -> Matrix {
        let distance = |&cell: &f64| if self.has_bandwidths() { 1.0 / cell } else { cell };
        let far = vec![f64::INFINITY; self.columns.len()];
        self.columns
            .iter()
            .map(|&id| self.row(id).map_or(far.clone(), |row| row.iter().map(distance).collect()))
            .collect()
    }
}

/// `None` if the text has no such matrix. Each node with CPUs gets `threads`.
pub(super) fn read(text: &str, threads: usize) -> Result<Option<Description>> {
    let lines: Vec<_> = text.lines().collect();
    let tables: Vec<_> = (0..lines.len()).filter_map(|line| Table::at(&lines[line..])).collect();
    let bandwidths = tables.iter().find(|table| table.has_bandwidths());
    let Some(layout) = tables.iter().find(|table| !table.has_bandwidths()).or(bandwidths) else {
        return Ok(None);
    };
    let ids =
        |table: &Table| (table.columns.clone(), table.rows.iter().map(|&(id, _)| id).collect::<Vec<_>>());
    let is_sound = |table: &Table| {
        let (columns, rows) = ids(table);
        let are_known = rows.is_sorted_by(|a, b| a < b) && rows.iter().all(|id| columns.contains(id));
        are_known
            && columns.is_sorted_by(|a, b| a < b)
            && ids(table) == ids(layout)
            && table.cells().all(|cell| cell > 0.0)
    };
    ensure!(
        is_sound(layout) && bandwidths.is_none_or(is_sound),
        "its matrices are cut short, or have nodes without memory; save all that `mlc` prints, or use `numactl -H`"
    );

    let threads: Vec<_> = layout.columns.iter().map(|&id| layout.row(id).map_or(0, |_| threads)).collect();
    let distances = layout.distances();
    let mut nodes = sockets::by_distance(&layout.columns, &threads, &distances);
    if layout.has_sockets {
        nodes.iter_mut().enumerate().for_each(|(socket, node)| node.socket = socket);
    }
    let rates = bandwidths.map(|table| {
        let mut memories: Vec<_> = (0..nodes.len()).collect();
        memories.sort_by_key(|&node| threads[node] == 0);
        let row = |memory: usize| table.rows.iter().map(|(_, cells)| cells[memory] / 1e3).collect();
        let sockets = nodes.iter().filter(|node| node.threads > 0).map(|node| node.socket).collect();
        Rates {
            read: memories.into_iter().map(row).collect(),
            write: None,
            together: None,
            sockets,
            core: None,
        }
    });
    Ok(Some(Description { nodes, wiring: Wiring::ByDistance, distances: Some(distances), rates }))
}
