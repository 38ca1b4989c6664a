//! Shares a sequence of partitions among the nodes.

use ljcoord_kernels::{PerSide, Side};
use ljcoord_worker::shuffle::{Histogram, PartitionRange};

/// What happens where a cut falls within a partition that is too large to round off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HotPartitions {
    /// Two or more nodes share it, which gives up key order.
    Divide,
    StayWhole,
}

/// Consecutive ranges that cover `work`, each as near as can be to its node's share of the threads.
pub fn by_work(work: &[usize], threads: &[usize], hot: HotPartitions) -> Vec<PartitionRange> {
    let total: usize = work.iter().sum();
    let all_threads: usize = threads.iter().sum();
    // The first partition that no range covers whole yet, and the work before it.
    let mut partition = 0;
    let mut done = 0;
    let mut threads_so_far = 0;
    let mut end = 0;
    let next_range = |&own: &usize| {
        threads_so_far += own;
        let goal = total * threads_so_far / all_threads;
        while partition < work.len() && done + work[partition] <= goal {
            done += work[partition];
            partition += 1;
        }
        let steps_inside = match work.get(partition) {
            Some(&size) if hot == HotPartitions::Divide && size > total / all_threads / 16 => {
                (goal - done) * PartitionRange::STEPS / size
            }
            Some(&size) if goal - done > size / 2 => PartitionRange::STEPS,
            _ => 0,
        };
        let start = std::mem::replace(&mut end, partition * PartitionRange::STEPS + steps_inside);
        PartitionRange { steps: start..end }
    };
    threads.iter().map(next_range).collect()
}

/// Each node's ranges of two relations whose partitions line up.
pub fn aligned(histogram: &Histogram, threads: &[usize], hot: HotPartitions) -> Vec<PerSide<PartitionRange>> {
    let work: Vec<usize> = histogram.r.iter().zip(&histogram.s).map(|(r, s)| r + s).collect();
    by_work(&work, threads, hot).iter().map(|range| both_sides(range, histogram)).collect()
}

/// The ranges of R and of S for a cut through both. Where it divides a partition, the larger side is
/// divided and the smaller goes whole to both nodes, so that each pair still meets once.
fn both_sides(cut: &PartitionRange, histogram: &Histogram) -> PerSide<PartitionRange> {
    if cut.steps.is_empty() {
        return PerSide::default();
    }
    let partitions = cut.partitions();
    let whole = PartitionRange::whole(partitions.clone());
    let larger_side =
        |partition: usize| if histogram.s[partition] >= histogram.r[partition] { Side::S } else { Side::R };
    PerSide::from_fn(|side| {
        let range_at = |partition| if side == larger_side(partition) { cut } else { &whole };
        PartitionRange {
            steps: range_at(partitions.start).steps.start..range_at(partitions.end - 1).steps.end,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::HotPartitions::{Divide, StayWhole};
    use super::*;

    #[test]
    fn cuts_follow_work_and_threads() {
        assert_eq!(by_work(&[10; 8], &[1, 3], StayWhole), [0..2, 2..8].map(PartitionRange::whole));
        assert_eq!(
            by_work(&[40, 10, 10, 10, 0], &[1, 1], StayWhole),
            [0..1, 1..5].map(PartitionRange::whole)
        );
        assert_eq!(by_work(&[0, 0], &[1, 1, 1], Divide), [0..2, 2..2, 2..2].map(PartitionRange::whole));
    }

    #[test]
    fn a_hot_partition_is_divided_on_its_larger_side() {
        let histogram = PerSide { r: vec![1, 0], s: vec![79, 40] };
        let cuts = by_work(&[80, 40], &[1, 1, 1], Divide);
        let tuples = |cut| both_sides(cut, &histogram).map(|range| range.part_of(0, 80).len());
        assert_eq!([tuples(&cuts[0]), tuples(&cuts[1])], [PerSide { r: 80, s: 40 }; 2]);
        assert_eq!(cuts[2], PartitionRange::whole(1..2));
    }
}
