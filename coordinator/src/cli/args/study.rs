//! The flags of `shuffle`.

use std::path::PathBuf;

use clap::Args;
use ljcoord_datasets::Dataset;
use ljcoord_joins::common::packing::Pack;
use ljcoord_protocol::shuffle::{Strategy, Transfer};

use super::job::{DataArgs, TRANSFERS};
use super::values::{named, within};
use crate::job::Machine;
use crate::study::{ShuffleStudy, Target};

#[derive(Args)]
pub struct StudyArgs {
    /// Generated keys
    #[arg(long, default_value = "seq_h", value_parser = named(Dataset::NAMED))]
    dataset: Dataset,
    /// Only these strategies [default: all]
    #[arg(long, value_delimiter = ',', value_parser = named(Strategy::NAMED))]
    shuffle: Vec<Strategy>,
    /// Whether consumers fetch their pieces, producers deliver them, or they are only read
    #[arg(long, default_value = "pull", value_parser = named(TRANSFERS))]
    transfer: Transfer,
    /// Whether a key and a row number travel as 8 bytes where both fit
    #[arg(long, default_value = "off", value_parser = named([("auto", Pack::Auto), ("off", Pack::Off)]))]
    pack: Pack,
    /// Numbers of workers to try, such as 2,4,8 [default: as --numa-nodes]
    #[arg(long, value_name = "COUNTS", value_delimiter = ',', value_parser = within(Machine::NUMA_NODES))]
    node_counts: Vec<usize>,
    /// Shuffle this often and report the median
    #[arg(long, value_name = "N", default_value = "5", value_parser = within(1..=1_000_000usize))]
    repeat: usize,
    /// Predict for mesh:N, ring:N or hypercube:N, an hwloc XML file or an hwloc synthetic description
    #[arg(long, value_name = "MACHINE", num_args = 0..=1, default_missing_value = "mesh:4", conflicts_with = "node_counts")]
    predict: Option<String>,
    /// Threads on each socket of a preset
    #[arg(long, value_name = "N", default_value = "8", requires = "predict", value_parser = within(1..=256usize))]
    socket_threads: usize,
    /// GB/s of a link in one direction [default: 20]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    link_gbps: Option<f64>,
    /// GB/s of a node's memory [default: 100]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    memory_gbps: Option<f64>,
    /// Bandwidths from `topology --measure --save`
    #[arg(long, value_name = "FILE", requires = "predict")]
    bandwidths: Option<PathBuf>,
    #[command(flatten)]
    data: DataArgs,
}

impl StudyArgs {
    pub fn study(self) -> ShuffleStudy {
        let Self { socket_threads, link_gbps, memory_gbps, bandwidths, .. } = self;
        ShuffleStudy {
            dataset: self.dataset,
            generation: self.data.generation(),
            dedup: self.data.dedup,
            strategies: self.shuffle,
            transfer: self.transfer,
            pack: self.pack,
            node_counts: self.node_counts,
            repeat: self.repeat,
            target: self.predict.map(|description| Target {
                description,
                socket_threads,
                link_gbps,
                memory_gbps,
                bandwidths,
            }),
        }
    }
}
