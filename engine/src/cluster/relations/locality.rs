//! The plan for `--locality`: a chosen share of the rows starts on the node that will join them.

use anyhow::Result;
use ljcoord_joins::Executor;
use ljcoord_kernels::{Side, Tuple};
use ljcoord_worker::Gather;
use ljcoord_worker::relations::locality::{DEALT, GROUPED, GroupByHome, Homes, Mix, SamplePositions};

use super::STAGE;
use super::route::{part_of_tuples, starts_of};
use crate::cluster::Cluster;

/// With this many, the cuts miss those of a join by less than a percent of the rows.
const SAMPLED_ROWS: usize = 1 << 16;

impl Cluster {
    /// Moves the loaded rows until `share` of each node's are at home, as far as the keys allow.
    pub fn localize(&mut self, homes: Homes, share: f64) -> Result<()> {
        self.forget_all_but_inputs()?;
        let cuts = cuts(self, homes)?;
        for side in Side::BOTH {
            rearrange(self, side, homes, &cuts, share)?;
        }
        self.forget_all_but_inputs()
    }
}

/// As in a join, each node gets rows of both relations in proportion to its threads.
fn cuts(executor: &mut dyn Executor, homes: Homes) -> Result<Vec<u64>> {
    let geometry = executor.environment().geometry.clone();
    let every = ((geometry.rows.r + geometry.rows.s) / SAMPLED_ROWS).max(1);
    let mut sample = executor.ask(STAGE, SamplePositions { homes, every })?.concat();
    sample.sort_unstable();
    let cut = |node| sample.get(sample.len() * geometry.first_thread(node) / geometry.all_threads());
    Ok(geometry.nodes().skip(1).map(|node| cut(node).copied().unwrap_or(0)).collect())
}

fn rearrange(executor: &mut dyn Executor, side: Side, homes: Homes, cuts: &[u64], share: f64) -> Result<()> {
    let geometry = executor.environment().geometry.clone();
    let chunks: Vec<_> = geometry.nodes().map(|node| geometry.chunk(side, node).len()).collect();
    executor.reserve(
        [GROUPED, DEALT].map(|area| executor.environment().need::<Tuple>(area, |node| chunks[node])).into(),
    )?;
    let by_holder = executor.ask(STAGE, GroupByHome { side, homes, cuts: cuts.to_vec() })?;

    let mut parts = vec![Vec::new(); chunks.len()];
    let of_homes: Vec<usize> =
        geometry.nodes().map(|home| by_holder.iter().map(|counts| counts[home]).sum()).collect();
    for (home, takers) in deal(&of_homes, &chunks, share).iter().enumerate() {
        // The rows of a home are numbered through its holders, and again through the nodes that take them.
        let held = starts_of(&by_holder.iter().map(|counts| counts[home]).collect::<Vec<_>>());
        let taken = starts_of(takers);
        for (holder, counts) in by_holder.iter().enumerate() {
            let offset: usize = counts[..home].iter().sum();
            let index = |row: usize| offset + row.clamp(held[holder], held[holder + 1]) - held[holder];
            for (taker, parts) in parts.iter_mut().enumerate() {
                let tuples = index(taken[taker])..index(taken[taker + 1]);
                parts.extend((!tuples.is_empty()).then(|| part_of_tuples(holder, GROUPED, tuples)));
            }
        }
    }
    executor.run_each(STAGE, |node| Gather { into: DEALT, parts: parts[node].clone() })?;
    executor.run(STAGE, Mix(side)).map(drop)
}

/// `[home][node]`: how many of the `of_homes[home]` rows go to each node, which takes `chunks[node]` in all.
///
/// A node first takes its share of its own rows. All other rows are spread evenly over the other nodes, and
/// come home too only if nothing else has room.
fn deal(of_homes: &[usize], chunks: &[usize], share: f64) -> Vec<Vec<usize>> {
    let nodes = chunks.len();
    let mut dealt = vec![vec![0; nodes]; nodes];
    let mut left = of_homes.to_vec();
    let mut room = chunks.to_vec();
    let mut give = |home: usize, node: usize, most: usize| {
        let rows = most.min(left[home]).min(room[node]);
        dealt[home][node] += rows;
        left[home] -= rows;
        room[node] -= rows;
    };
    (0..nodes).for_each(|node| give(node, node, (share * chunks[node] as f64).round() as usize));
    let others = || (1..nodes).flat_map(|step| (0..nodes).map(move |home| (home, (home + step) % nodes)));
    let all: usize = chunks.iter().sum();
    for (home, node) in others() {
        let part = chunks[node] as f64 / (all - chunks[home]).max(1) as f64;
        give(home, node, ((1.0 - share) * of_homes[home] as f64 * part) as usize);
    }
    others().chain((0..nodes).map(|node| (node, node))).for_each(|(home, node)| give(home, node, usize::MAX));
    dealt
}

#[cfg(test)]
mod tests {
    use super::deal;

    #[test]
    fn all_rows_are_dealt_and_the_share_is_at_home_where_that_can_be() {
        assert_eq!(deal(&[100; 3], &[100; 3], 0.8), [[80, 11, 9], [9, 80, 11], [11, 9, 80]]);
        assert_eq!(deal(&[100; 2], &[100; 2], 0.0), [[0, 100], [100, 0]]);
        assert_eq!(deal(&[180, 20], &[100; 2], 0.0), [[80, 100], [20, 0]]);
        assert_eq!(deal(&[180, 20], &[100; 2], 1.0), [[100, 80], [0, 20]]);
        assert_eq!(deal(&[7], &[7], 0.5), [[7]]);
    }
}
