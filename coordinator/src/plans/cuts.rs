//! Shares a sequence of partitions among the nodes.

use std::ops::Range;

/// Consecutive ranges that cover `work`, each as near as can be to its node's share of the threads.
pub fn by_work(work: &[usize], threads: &[usize]) -> Vec<Range<usize>> {
    let (total, all_threads) = (work.iter().sum::<usize>(), threads.iter().sum::<usize>());
    let (mut end, mut done, mut threads_so_far) = (0, 0, 0);
    let cut = |&own: &usize| {
        let start = end;
        threads_so_far += own;
        while end < work.len() && done + work[end] / 2 <= total * threads_so_far / all_threads {
            done += work[end];
            end += 1;
        }
        start..end
    };
    threads.iter().map(cut).collect()
}

#[cfg(test)]
mod tests {
    use super::by_work;

    #[test]
    fn cuts_follow_work_and_threads() {
        assert_eq!(by_work(&[10; 8], &[1, 3]), [0..2, 2..8]);
        assert_eq!(by_work(&[30, 10, 10, 10, 0], &[1, 1]), [0..1, 1..5]);
        assert_eq!(by_work(&[0, 0], &[1, 1, 1]), [0..2, 2..2, 2..2]);
    }
}
