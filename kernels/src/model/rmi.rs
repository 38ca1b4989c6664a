//! The model of the published LearnedSort: a linear root over linear leaves, trained on a sample.
//!
//! The root cuts the sampled key range into cells of equal width. Each cell's leaf is a line from the
//! sample's CDF at the cell's start to that at its end. The leaves so form one spline, which never falls.

use super::Line;
use crate::format::Format;
use crate::simd::Simd;

/// The root gives a key's cell, and in this many further bits its place within the cell.
const PLACE_BITS: u32 = 20;

pub(crate) struct SampledRmi {
    root: Line,
    leaves: Box<[Segment; Self::MOST_LEAVES]>,
}

/// A piece of the CDF, in units of 2^-32.
#[derive(Clone, Copy, Default)]
struct Segment {
    start: u32,
    rise: u32,
}

impl SampledRmi {
    const MOST_LEAVES: usize = (Line::MOST_SLOTS >> PLACE_BITS) as usize;

    /// Trains from 1 to 1,024 leaves on sorted keys, of which there is at least one.
    pub fn train(sample: &[u64], leaf_count: usize) -> Self {
        let root = Line::new(sample[0], sample[sample.len() - 1], (leaf_count as u32) << PLACE_BITS);
        let cdf_at = |cell: u32| {
            let below = sample.partition_point(|&key| root.slot(key) >> PLACE_BITS < cell);
            (below as u128 * u128::from(u32::MAX) / sample.len() as u128) as u32
        };
        let mut leaves = Box::new([Segment::default(); Self::MOST_LEAVES]);
        let mut start = 0;
        for (leaf, next_cell) in leaves[..leaf_count].iter_mut().zip(1..) {
            let end = cdf_at(next_cell);
            *leaf = Segment { start, rise: end - start };
            start = end;
        }
        Self { root, leaves }
    }

    /// The CDF of each tuple's key, in units of 2^-32.
    #[inline]
    pub fn predict<F: Format>(&self, simd: Simd, format: F, tuples: &[F::Tuple], out: &mut [u32]) {
        self.root.slots(simd, format, tuples, out);
        for slot in out {
            let Segment { start, rise } = self.leaves[(*slot >> PLACE_BITS) as usize % Self::MOST_LEAVES];
            let place = u64::from(*slot % (1 << PLACE_BITS));
            *slot = start + ((place * u64::from(rise)) >> PLACE_BITS) as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::Wide;
    use crate::testing::{config, keys, tuples};

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn is_monotone_over_all_keys(mut sample in keys(2000), unseen in keys(300), leaves in 1..=1024usize) {
            sample.push(7);
            sample.sort_unstable();
            let mut probes = [&sample[..], &unseen, &[0, u64::MAX]].concat();
            probes.sort_unstable();
            let mut predicted = vec![0; probes.len()];
            SampledRmi::train(&sample, leaves).predict(Simd::detect(), Wide, &tuples(&probes), &mut predicted);
            prop_assert!(predicted.is_sorted());
        }
    }
}
