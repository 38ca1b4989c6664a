//! Whether tuples can be packed, and packing them.
//!
//! The decision rests on a sample, so any tuple may turn out not to fit. Every tuple is therefore checked
//! as it is packed, and one that does not fit makes the caller start again with wide tuples.

use serde::{Deserialize, Serialize};

use super::{Format, Packed, Wide, Word};
use crate::Tuple;
use crate::model::Cdf;
use crate::simd::{Isa, MOST_LANES, Simd, lanes, with_isa};

/// The tuples that an [`Encoding`] makes.
pub type Encoded<E> = <<E as Encoding>::Format as Format>::Tuple;

/// Turns the tuples of an input into those of a [`Format`].
pub trait Encoding: Copy + Sync {
    type Format: Format;

    fn format(self) -> Self::Format;

    /// The tuples of `batch`, which go to these `partitions`, or `None` if any does not fit. They are
    /// written to the front of `room`, unless they stay [`unchanged`](Self::unchanged).
    fn encode<'a>(
        self,
        simd: Simd,
        batch: &'a [Tuple],
        partitions: &[u32],
        room: &'a mut [Encoded<Self>],
    ) -> Option<&'a [Encoded<Self>]>;

    /// The tuples themselves, if encoding leaves them as they are.
    fn unchanged(self, tuples: &[Tuple]) -> Option<&[Encoded<Self>]>;

    /// What has been taken off the keys of a partition.
    fn base(self, partition: usize) -> u64;
}

impl Encoding for Wide {
    type Format = Self;

    fn format(self) -> Self {
        self
    }

    #[inline(always)]
    fn encode<'a>(self, _: Simd, batch: &'a [Tuple], _: &[u32], _: &'a mut [Tuple]) -> Option<&'a [Tuple]> {
        Some(batch)
    }

    fn unchanged(self, tuples: &[Tuple]) -> Option<&[Tuple]> {
        Some(tuples)
    }

    fn base(self, _: usize) -> u64 {
        0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packing {
    format: Packed,
    bases: Bases,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Bases {
    Common(u64),
    ByPartition(Vec<u64>),
}

impl Packing {
    /// The size of a tuple that is packed in this way, or not at all.
    pub fn tuple_bytes(packing: Option<&Self>) -> usize {
        if packing.is_some() { size_of::<Word>() } else { size_of::<Tuple>() }
    }

    /// One base for all keys, if the sorted `sample` suggests that they fit. They all do fit if no two of
    /// them are half of the format's key values apart.
    pub fn with_common_base(format: Packed, sample: &[u64]) -> Option<Self> {
        Some(Self { format, bases: Bases::Common(base_around(format, sample)?) })
    }

    /// As [`with_common_base`](Self::with_common_base), or else with a base for each partition of `model`.
    pub fn for_model(format: Packed, sample: &[u64], model: &Cdf) -> Option<Self> {
        if let Some(packing) = Self::with_common_base(format, sample) {
            return Some(packing);
        }
        let mut rest = sample;
        let base = |partition| {
            let within = |key: &&u64| model.partition(**key) == partition;
            let (keys, later) = rest.split_at(rest.iter().take_while(within).count());
            rest = later;
            // A partition that the sample has missed lies next to the sampled key after it.
            base_around(format, if keys.is_empty() { &later[..later.len().min(1)] } else { keys })
        };
        let bases = (0..model.partitions()).map(base).collect::<Option<_>>()?;
        Some(Self { format, bases: Bases::ByPartition(bases) })
    }

    fn pack(&self, simd: Simd, batch: &[Tuple], partitions: &[u32], words: &mut [Word]) -> bool {
        with_isa!(simd, |isa| match &self.bases {
            &Bases::Common(base) => pack(isa, self.format, batch, words, |_| base),
            Bases::ByPartition(bases) => {
                let partitions = &partitions[..batch.len()];
                pack(isa, self.format, batch, words, |index| bases[partitions[index] as usize])
            }
        })
    }
}

/// The base that leaves equal room below and above some sorted keys, unless they take half of all the room.
fn base_around(format: Packed, keys: &[u64]) -> Option<u64> {
    let (Some(&least), Some(&greatest)) = (keys.first(), keys.last()) else { return Some(0) };
    let half = format.key_values() / 2;
    let base = least.midpoint(greatest).saturating_sub(half);
    // An offset that wrapped around would pass for a large key, so the room ends with the greatest one.
    (greatest - least < half).then_some(base.min(format.key_values().wrapping_neg()))
}

impl Encoding for &Packing {
    type Format = Packed;

    fn format(self) -> Packed {
        self.format
    }

    fn encode<'a>(
        self,
        simd: Simd,
        batch: &'a [Tuple],
        partitions: &[u32],
        room: &'a mut [Word],
    ) -> Option<&'a [Word]> {
        let words = &mut room[..batch.len()];
        self.pack(simd, batch, partitions, words).then_some(words)
    }

    fn unchanged(self, _: &[Tuple]) -> Option<&[Word]> {
        None
    }

    fn base(self, partition: usize) -> u64 {
        match &self.bases {
            Bases::Common(base) => *base,
            Bases::ByPartition(bases) => bases[partition],
        }
    }
}

/// Returns whether every offset and every row number has fitted.
#[inline(always)]
fn pack<I: Isa>(
    isa: I,
    format: Packed,
    batch: &[Tuple],
    words: &mut [Word],
    base_of: impl Fn(usize) -> u64,
) -> bool {
    let shift = isa.splat((format.row_bits % 64).into());
    let mut all_offsets = isa.splat(0);
    let mut all_rows = isa.splat(0);
    let mut done = 0;
    for (tuples, words) in batch.chunks_exact(I::LANES).zip(words.chunks_exact_mut(I::LANES)) {
        let mut bases = [0; MOST_LANES];
        bases[..I::LANES].iter_mut().enumerate().for_each(|(lane, base)| *base = base_of(done + lane));
        let [keys, rows] = isa.load_tuples(Wide, tuples);
        let offsets = isa.sub(keys, isa.load(&bases));
        all_offsets = isa.or(all_offsets, offsets);
        all_rows = isa.or(all_rows, rows);
        isa.store(isa.or(isa.shift_left(offsets, shift), rows), bytemuck::cast_slice_mut(words));
        done += I::LANES;
    }
    let [mut offset_bits, mut row_bits] =
        [all_offsets, all_rows].map(|vector| lanes(&vector).iter().fold(0, |all, word| all | word));
    for (index, (tuple, word)) in batch.iter().zip(words).enumerate().skip(done) {
        let offset = tuple.key.wrapping_sub(base_of(index));
        offset_bits |= offset;
        row_bits |= tuple.payload;
        *word = Word(offset << format.row_bits | tuple.payload);
    }
    offset_bits < format.key_values() && row_bits <= format.row_mask()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys, tuples};

    /// The tuple as it comes back from its word, if it fits.
    fn round_trip(packing: &Packing, tuple: Tuple, partition: u32) -> Option<Tuple> {
        // So many copies fill the vectors of any path, and leave some to the loop after them.
        const COPIES: usize = MOST_LANES + 1;
        let on_path = |simd| {
            let mut room = [Word::default(); COPIES];
            packing.encode(simd, &[tuple; COPIES], &[partition; COPIES], &mut room).map(<[_]>::to_vec)
        };
        let word = on_path(Simd::PORTABLE).map(|words| words[COPIES - 1]);
        assert!(
            Simd::available().into_iter().all(|simd| on_path(simd) == word.map(|word| vec![word; COPIES]))
        );
        let word = word?;
        let key = packing.base(partition as usize).checked_add(packing.format.key(word)).unwrap();
        Some(Tuple { key, payload: packing.format.row(word) })
    }

    #[test]
    fn keys_too_wide_for_one_base_can_fit_their_partitions() {
        let format = Packed::new(1 << 30);
        let sample: Vec<u64> = (0..4096).map(|number| (1 << 60) + (number << 28)).collect();
        assert_eq!(Packing::with_common_base(format, &sample), None);
        assert_eq!(Packing::for_model(format, &sample, &Cdf::train(&sample, 8)), None);
        let model = Cdf::train(&sample, 512);
        let packing = Packing::for_model(format, &sample, &model).unwrap();
        for tuple in tuples(&sample.iter().map(|key| key + 12_345).collect::<Vec<_>>()) {
            assert_eq!(round_trip(&packing, tuple, model.partition(tuple.key)), Some(tuple));
        }
    }

    #[test]
    fn a_row_number_that_does_not_fit_is_noticed() {
        let packing = Packing::with_common_base(Packed::new(256), &[7]).unwrap();
        let fits = |payload| round_trip(&packing, Tuple { key: 7, payload }, 0).is_some();
        assert_eq!([255, 256].map(fits), [true, false]);
    }

    proptest! {
        #![proptest_config(config(300))]

        #[test]
        fn whatever_fits_comes_back_unchanged(mut sample in keys(300), unseen in keys(100), row_bits in 9..64u32, partitions in 1..64u32) {
            sample.sort_unstable();
            let model = Cdf::train(&sample, partitions);
            let Some(packing) = Packing::for_model(Packed { row_bits }, &sample, &model) else { return Ok(()) };
            let back = |tuple: Tuple| round_trip(&packing, tuple, model.partition(tuple.key));
            prop_assert!(tuples(&sample).into_iter().all(|tuple| back(tuple) == Some(tuple)));
            for tuple in tuples(&[&unseen[..], &[0, u64::MAX]].concat()) {
                prop_assert!(back(tuple).is_none_or(|back| back == tuple));
            }
        }

        #[test]
        fn keys_within_half_the_room_fit_whichever_are_sampled(least: u64, row_bits in 1..63u32, ends: [bool; 2]) {
            let format = Packed { row_bits };
            let keys = [least, least.saturating_add(format.key_values() / 2 - 1)];
            let mut sample = ends.map(|end| keys[usize::from(end)]);
            sample.sort_unstable();
            let packing = Packing::with_common_base(format, &sample).unwrap();
            prop_assert!(tuples(&keys).into_iter().all(|tuple| round_trip(&packing, tuple, 0) == Some(tuple)));
        }
    }
}
