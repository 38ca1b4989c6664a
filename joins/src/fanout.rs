//! What the fan-out of a join counts, and its default.

pub use ljcoord_protocol::report::FanoutUnit;

use crate::{Environment, Preset, Settings};

/// The most partitions of a relation where each thread has its own: 10,000 for each of 400 threads. The
/// coordinator holds the place of every one.
const MOST_PARTITIONS: usize = 1 << 22;
/// The fan-out that the paper gives for BL-SJ.
pub const OF_PAPER: u32 = 10_000;

#[derive(Clone, Copy)]
pub struct Fanout {
    pub unit: FanoutUnit,
    /// Without a default of its own, the number follows from the sizes and the cache.
    pub default: Option<u32>,
}

impl Fanout {
    /// Partitions that fit the cache, under either preset.
    pub const FOR_THE_CACHE: Self = Self { unit: FanoutUnit::Partitions, default: None };
    pub const UNUSED: Self = Self { unit: FanoutUnit::Nothing, default: None };

    /// For a number that is 10,000 under the paper's preset.
    pub fn as_in_blsj(unit: FanoutUnit, settings: &Settings) -> Self {
        Self { unit, default: (settings.preset == Preset::Paper).then_some(OF_PAPER) }
    }

    /// The number that takes effect if `given` is asked for, unless it is left to the sizes.
    pub(crate) fn fixed(self, given: Option<u32>, environment: &Environment) -> Option<u32> {
        let most = match self.unit {
            FanoutUnit::PartitionsOfEachThread => {
                (MOST_PARTITIONS / environment.geometry.all_threads()) as u32
            }
            _ => u32::MAX,
        };
        given.or(self.default).map(|fanout| fanout.min(most))
    }
}

/// The fan-out at which a partition of a relation of `rows` fills half of the L2 cache.
pub(crate) fn for_the_cache(environment: &Environment, rows: usize) -> u32 {
    let l2 = environment.l2_bytes;
    // Beyond this, the write-combining buffers would take more than twice the cache.
    let most = l2 / 128;
    // Each thread should have several partitions to steal. Without the cap, the samples, models and
    // histograms of all workers together would grow with the square of their number.
    let least = (32 * environment.geometry.all_threads()).min(1024);
    (rows * 32 / l2).min(most).max(least) as u32
}
