//! The index that `CONTRIBUTING.md` walks through. It is meant to be read and copied, not to be fast.
//!
//! It is a sorted array with a *fence* for every `stride` keys. A search of the fences predicts a
//! stretch of the array, and a search of that stretch finds the key:
//!
//! ```text
//! stride   3
//! fences   9        20        31         the last key of each stretch
//! keys     2 5 9 | 11 14 20 | 31
//! values   one for each key
//! ```

use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{ABSENT, Index, Plan, Searcher, Structure, Subtree};
use ljcoord_kernels::simd::Simd;
use serde::{Deserialize, Serialize};

use crate::indexed::{IndexType, Plain, join};
use crate::{Join, NumberParameter, Parameter, Settings, Visibility};

pub const EXAMPLE_INLJ: Join = Join {
    visibility: Visibility::Hidden,
    ..join::<Fenced, Plain>("example-inlj", "sorted array with fences")
};

const STRIDE: NumberParameter = NumberParameter {
    flag: "example-stride",
    help: "Keys for each fence of the index of `example-inlj`",
    range: 1..=1 << 20,
    default: 64,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Fenced {
    stride: usize,
}

impl IndexType for Fenced {
    const PARAMETERS: &[&dyn Parameter] = &[&STRIDE];

    fn new(settings: &Settings) -> Self {
        Self { stride: STRIDE.get(settings) as usize }
    }
}

impl Structure for Fenced {
    fn train(&self, entries: &[Tuple]) -> Box<dyn Plan> {
        Box::new(FencedPlan { stride: self.stride, keys: entries.len() })
    }

    fn open<'a>(&self, _: Simd, sections: &[&'a [u64]]) -> Box<dyn Index + 'a> {
        Box::new(FencedIndex {
            stride: self.stride,
            fences: sections[0],
            keys: sections[1],
            values: sections[2],
        })
    }

    fn most_bytes_per_key(&self) -> usize {
        3 * size_of::<u64>()
    }
}

struct FencedPlan {
    stride: usize,
    keys: usize,
}

impl Plan for FencedPlan {
    fn sections(&self) -> Vec<usize> {
        vec![self.keys.div_ceil(self.stride), self.keys, self.keys]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        for (position, entry) in entries.iter().enumerate() {
            sections[0][position / self.stride] = entry.key;
            sections[1][position] = entry.key;
            sections[2][position] = entry.payload;
        }
    }
}

struct FencedIndex<'a> {
    stride: usize,
    fences: &'a [u64],
    keys: &'a [u64],
    values: &'a [u64],
}

impl Index for FencedIndex<'_> {
    /// A hint is the position at which the key's stretch begins.
    fn predict(&self, _: Subtree, batch: &[Tuple], hints: &mut [u64], _: bool) {
        for (probe, hint) in batch.iter().zip(hints) {
            let stretch = self.fences.partition_point(|&fence| fence < probe.key);
            *hint = self.keys.len().min(stretch * self.stride) as u64;
        }
    }

    fn search(&self, _: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        let mut steps = 0;
        for ((probe, &mut hint), value) in batch.iter().zip(hints).zip(values) {
            let start = hint as usize;
            let stretch = &self.keys[start..self.keys.len().min(start + self.stride)];
            let found = stretch.binary_search_by(|key| {
                steps += 1;
                key.cmp(&probe.key)
            });
            *value = found.map_or(ABSENT, |offset| self.values[start + offset]);
        }
        steps
    }
}
