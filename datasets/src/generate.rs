//! The synthetic datasets. A row is shuffled to an identity, and the identity alone decides its key.

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side, Tuple};
use rand::{Rng, RngCore, SeedableRng};
use rand_distr::{LogNormal, Zipf};
use rand_xoshiro::SplitMix64;
use serde::{Deserialize, Serialize};

use crate::fill_by;
use crate::permutation::Permutation;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dataset {
    SeqH,
    Unif,
    Lognorm,
    Sparse,
    Zipf,
    Clustered,
}

impl Dataset {
    pub const NAMED: [(&str, Self); 6] = [
        ("seq_h", Self::SeqH),
        ("unif", Self::Unif),
        ("lognorm", Self::Lognorm),
        ("sparse", Self::Sparse),
        ("zipf", Self::Zipf),
        ("clustered", Self::Clustered),
    ];

    /// Whether every row of S refers to a key of R. In the other datasets the two are independent.
    pub fn has_foreign_keys(self) -> bool {
        match self {
            Self::SeqH | Self::Unif | Self::Lognorm => false,
            Self::Sparse | Self::Zipf | Self::Clustered => true,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Generator {
    pub dataset: Dataset,
    pub side: Side,
    /// The rows of both relations, as the range of the keys depends on both.
    pub sizes: PerSide<usize>,
    pub seed: u64,
    pub sigma: f64,
    pub theta: f64,
    /// The percentage of rows that repeat the key of another row.
    pub duplicates: f64,
}

/// A bijection that looks random: the first output of SplitMix64 with this seed. It is written out so
/// that it is inlined into loops that hash every key.
#[inline]
pub fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// The random numbers that belong to `index` in a stream.
#[inline]
pub(crate) fn draws(stream: u64, index: u64) -> SplitMix64 {
    SplitMix64::seed_from_u64(mix(stream ^ index))
}

impl Generator {
    pub(crate) fn rows(&self) -> usize {
        self.sizes[self.side]
    }

    /// Whether the rule gives each row a key of its own.
    pub(crate) fn has_distinct_keys(&self) -> bool {
        let is_injective = match self.dataset {
            Dataset::SeqH => true,
            Dataset::Sparse => self.rows() <= self.sizes.r,
            Dataset::Zipf => self.side == Side::R,
            Dataset::Unif | Dataset::Lognorm | Dataset::Clustered => false,
        };
        is_injective && self.duplicates == 0.0
    }

    pub(crate) fn fill(&self, first: usize, out: &mut [Tuple]) -> Result<()> {
        let rows = self.rows() as u64;
        let r_rows = self.sizes.r.max(1) as u64;
        let scale = self.sizes.r.max(self.sizes.s) as f64;
        // One stream of random numbers is common to both relations, and each has one of its own.
        let both = mix(self.seed);
        let own = mix(both ^ (1 + self.side as u64));
        let shuffle = Permutation::new(rows, own);
        let originals = (rows - (rows as f64 * self.duplicates / 100.0) as u64).max(1);
        let identity = |row| match shuffle.at(row) {
            id if id < originals => id,
            id => draws(!own, id).random_range(0..originals),
        };
        match (self.dataset, self.side) {
            (Dataset::SeqH, _) => fill_by(first, out, |row| {
                let id = identity(row);
                let hole = draws(own, id / 9).random_range(0..10);
                id / 9 * 10 + id % 9 + u64::from(id % 9 >= hole)
            }),
            (Dataset::Unif, _) => {
                fill_by(first, out, |row| (draws(own, identity(row)).random::<f64>() * scale + 0.5) as u64);
            }
            (Dataset::Lognorm, _) => {
                let shape = LogNormal::new(0.0, self.sigma)?;
                fill_by(first, out, |row| (draws(own, identity(row)).sample(shape) * scale + 0.5) as u64);
            }
            (Dataset::Sparse, _) => fill_by(first, out, |row| mix(both ^ (identity(row) % r_rows))),
            (Dataset::Zipf, Side::R) => fill_by(first, out, identity),
            (Dataset::Zipf, Side::S) => {
                let ranks = Zipf::new(r_rows as f64, self.theta)?;
                let keys = Permutation::new(r_rows, both);
                fill_by(first, out, |row| {
                    keys.at((draws(own, identity(row)).sample(ranks) as u64).clamp(1, r_rows) - 1)
                });
            }
            (Dataset::Clustered, _) => fill_by(first, out, |row| clustered(both, identity(row) % r_rows)),
        }
        Ok(())
    }
}

/// Four levels of 32 clusters of unequal weight, each 2^8 to 2^11 times narrower than its parent.
fn clustered(seed: u64, id: u64) -> u64 {
    let mut rng = draws(seed, id);
    let mut cluster = seed;
    let mut key = 0u64;
    let mut narrowing = 0;
    for _ in 0..4 {
        let draw = u64::from(rng.random::<u16>());
        cluster = mix(cluster ^ ((draw * draw) >> 27));
        key = key.wrapping_add(cluster >> narrowing);
        narrowing += 8 + cluster % 4;
    }
    key.wrapping_add(rng.next_u64() >> narrowing)
}
