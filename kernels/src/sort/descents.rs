//! Finds the *descents* of nearly sorted tuples: the keys that are below the one before them.

use crate::format::Format;
use crate::simd::{Isa, Simd, with_isa};

/// A bit for each tuple but the first, which is set at a descent.
pub(super) struct Descents(Vec<u64>);

impl Descents {
    pub fn of<F: Format>(simd: Simd, format: F, tuples: &[F::Tuple]) -> Self {
        let mut words = vec![0; tuples.len().saturating_sub(1).div_ceil(64)];
        with_isa!(simd, |isa| for (word, start) in words.iter_mut().zip((0..).step_by(64)) {
            *word = first_word(isa, format, &tuples[start..]);
        });
        Self(words)
    }

    /// The index of the first descent at or after `from`.
    #[inline(always)]
    pub fn first_from(&self, from: usize) -> Option<usize> {
        let bit = from.saturating_sub(1);
        let mut index = bit / 64;
        let mut word = self.0.get(index)? & u64::MAX << (bit % 64);
        while word == 0 {
            index += 1;
            word = *self.0.get(index)?;
        }
        Some(index * 64 + word.trailing_zeros() as usize + 1)
    }
}

/// The bits of up to 64 tuples after the first.
#[inline(always)]
fn first_word<I: Isa, F: Format>(isa: I, format: F, tuples: &[F::Tuple]) -> u64 {
    let Some(tuples) = tuples.first_chunk::<65>() else {
        let descends = |pair: &[F::Tuple]| u64::from(format.key(pair[1]) < format.key(pair[0]));
        return tuples.windows(2).rfold(0, |word, pair| 2 * word + descends(pair));
    };
    let mut word = 0;
    for group in 0..64 / I::LANES {
        let first = group * I::LANES;
        let [earlier, _] = isa.load_tuples(format, &tuples[first..]);
        let [later, _] = isa.load_tuples(format, &tuples[first + 1..]);
        word |= u64::from(isa.bits(isa.greater(isa.flipped(earlier), isa.flipped(later)))) << first;
    }
    word
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, in_both_formats, keys, tuples};

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn equals_comparing_neighbours(keys in keys(300)) {
            let input = tuples(&keys);
            in_both_formats!(input; |format| for simd in Simd::available() {
                let descents = Descents::of(simd, format, &input);
                let found: Vec<_> = std::iter::successors(descents.first_from(0), |at| descents.first_from(at + 1)).collect();
                let expected: Vec<_> = (1..input.len()).filter(|&at| format.key(input[at]) < format.key(input[at - 1])).collect();
                prop_assert_eq!(found, expected);
            });
        }
    }
}
