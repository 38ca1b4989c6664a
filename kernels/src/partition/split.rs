//! Splits a pair of partitions again when it is far too large for the cache.

use crate::format::Format;
use crate::total_len;

/// A key range of R and S, small enough to sort; or a single key of any size.
pub enum Part<'a, T> {
    Mixed { r: &'a [&'a [T]], s: &'a [&'a [T]] },
    OneKey { key: u64, r: &'a [&'a [T]], s: &'a [&'a [T]] },
}

/// Visits R and S in key order, in parts of at most `most` tuples a side.
///
/// A `OneKey` part stands for the tuples with that key among the fragments that it names. They are
/// neither copied nor sorted, so a hot key costs two scans however large it is.
pub fn split<F: Format>(
    format: F,
    r: &[&[F::Tuple]],
    s: &[&[F::Tuple]],
    most: usize,
    visit: &mut dyn FnMut(Part<F::Tuple>),
) {
    let (r_len, s_len) = (total_len(r), total_len(s));
    if r_len == 0 || s_len == 0 {
        return;
    }
    if r_len.max(s_len) <= most {
        return visit(Part::Mixed { r, s });
    }
    let key = median_key(format, if r_len > s_len { r } else { s });
    let ([r_below, r_above], [s_below, s_above]) = (around(format, r, key), around(format, s, key));
    split(format, &[&r_below], &[&s_below], most, visit);
    drop((r_below, s_below));
    visit(Part::OneKey { key, r, s });
    split(format, &[&r_above], &[&s_above], most, visit);
}

fn median_key<F: Format>(format: F, fragments: &[&[F::Tuple]]) -> u64 {
    let mut keys = crate::sample::keys(format, fragments, 63, total_len(fragments) as u64);
    *keys.select_nth_unstable(31).1
}

/// The tuples below `key`, and those above it.
fn around<F: Format>(format: F, fragments: &[&[F::Tuple]], key: u64) -> [Vec<F::Tuple>; 2] {
    const BATCH: usize = 256;
    let (mut below, mut above) = (Vec::new(), Vec::new());
    let (mut low, mut high) = ([F::Tuple::default(); BATCH], [F::Tuple::default(); BATCH]);
    for batch in fragments.iter().flat_map(|fragment| fragment.chunks(BATCH)) {
        let (mut lows, mut highs) = (0, 0);
        for &tuple in batch {
            (low[lows % BATCH], high[highs % BATCH]) = (tuple, tuple);
            lows += usize::from(format.key(tuple) < key);
            highs += usize::from(format.key(tuple) > key);
        }
        below.extend_from_slice(&low[..lows]);
        above.extend_from_slice(&high[..highs]);
    }
    [below, above]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::Wide;
    use crate::testing::{config, reference_pairs, relations};

    proptest! {
        #![proptest_config(config(100))]

        #[test]
        fn parts_are_small_ordered_and_lose_no_match((r, s) in relations(400), most in 1..200usize) {
            let (mut pairs, mut keys) = (Vec::new(), Vec::new());
            split(Wide, &r.chunks(70).collect::<Vec<_>>(), &[&s], most, &mut |part| {
                let sides = match part {
                    Part::Mixed { r, s } => {
                        assert!(total_len(r).max(total_len(s)) <= most);
                        [r.concat(), s.concat()]
                    }
                    Part::OneKey { key, r, s } => {
                        [r, s].map(|side| side.concat().into_iter().filter(|t| t.key == key).collect())
                    }
                };
                let mut new_keys: Vec<u64> = sides.concat().iter().map(|tuple| tuple.key).collect();
                new_keys.sort_unstable();
                keys.extend(new_keys);
                pairs.extend(reference_pairs(&sides[0], &sides[1]));
            });
            pairs.sort_unstable();
            prop_assert!(keys.is_sorted());
            prop_assert_eq!(pairs, reference_pairs(&r, &s));
        }
    }
}
