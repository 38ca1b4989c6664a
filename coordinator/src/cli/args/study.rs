//! The flags of `shuffle`.

use std::path::PathBuf;

use clap::Args;
use ljcoord_datasets::Dataset;
use ljcoord_joins::common::packing::{PACK, Pack};
use ljcoord_joins::common::payloads::{MATERIALIZE, Materialize, PAYLOAD_BYTES};
use ljcoord_joins::learned_sort::BLSJ;
use ljcoord_protocol::shuffle::{Strategy, Transfer};

use super::job::DataArgs;
use super::values::named;
use crate::job::values::{TRANSFERS, share, within};
use crate::job::{Inputs, Job, Machine, Origin};
use crate::study::{Aim, ShuffleStudy, Target};

#[derive(Args)]
pub struct StudyArgs {
    /// Generated keys
    #[arg(long, default_value = "seq_h", value_parser = named(Dataset::NAMED))]
    dataset: Dataset,
    /// R as a SOSD key file; alone, it is S too
    #[arg(long, value_name = "FILE", conflicts_with_all = ["dataset", "size", "r_size", "s_size", "sigma", "theta", "duplicates"])]
    r: Option<PathBuf>,
    /// S as a SOSD key file
    #[arg(long, value_name = "FILE", requires = "r", conflicts_with_all = ["dataset", "size", "r_size", "s_size", "sigma", "theta", "duplicates"])]
    s: Option<PathBuf>,
    /// Shuffle the files' rows before they are numbered
    #[arg(long, requires = "r")]
    permute: bool,
    /// Only these strategies [default: all]
    #[arg(long, value_delimiter = ',', value_parser = named(Strategy::NAMED))]
    shuffle: Vec<Strategy>,
    /// Whether consumers fetch their pieces, producers deliver them, or they are only read
    #[arg(long, default_value = "pull", value_parser = named(TRANSFERS))]
    transfer: Transfer,
    /// Whether a key and a row number travel as 8 bytes where both fit
    #[arg(long, default_value = "off", value_parser = named([("auto", Pack::Auto), ("off", Pack::Off)]))]
    pack: Pack,
    /// Partitions [default: from the cache size]
    #[arg(long, value_name = "N", value_parser = within(1..=1u32 << 20))]
    fanout: Option<u32>,
    #[arg(long, value_name = "N", help = PAYLOAD_BYTES.help, default_value = "8", value_parser = within(PAYLOAD_BYTES.range))]
    payload_bytes: u32,
    /// Whether wide payloads travel with their keys, or are fetched afterwards for each tuple
    #[arg(long, default_value = "early", value_parser = named(MATERIALIZE.choices.iter().copied()))]
    materialize: Materialize,
    /// Move this share of the rows, such as 0.8, to the node that would join them, before the clock starts
    #[arg(long, value_name = "SHARE", value_parser = share)]
    locality: Option<f64>,
    /// Numbers of workers to try, such as 2,4,8 [default: as --numa-nodes]
    #[arg(long, value_name = "COUNTS", value_delimiter = ',', value_parser = within(Machine::NUMA_NODES))]
    node_counts: Vec<usize>,
    /// Shuffle this often and report the median
    #[arg(long, value_name = "N", default_value = "5", value_parser = within(1..=1_000_000usize))]
    repeat: usize,
    /// Measure this machine's links, and show the model's prediction beside each measured shuffle
    #[arg(long, conflicts_with_all = ["node_counts", "predict"])]
    check_model: bool,
    /// Predict for mesh:N, ring:N, hypercube:N or switch:N, for a file from hwloc, `numactl -H` or Intel MLC, or for
    /// an hwloc synthetic description
    #[arg(long, value_name = "MACHINE", num_args = 0..=1, default_missing_value = "mesh:4", conflicts_with = "node_counts")]
    predict: Option<String>,
    /// Threads on each node, where the description has none
    #[arg(long, value_name = "N", default_value = "8", requires = "predict", value_parser = within(1..=256usize))]
    socket_threads: usize,
    /// GB/s of a link between sockets, or of a port on a switch, in one direction [default: 20, or 12.5]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    link_gbps: Option<f64>,
    /// GB/s of a node's memory [default: 100]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    memory_gbps: Option<f64>,
    /// GB/s of a node's memory if it is only written [default: as if it is read]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    write_gbps: Option<f64>,
    /// GB/s at which one core copies [default: no limit]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = within(0.001..=1e6))]
    core_gbps: Option<f64>,
    /// Bandwidths from `topology --measure --save` or from Intel MLC
    #[arg(long, value_name = "FILE", requires = "predict")]
    bandwidths: Option<PathBuf>,
    #[command(flatten)]
    data: DataArgs,
}

impl StudyArgs {
    pub fn study(self) -> ShuffleStudy {
        let mut job = Job::new(&BLSJ);
        job.inputs = Inputs {
            origin: match self.r {
                Some(r) => Origin::Files { r, s: self.s, permute: self.permute },
                None => Origin::Generated(self.dataset),
            },
            generation: self.data.generation(),
            dedup: Some(self.data.dedup),
            locality: self.locality,
            ..Inputs::default()
        };
        job.measurement.repeat = self.repeat;
        job.options.fanout = self.fanout;
        job.options.transfer = Some(self.transfer);
        job.options.tuning.0.insert(PAYLOAD_BYTES.flag, self.payload_bytes);
        MATERIALIZE.choose(&mut job.options.tuning, self.materialize);
        PACK.choose(&mut job.options.tuning, self.pack);
        let Self { socket_threads, link_gbps, memory_gbps, write_gbps, core_gbps, bandwidths, .. } = self;
        let aim = match self.predict {
            Some(description) => Aim::Predict(Target {
                description,
                socket_threads,
                link_gbps,
                memory_gbps,
                write_gbps,
                core_gbps,
                bandwidths,
            }),
            None if self.check_model => Aim::CheckModel,
            None => Aim::Measure,
        };
        ShuffleStudy { job, strategies: self.shuffle, node_counts: self.node_counts, aim }
    }
}
