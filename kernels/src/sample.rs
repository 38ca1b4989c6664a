//! Samples of keys. They are drawn at random positions, because a fixed stride could see only one phase of
//! periodic keys.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::format::Format;

/// `count` keys drawn with replacement, or none if there are no tuples.
pub fn keys<F: Format>(format: F, fragments: &[&[F::Tuple]], count: usize, seed: u64) -> Vec<u64> {
    let mut total = 0;
    let starts: Vec<usize> = fragments
        .iter()
        .map(|fragment| {
            total += fragment.len();
            total - fragment.len()
        })
        .collect();
    if total == 0 {
        return Vec::new();
    }
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let draw = |_| {
        let position = rng.random_range(0..total);
        let fragment = starts.partition_point(|&start| start <= position) - 1;
        format.key(fragments[fragment][position - starts[fragment]])
    };
    (0..count).map(draw).collect()
}

/// The keys of all `runs`, each of which is sorted, in their order.
pub fn merged(runs: &[&[u64]]) -> Vec<u64> {
    let len = runs.iter().map(|run| run.len()).sum();
    let mut keys = vec![0; len];
    merge_runs(runs, &mut keys, &mut vec![0; len]);
    keys
}

/// `out` and `spare` both have the length of all runs together.
fn merge_runs(runs: &[&[u64]], out: &mut [u64], spare: &mut [u64]) {
    match runs {
        [] => {}
        [run] => out.copy_from_slice(run),
        [first, second] => merge_two(first, second, out),
        _ => {
            let (early, late) = runs.split_at(runs.len() / 2);
            let middle = early.iter().map(|run| run.len()).sum();
            merge_runs(early, &mut spare[..middle], &mut out[..middle]);
            merge_runs(late, &mut spare[middle..], &mut out[middle..]);
            merge_two(&spare[..middle], &spare[middle..], out);
        }
    }
}

/// Fills `out` from both ends at once. Each end is a chain of dependent loads, and two chains overlap.
fn merge_two(a: &[u64], b: &[u64], out: &mut [u64]) {
    let mut left_of_a = 0..a.len();
    let mut left_of_b = 0..b.len();
    while left_of_a.start + 1 < left_of_a.end && left_of_b.start + 1 < left_of_b.end {
        let a_is_least = a[left_of_a.start] <= b[left_of_b.start];
        out[left_of_a.start + left_of_b.start] = a[left_of_a.start].min(b[left_of_b.start]);
        left_of_a.start += usize::from(a_is_least);
        left_of_b.start += usize::from(!a_is_least);

        let a_is_greatest = a[left_of_a.end - 1] > b[left_of_b.end - 1];
        out[left_of_a.end + left_of_b.end - 1] = a[left_of_a.end - 1].max(b[left_of_b.end - 1]);
        left_of_a.end -= usize::from(a_is_greatest);
        left_of_b.end -= usize::from(!a_is_greatest);
    }
    // At most one key is left of one run, so the stable sort has little to do.
    let middle = &mut out[left_of_a.start + left_of_b.start..left_of_a.end + left_of_b.end];
    middle[..left_of_a.len()].copy_from_slice(&a[left_of_a.clone()]);
    middle[left_of_a.len()..].copy_from_slice(&b[left_of_b]);
    middle.sort();
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::format::Wide;
    use crate::testing::{config, keys, tuples};

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn merging_equals_sorting(mut runs in prop::collection::vec(keys(60), 0..9)) {
            runs.iter_mut().for_each(|run| run.sort_unstable());
            let mut expected = runs.concat();
            expected.sort_unstable();
            prop_assert_eq!(super::merged(&runs.iter().map(Vec::as_slice).collect::<Vec<_>>()), expected);
        }
    }

    #[test]
    fn sees_both_phases_of_periodic_keys_in_every_fragment() {
        let data = tuples(&(0..4000).map(|row| row / 2000 * 2 + row % 2).collect::<Vec<_>>());
        let sample = super::keys(Wide, &[&[], &data[..2000], &[], &data[2000..], &[]], 1000, 1);
        for key in 0..4 {
            assert!((200..300).contains(&sample.iter().filter(|&&drawn| drawn == key).count()));
        }
    }
}
