//! Shares a sequence of partitions among the nodes.

use ljcoord_protocol::Claim;

/// Consecutive claims that cover `work`, each as near as can be to its node's share of the threads.
/// With `divisible`, a cut goes through a partition that is too large to round off.
pub fn by_work(work: &[usize], threads: &[usize], divisible: bool) -> Vec<Claim> {
    let (total, all_threads) = (work.iter().sum::<usize>(), threads.iter().sum::<usize>());
    let (mut partition, mut done, mut threads_so_far, mut end) = (0, 0, 0, 0);
    let cut = |&own: &usize| {
        threads_so_far += own;
        let goal = total * threads_so_far / all_threads;
        while partition < work.len() && done + work[partition] <= goal {
            done += work[partition];
            partition += 1;
        }
        let inside = match work.get(partition) {
            Some(&size) if divisible && size > total / all_threads / 16 => {
                (goal - done) * Claim::STEPS / size
            }
            Some(&size) if goal - done > size / 2 => Claim::STEPS,
            _ => 0,
        };
        let start = std::mem::replace(&mut end, partition * Claim::STEPS + inside);
        Claim(start..end)
    };
    threads.iter().map(cut).collect()
}

/// The claims on two relations whose partitions line up. Dividing a partition gives up key order.
pub fn aligned(counts: &[Vec<usize>; 2], threads: &[usize], divisible: bool) -> Vec<[Claim; 2]> {
    let work: Vec<usize> = counts[0].iter().zip(&counts[1]).map(|(r, s)| r + s).collect();
    by_work(&work, threads, divisible).iter().map(|cut| both_sides(cut, counts)).collect()
}

/// The claims on R and S for a cut through both. Where it divides a partition, the larger side is
/// divided and the smaller goes whole to both nodes, so that each pair still meets once.
fn both_sides(cut: &Claim, counts: &[Vec<usize>; 2]) -> [Claim; 2] {
    if cut.0.is_empty() {
        return [Claim(0..0), Claim(0..0)];
    }
    let whole = Claim::whole(cut.partitions());
    let (first, last) = (cut.partitions().start, cut.partitions().end - 1);
    [0, 1].map(|side| {
        let at = |partition: usize| {
            if side == usize::from(counts[1][partition] >= counts[0][partition]) { cut } else { &whole }
        };
        Claim(at(first).0.start..at(last).0.end)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_follow_work_and_threads() {
        assert_eq!(by_work(&[10; 8], &[1, 3], false), [0..2, 2..8].map(Claim::whole));
        assert_eq!(by_work(&[40, 10, 10, 10, 0], &[1, 1], false), [0..1, 1..5].map(Claim::whole));
        assert_eq!(by_work(&[0, 0], &[1, 1, 1], true), [0..2, 2..2, 2..2].map(Claim::whole));
    }

    #[test]
    fn a_hot_partition_is_divided_on_its_larger_side() {
        let counts = [vec![1, 0], vec![79, 40]];
        let cuts = by_work(&[80, 40], &[1, 1, 1], true);
        let tuples = |cut| both_sides(cut, &counts).map(|claim| claim.part_of(0, 80).len());
        assert_eq!([tuples(&cuts[0]), tuples(&cuts[1])], [[80, 40], [80, 40]]);
        assert_eq!(cuts[2], Claim::whole(1..2));
    }
}
