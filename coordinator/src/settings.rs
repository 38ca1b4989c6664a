//! A join's settings: the flags, with defaults from the machine and the sizes.

use ljcoord_protocol::report::{IndexPlacement, IndexSettings, Learned, Models, Settings};
use ljcoord_protocol::{Shuffle, Sorter, Transfer};

use crate::cli::Run;
use crate::engine::Engine;

pub fn of(options: &Run, engine: &Engine) -> Settings {
    let seed = options.data.seed;
    let preset = if options.paper {
        let paper = defaults(engine, options.fanout.or(Some(10_000)), seed);
        Settings { models: Models::Separate, sorter: Sorter::Bitonic, sample_percent: 1.0, ..paper }
    } else {
        defaults(engine, options.fanout, seed)
    };
    Settings {
        models: options.models.unwrap_or(preset.models),
        sorter: options.sorter.unwrap_or(preset.sorter),
        sample_percent: options.sample.unwrap_or(preset.sample_percent),
        shuffle: options.shuffle,
        transfer: options.transfer,
        learned: options.learned,
        index: IndexSettings {
            placement: options.index.index_placement.unwrap_or(preset.index.placement),
            gaps: options.index.gaps,
            spline_error: options.index.spline_error,
            prefetch: options.index.prefetch,
        },
        ..preset
    }
}

/// A partition should fill half of the L2 cache, unless the write-combining buffers then outgrow it.
/// The floor has a cap, or samples, models and histograms would grow with the square of the workers.
pub fn fanout(engine: &Engine, rows: usize) -> u32 {
    let l2 = engine.topology.l2_bytes as usize;
    (rows * 32 / l2).min(l2 / 128).max((32 * engine.geometry.all_threads()).min(1024)) as u32
}

pub fn defaults(engine: &Engine, fanout: Option<u32>, seed: u64) -> Settings {
    /// Enough sampled keys that few partitions get half as much again as their share.
    const KEYS_PER_PARTITION: f64 = 32.0;
    let [r, s] = engine.geometry.rows;
    let fanout = fanout.unwrap_or(self::fanout(engine, r.max(s)));
    let sample_percent = (100.0 * KEYS_PER_PARTITION * f64::from(fanout) / (r + s) as f64).min(1.0);
    Settings {
        models: Models::Shared,
        sorter: Sorter::Model,
        fanout,
        sample_percent,
        shuffle: Shuffle::Ring,
        transfer: Transfer::Pull,
        learned: Learned::Both,
        index: IndexSettings {
            placement: if engine.shared() { IndexPlacement::Interleave } else { IndexPlacement::Partition },
            ..IndexSettings::default()
        },
        seed,
    }
}
