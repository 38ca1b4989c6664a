//! Lookups of one key at a time: each goes from the root to its entry before the next begins.
//!
//! Cache misses then overlap only where the CPU runs ahead into the next lookup. With prefetching, a key's
//! prediction is made [`AHEAD`] keys before its search, and the first line of that search is requested.

use super::AHEAD;
use super::search::{LastMile, Searcher};
use crate::Tuple;
use crate::simd::prefetch;

impl Searcher {
    /// Sets `values` to the value of each key of `probes`, or `ABSENT`. `predict` gives a key's hint, and
    /// should be marked `#[inline(always)]`.
    #[inline(always)]
    pub(super) fn run_singly(
        &self,
        mile: impl LastMile,
        probes: &[Tuple],
        values: &mut [u64],
        predict: impl Fn(u64) -> u64,
    ) {
        self.each_key(
            probes,
            values,
            predict,
            |hint| prefetch(mile.blocks(), mile.home(hint)),
            #[inline(always)]
            |key, hint| self.search_one(&mile, key, hint),
        );
    }

    /// Takes all steps of one search.
    #[inline(always)]
    pub(super) fn search_one(&self, mile: &impl LastMile, key: u64, hint: u64) -> u64 {
        let (mut value, mut goes_on) = mile.first(self.simd, key, hint);
        if goes_on {
            let mut cursor = mile.rest(key, hint);
            while goes_on {
                (value, goes_on) = cursor.step(self.simd, mile.blocks());
            }
        }
        value
    }

    /// As [`run_singly`](Self::run_singly), for any `search` from a key and its hint. `request` prefetches
    /// what that search reads first.
    #[inline(always)]
    pub(super) fn each_key(
        &self,
        probes: &[Tuple],
        values: &mut [u64],
        predict: impl Fn(u64) -> u64,
        request: impl Fn(u64),
        search: impl Fn(u64, u64) -> u64,
    ) {
        assert_eq!(probes.len(), values.len());
        self.simd.run(
            #[inline(always)]
            || {
                if !self.prefetching {
                    for (tuple, value) in probes.iter().zip(values) {
                        *value = search(tuple.key, predict(tuple.key));
                    }
                    return;
                }
                let mut hints = [0; AHEAD];
                for turn in 0..probes.len() + AHEAD {
                    let hint = &mut hints[turn % AHEAD];
                    if let Some(due) = turn.checked_sub(AHEAD) {
                        values[due] = search(probes[due].key, *hint);
                    }
                    if let Some(tuple) = probes.get(turn) {
                        *hint = predict(tuple.key);
                        request(*hint);
                    }
                }
            },
        );
    }
}
