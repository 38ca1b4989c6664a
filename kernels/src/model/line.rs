//! One linear piece of a CDF, in fixed point.

use serde::{Deserialize, Serialize};

use crate::format::Format;
use crate::simd::{Isa, Simd, classify, with_isa};

/// Spreads the keys `low..=high` evenly over `0..slots`; keys outside go to the nearer end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    low: u64,
    high: u64,
    /// Moves the top bit of `high - low` to bit 63, so that 32 significant bits enter the product.
    shift: u32,
    /// The slots for each unit of those 32 bits, times 2^32.
    slope: u32,
}

impl Line {
    pub const MOST_SLOTS: u32 = 1 << 30;

    pub fn new(low: u64, high: u64, slots: u32) -> Self {
        assert!(low <= high && (1..=Self::MOST_SLOTS).contains(&slots));
        let shift = (high - low).leading_zeros().min(63);
        // The width of `high - low + 1` keys after the shift: at least 2^31, and above every offset.
        let width = ((u128::from(high - low) + 1) << shift).div_ceil(1 << 32) as u64;
        Self { low, high, shift, slope: ((u64::from(slots) << 32) / width) as u32 }
    }

    /// The greatest slot of any key. There is none for a decoded line that `new` could not have made, as
    /// its slots need not rise with the keys.
    pub(super) fn last_slot(&self) -> Option<u32> {
        let span = self.high.checked_sub(self.low)?;
        (self.shift == span.leading_zeros().min(63)).then(|| self.slot(self.high))
    }

    #[inline(always)]
    pub fn slot(&self, key: u64) -> u32 {
        let offset = ((key.max(self.low).min(self.high) - self.low) << self.shift) >> 32;
        ((offset * u64::from(self.slope)) >> 32) as u32
    }

    /// The slot of each tuple's key.
    #[inline]
    pub fn slots<F: Format>(&self, simd: Simd, format: F, tuples: &[F::Tuple], out: &mut [u32]) {
        let line = *self;
        with_isa!(simd, |isa| classify(
            isa,
            format,
            tuples,
            out,
            #[inline(always)]
            |keys| line.products(isa, keys),
            |key| line.slot(key)
        ))
    }

    /// As [`slot`](Self::slot), without its last shift.
    #[inline(always)]
    fn products<I: Isa>(self, isa: I, keys: I::Vector) -> I::Vector {
        let keys = isa.flipped(keys);
        let low = isa.flipped(isa.splat(self.low));
        let [capped, _] = isa.min_and_max(keys, isa.flipped(isa.splat(self.high)));
        let offsets = isa.keep(isa.greater(keys, low), isa.sub(capped, low));
        let leading = isa.high_halves(isa.shift_left(offsets, isa.splat((self.shift % 64).into())));
        isa.multiply_low_halves(leading, isa.splat(self.slope.into()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::Wide;
    use crate::testing::{config, keys, packed, tuples};

    proptest! {
        #![proptest_config(config(300))]

        #[test]
        fn is_monotone_in_range_and_the_same_on_every_path(
            mut keys in keys(200), ends: [prop::sample::Index; 2], slots in prop_oneof![1..100u32, 1..=Line::MOST_SLOTS],
        ) {
            keys.extend([0, u64::MAX]);
            keys.sort_unstable();
            let [a, b] = ends.map(|end| *end.get(&keys));
            let line = Line::new(a.min(b), a.max(b), slots);
            let expected: Vec<u32> = keys.iter().map(|&key| line.slot(key)).collect();
            prop_assert!(expected.is_sorted() && expected.iter().all(|&slot| slot < slots));
            for simd in Simd::available() {
                let mut got = vec![0; keys.len()];
                line.slots(simd, Wide, &tuples(&keys), &mut got);
                prop_assert_eq!(&got, &expected);
                let (format, words) = packed(&tuples(&keys));
                line.slots(simd, format, &words, &mut got);
                prop_assert!(words.iter().map(|&word| line.slot(format.key(word))).eq(got));
            }
        }
    }
}
