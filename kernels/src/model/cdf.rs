//! The CDF that partitions a relation, in the cheapest form that balances the sample.

use serde::{Deserialize, Serialize};

use super::quantiles::{Quantiles, straighten};
use super::{KeyRange, Line, Spread};
use crate::format::Format;
use crate::simd::Simd;

/// Sends each key to one of `partitions()` key ranges that hold about the same number of tuples.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cdf {
    form: Form,
    partitions: u32,
}

/// The forms of the model, from the cheapest to evaluate to the most general.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Form {
    /// For evenly spread keys: each slot of the line is a partition.
    Line(Line),
    /// For smooth skew and hot keys: the line gives one of many cells of equal width, and the table gives
    /// the cell's partition.
    Table(Line, Vec<u16>),
    /// For keys that cluster at every scale: a search among the partitions' least keys.
    Quantiles(Quantiles),
    /// One of the last two, with each of its partitions cut into several by a line.
    Scaled(Box<Spread>),
}

impl Cdf {
    /// Trains on sorted keys, of which there may be none.
    pub fn train(sample: &[u64], partitions: u32) -> Self {
        debug_assert!(sample.is_sorted());
        let sample = if sample.is_empty() { &[0] } else { sample };
        // Twice the fair share, and room for the noise of a small sample.
        let most_keys = 2 * sample.len() / partitions as usize + 8;
        let line = Line::new(sample[0], sample[sample.len() - 1], partitions);
        let form = if !overfills(&line, sample, most_keys) {
            Form::Line(line)
        } else {
            let quantiles = Quantiles::train(sample, partitions);
            tabulate(&quantiles, sample, partitions, most_keys).unwrap_or(Form::Quantiles(quantiles))
        };
        Self { form, partitions }
    }

    /// As [`train`](Self::train) on distinct keys, but a partition whose keys are far from a line, as in a
    /// long tail, is cut into up to 16.
    pub fn train_straight(sample: &[u64], partitions: u32) -> Self {
        const DEPTH: u32 = 4;
        let coarse = Self::train(sample, partitions);
        let mut starts = Vec::new();
        let mut any_cut = false;
        for keys in sample.chunk_by(|&a, &b| coarse.partition(a) == coarse.partition(b)) {
            let start = coarse.least_key(coarse.partition(keys[0])).expect("the partition has a key");
            let before = starts.len();
            straighten(keys, start.max(sample[0]), DEPTH, &mut starts);
            any_cut |= starts.len() > before + 1;
        }
        if !any_cut {
            return coarse;
        }
        Self { partitions: starts.len() as u32, form: Form::Quantiles(Quantiles::starting_at(starts)) }
    }

    /// The same model with its prediction scaled up, so that each partition becomes `factor` of them. That needs no
    /// larger sample, and keeps the model in the cache. `sample` is what it was trained on.
    pub fn scaled(self, sample: &[u64], factor: u32) -> Self {
        let partitions = self.partitions * factor;
        let form = match (&self.form, sample) {
            _ if factor == 1 => return self,
            (Form::Line(_), [least, .., greatest]) => Form::Line(Line::new(*least, *greatest, partitions)),
            _ => Form::Scaled(Spread::new(self, sample, partitions as usize).into()),
        };
        Self { form, partitions }
    }

    pub fn partitions(&self) -> u32 {
        self.partitions
    }

    pub fn partition(&self, key: u64) -> u32 {
        match &self.form {
            Form::Line(line) => line.slot(key),
            Form::Table(line, table) => table[line.slot(key) as usize].into(),
            Form::Quantiles(quantiles) => quantiles.partition(key),
            Form::Scaled(spread) => spread.slot(key) as u32,
        }
    }

    /// The partition of each tuple's key.
    pub fn partitions_of<F: Format>(&self, simd: Simd, format: F, tuples: &[F::Tuple], out: &mut [u32]) {
        match &self.form {
            Form::Line(line) => line.slots(simd, format, tuples, out),
            Form::Table(line, table) => {
                line.slots(simd, format, tuples, out);
                out.iter_mut().for_each(|cell| *cell = table[*cell as usize].into());
            }
            Form::Quantiles(quantiles) => quantiles.partitions_of(simd, format, tuples, out),
            Form::Scaled(spread) => spread.narrow_slots(simd, format, tuples, out),
        }
    }

    /// All keys that go to `partition`, if any do.
    pub fn keys_of(&self, partition: u32) -> Option<KeyRange> {
        let low = self.least_key(partition)?;
        let high = self.least_key(partition + 1).map_or(Some(u64::MAX), |next| next.checked_sub(1))?;
        (low <= high).then_some(KeyRange { low, high })
    }

    /// The least key in `partition` or a later one, if any key goes that far.
    pub fn least_key(&self, partition: u32) -> Option<u64> {
        self.least_key_within(partition, KeyRange::ALL)
    }

    /// As [`least_key`](Self::least_key), among some keys only. The fewer they are, the shorter is the search.
    pub(super) fn least_key_within(&self, partition: u32, keys: KeyRange) -> Option<u64> {
        let KeyRange { mut low, mut high } = keys;
        if let Form::Quantiles(quantiles) = &self.form {
            return quantiles.least_key(partition).filter(|&key| key <= high).map(|key| key.max(low));
        }
        while low < high {
            let middle = low + (high - low) / 2;
            if self.partition(middle) < partition { low = middle + 1 } else { high = middle }
        }
        (self.partition(low) >= partition).then_some(low)
    }
}

/// Whether some slot of the line gets more than `most_keys` of the sorted sample.
fn overfills(line: &Line, mut sample: &[u64], most_keys: usize) -> bool {
    while sample.len() > most_keys {
        let slot = line.slot(sample[0]);
        let keys = sample[..=most_keys].partition_point(|&key| line.slot(key) == slot);
        if keys > most_keys {
            return true;
        }
        sample = &sample[keys..];
    }
    false
}

/// The table form, unless its cells are too coarse to balance the sample.
fn tabulate(quantiles: &Quantiles, sample: &[u64], partitions: u32, most_keys: usize) -> Option<Form> {
    u16::try_from(partitions).ok()?;
    // Leaving half a partition out at each end keeps outliers from stretching the cells.
    let ends = sample.len() / partitions as usize / 2;
    let cells = 16 * partitions;
    let line = Line::new(sample[ends.min((sample.len() - 1) / 2)], sample[sample.len() - 1 - ends], cells);
    let mut table = Vec::with_capacity(cells as usize);
    let mut partition = 0;
    let mut keys = 0;
    for cell in sample.chunk_by(|&a, &b| line.slot(a) == line.slot(b)) {
        let next = quantiles.partition(cell[cell.len() / 2]) as u16;
        keys = if next == partition { keys } else { 0 } + cell.chunk_by(PartialEq::eq).count();
        if keys > 2 * most_keys {
            return None;
        }
        partition = next;
        table.resize(line.slot(cell[0]) as usize + 1, partition);
    }
    table.resize(cells as usize, partition);
    Some(Form::Table(line, table))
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
        fn is_monotone_over_all_keys(mut sample in keys(3000), unseen in keys(300), partitions in 1..600u32) {
            sample.sort_unstable();
            let model = Cdf::train(&sample, partitions);
            let around = |&key: &u64| [key.wrapping_sub(1), key, key.wrapping_add(1)];
            let mut probes: Vec<u64> = sample.iter().chain(&unseen).chain(&[0]).flat_map(around).collect();
            probes.sort_unstable();
            let expected: Vec<u32> = probes.iter().map(|&key| model.partition(key)).collect();
            prop_assert!(expected.is_sorted() && expected.iter().all(|&partition| partition < partitions));
            for simd in Simd::available() {
                let mut got = vec![0; probes.len()];
                model.partitions_of(simd, Wide, &tuples(&probes), &mut got);
                prop_assert_eq!(&got, &expected);
            }
            for (&key, &partition) in probes.iter().zip(&expected).step_by(50) {
                let least = model.least_key(partition).unwrap();
                prop_assert!(least <= key && model.partition(least) == partition);
                prop_assert!(model.keys_of(partition).is_some_and(|keys| keys.low == least && keys.high >= key && model.partition(keys.high) == partition));
                prop_assert!(least == 0 || model.partition(least - 1) < partition);
            }
        }

        #[test]
        fn straightening_keeps_the_order_of_the_keys(mut sample in keys(3000), partitions in 1..40u32) {
            sample.sort_unstable();
            sample.dedup();
            let model = Cdf::train_straight(&sample, partitions);
            let probes = [0].into_iter().chain(sample).chain([u64::MAX]);
            let found: Vec<u32> = probes.map(|key| model.partition(key)).collect();
            prop_assert!(found.is_sorted() && found.iter().all(|&partition| partition < model.partitions()));
            prop_assert!(model.partitions() <= 16 * partitions);
        }

        #[test]
        fn balances_distinct_keys_of_any_shape(mut sample in keys(6000)) {
            sample.sort_unstable();
            sample.dedup();
            let model = Cdf::train(&sample, 64);
            let fullest = sample.chunk_by(|&a, &b| model.partition(a) == model.partition(b)).map(<[_]>::len).max();
            prop_assert!(fullest.unwrap_or(0) <= 2 * (sample.len() / 32 + 8));
        }
    }
}
