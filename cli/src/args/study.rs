//! The flags of `shuffle`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use ljcoord_engine::job::machine_settings::node_count;
use ljcoord_engine::job::{Job, settings};
use ljcoord_engine::settings::values::within;
use ljcoord_engine::settings::{Declaration, Form, choice, file};
use ljcoord_engine::study::{Aim, ShuffleStudy, Target};
use ljcoord_errors::Error;
use ljcoord_joins::common::delivery::LOCAL_VISITS;
use ljcoord_joins::common::packing::{PACK, Pack};
use ljcoord_joins::common::payloads::{MATERIALIZE, PAYLOAD_BYTES};
use ljcoord_joins::learned_sort::BLSJ;
use ljcoord_protocol::report::Workload;
use ljcoord_protocol::shuffle::Strategy;

use super::{FlagSet, Flags};
use crate::Program;

ljcoord_engine::settings! {
    /// The settings that mean something else than for `run`, or have another default.
    fn of_study under "Shuffle";
    /// R as a SOSD key file; alone, it is S too
    R: PathBuf = file("r").excludes(&["dataset", "size", "r-size", "s-size", "sigma", "s-sigma", "theta", "duplicates"]);
    /// S as a SOSD key file
    S: PathBuf = file("s").needs(&["r"]);
    /// Only these strategies [default: all]
    STRATEGIES: Strategy = choice("shuffle", "SHUFFLE", &Strategy::NAMED).form(Form::List);
    /// Whether a key and a row number travel as 8 bytes where both fit
    PACKING: Pack = choice("pack", "NAME", &[("auto", Pack::Auto), ("off", Pack::Off)]).default("off");
    /// Shuffle this often and report the median
    REPEAT: usize = settings::REPEAT.default("5");
}

pub struct OfStudy;

impl FlagSet for OfStudy {
    fn declarations() -> Vec<Declaration> {
        use settings::{COUNTERS, DATASET, EVENTS, FANOUT, LOCALITY, PERMUTE, SEED, TRANSFER};
        let shared = vec![
            DATASET.declaration(),
            PERMUTE.declaration(),
            LOCALITY.declaration(),
            SEED.declaration(),
            FANOUT.declaration(),
            TRANSFER.declaration(),
            COUNTERS.declaration(),
            EVENTS.declaration(),
        ];
        let mut parameters = settings::parameters();
        let wanted = [PAYLOAD_BYTES.flag, MATERIALIZE.flag, LOCAL_VISITS.flag];
        parameters.retain(|declaration| wanted.contains(&declaration.flag.name));
        [of_study(), settings::of_generation(), shared, parameters].concat()
    }
}

#[derive(Args)]
pub struct StudyArgs {
    /// Numbers of workers to try, such as 2,4,8 [default: as --numa-nodes]
    #[arg(long, value_name = "COUNTS", value_delimiter = ',', value_parser = node_count)]
    node_counts: Vec<usize>,
    /// Measure this machine's links, and show the model's prediction beside each measured shuffle
    #[arg(long, conflicts_with_all = ["node_counts", "predict"])]
    check_model: bool,
    /// Predict for mesh:N, ring:N, hypercube:N or switch:N, for a file from hwloc, `numactl -H` or Intel MLC, or for
    /// an hwloc synthetic description
    #[arg(long, value_name = "MACHINE", num_args = 0..=1, default_missing_value = "mesh:4", conflicts_with = "node_counts")]
    predict: Option<String>,
    /// Threads on each node, where the description has none
    #[arg(long, value_name = "N", default_value = "8", requires = "predict", value_parser = |text: &str| within(1..=256usize, text))]
    socket_threads: usize,
    /// GB/s of a link between sockets, or of a port on a switch, in one direction [default: 20, or 12.5]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = rate)]
    link_gbps: Option<f64>,
    /// GB/s of a node's memory [default: 100]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = rate)]
    memory_gbps: Option<f64>,
    /// GB/s of a node's memory if it is only written [default: as if it is read]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = rate)]
    write_gbps: Option<f64>,
    /// GB/s at which one core copies [default: no limit]
    #[arg(long, value_name = "GB/S", requires = "predict", value_parser = rate)]
    core_gbps: Option<f64>,
    /// Bandwidths from `topology --measure --save` or from Intel MLC
    #[arg(long, value_name = "FILE", requires = "predict")]
    bandwidths: Option<PathBuf>,
    #[command(flatten)]
    options: Flags<OfStudy>,
}

impl StudyArgs {
    pub fn study<P: Program>(self) -> Result<ShuffleStudy> {
        let given = &self.options.given;
        let mut job = Job::new(&BLSJ, Workload::Join, given)?;
        ensure!(
            !job.inputs.paths().any(P::is_table),
            Error::usage(
                "`shuffle` takes generated data and SOSD files; for tables, read the report of `run`"
            )
        );
        job.measurement.repeat = given.value(&REPEAT)?;
        job.options.shuffle = None;
        PACK.choose(&mut job.options.tuning, given.value(&PACKING)?);
        let strategies = given.all(&STRATEGIES)?;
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
        Ok(ShuffleStudy { job, strategies, node_counts: self.node_counts, aim })
    }
}

fn rate(text: &str) -> Result<f64, String> {
    within(0.001..=1e6, text)
}
