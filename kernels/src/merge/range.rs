//! MPSM's join: one sorted range against many sorted runs.

use std::hint::select_unpredictable as select;

use crate::Tuple;
use crate::sink::{Sink, Summary, Tally};

/// A sorted range with one summary for each distinct key, so that its duplicates are added up once and not
/// again for every run.
#[derive(Default)]
pub struct FoldedRange {
    groups: Vec<(u64, Summary)>,
}

impl FoldedRange {
    /// Replaces the range by the tuples of `sorted`.
    pub fn fold(&mut self, sorted: &[Tuple]) {
        let group = |rows: &[Tuple]| (rows[0].key, Summary::of(rows.iter().map(|tuple| tuple.payload)));
        self.groups.clear();
        self.groups.extend(sorted.chunk_by(|a, b| a.key == b.key).map(group));
    }

    /// Counts the matches with a sorted run. Each step of a merge depends on the one before it, so the two
    /// halves of `run` are merged in turns, which the CPU can overlap.
    pub fn count(&self, run: &[Tuple]) -> Tally {
        let groups = &self.groups[..];
        let mut tally = Tally::default();
        let start = |run: &[Tuple]| {
            run.first().map_or(0, |first| groups.partition_point(|group| group.0 < first.key))
        };
        let mut step = |run: &[Tuple], (i, j): &mut (usize, usize)| {
            let (Some(&(key, rows)), Some(tuple)) = (groups.get(*i), run.get(*j)) else { return false };
            let hit = select(key == tuple.key, u64::MAX, 0);
            tally.summarised(
                Summary { count: rows.count & hit, sum: rows.sum & hit },
                std::iter::empty(),
                tuple.payload,
            );
            (*i, *j) = (*i + usize::from(key < tuple.key), *j + usize::from(key >= tuple.key));
            true
        };
        let (front, back) = run.split_at(run.len() / 2);
        let mut in_front = (start(front), 0);
        let mut in_back = (start(back), 0);
        while step(front, &mut in_front) | step(back, &mut in_back) {}
        tally
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, reference_tally, relations};

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn equals_the_reference((mut r, mut s) in relations(300), run in 1..200usize) {
            r.sort_unstable();
            s.chunks_mut(run).for_each(<[_]>::sort_unstable);
            let mut range = FoldedRange::default();
            range.fold(&r);
            prop_assert_eq!(s.chunks(run).map(|run| range.count(run)).sum::<Tally>(), reference_tally(&r, &s));
        }
    }
}
