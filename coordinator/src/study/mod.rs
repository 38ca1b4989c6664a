//! `ljcoord shuffle`: the shuffle alone, measured here or predicted for another machine.

mod interconnect;
pub mod measure;
mod predict;

use anyhow::Result;
use indicatif::DecimalBytes;
use ljcoord_datasets::Side;
use ljcoord_protocol::report::{SCHEMA, Settings, Traffic, Transport};
use ljcoord_protocol::{Order, Shuffle};
use serde_json::{Value, json};

use crate::cli::{Machine, STRATEGIES, Study};
use crate::commands::progress;
use crate::engine::{Engine, Input, Observers};
use crate::inputs::{deduplicated_if, generated};
use crate::plans::learned_sort;
use crate::render;

pub fn shuffle(machine: &Machine, options: &Study) -> Result<(String, Value)> {
    crate::across::check_study(machine, options)?;
    let _progress = progress("shuffling");
    let wanted = |&(_, strategy): &(&str, Shuffle)| {
        let possible = strategy != Shuffle::Direct || machine.transport == Transport::Shm;
        options.shuffle.is_empty() && possible || options.shuffle.contains(&strategy)
    };
    let strategies: Vec<_> = STRATEGIES.into_iter().filter(wanted).collect();
    if let Some(description) = &options.predict {
        let target = interconnect::Interconnect::new(description, options)?;
        let nodes = Some(target.threads.len());
        let mut partitioned =
            Partitioned::new(&Machine { numa_nodes: nodes, threads: nodes, ..machine.clone() }, options)?;
        let bytes = partitioned.shuffle(Shuffle::Ring)?.1.bytes;
        return Ok(predict::report(&target, &strategies, options.transfer, &bytes));
    }
    let counts: Vec<_> = options.node_counts.iter().copied().map(Some).collect();
    let (mut text, mut rows) = (String::new(), Vec::new());
    for numa_nodes in if counts.is_empty() { vec![machine.numa_nodes] } else { counts } {
        let mut partitioned = Partitioned::new(&Machine { numa_nodes, ..machine.clone() }, options)?;
        let (nodes, emulated) = (partitioned.engine.seats.len(), partitioned.engine.seats[0].emulated);
        // Strategies take turns after a round of warm-up, so that none has the colder or the quieter minute.
        let mut runs: Vec<Vec<_>> = strategies.iter().map(|_| Vec::new()).collect();
        for round in 0..=options.repeat {
            for (runs, &(_, strategy)) in runs.iter_mut().zip(&strategies) {
                runs.extend(Some(partitioned.shuffle(strategy)?).filter(|_| round > 0));
            }
        }
        text += &format!(
            "{nodes} {}nodes\nstrategy     seconds     GB/s  moved\n",
            if emulated { "emulated " } else { "" }
        );
        for (runs, (name, _)) in runs.iter_mut().zip(&strategies) {
            let all: Vec<f64> = runs.iter().map(|run| run.0).collect();
            runs.sort_by(|a, b| a.0.total_cmp(&b.0));
            let (seconds, traffic) = &runs[runs.len() / 2];
            let bytes: u64 = traffic.bytes.iter().flatten().sum();
            text += &format!(
                "{name:<10}{seconds:>10.5}{:>9.2}  {}\n",
                bytes as f64 / seconds / 1e9,
                DecimalBytes(bytes)
            );
            rows.push(json!({"nodes": nodes, "emulated": emulated, "transport": machine.transport, "seconds": seconds, "seconds_all": all, "shuffle": traffic}));
        }
        text += &render::matrix("MB from row to column", &runs[0][0].1.bytes, |&bytes| bytes as f64 / 1e6);
    }
    Ok((text, json!({"schema": SCHEMA, "predicted": false, "runs": rows})))
}

/// Data that BL-SJ has partitioned, ready to be shuffled any number of times.
struct Partitioned {
    engine: Engine,
    settings: Settings,
    assignment: crate::plans::assignment::Assignment,
}

impl Partitioned {
    fn new(machine: &Machine, options: &Study) -> Result<Self> {
        let source =
            |side| deduplicated_if(options.data.dedup, generated(options.dataset, side, &options.data));
        let sources = [source(Side::R)?, source(Side::S)?].map(Input::Source);
        let mut engine = Engine::start(machine, Observers::default())?;
        engine.resize(sources.each_ref().map(Input::rows))?;
        // This strategy needs every area that any other does.
        let settings = Settings {
            shuffle: Shuffle::RingSync,
            transfer: options.transfer,
            ..crate::settings::defaults(&engine, None, options.data.seed)
        };
        engine.reserve([engine.input_needs(), learned_sort::needs(&engine, &settings)].concat())?;
        (0..2).try_for_each(|side| engine.load(side, &sources[side]))?;
        let stores = ljcoord_kernels::partition::Stores::Combined;
        let ((assignment, _), _) =
            engine.timed(|engine| learned_sort::partition(engine, &settings, stores))?;
        Ok(Self { engine, settings, assignment })
    }

    fn shuffle(&mut self, shuffle: Shuffle) -> Result<(f64, Traffic)> {
        let settings = Settings { shuffle, ..self.settings };
        let ((), stages) = self.engine.timed(|engine| {
            self.assignment.shuffle(engine, &settings)?;
            if shuffle == Shuffle::Direct {
                engine.stage("read", |_| Order::ReadInPlace)?;
            }
            Ok(())
        })?;
        Ok((stages.iter().map(|stage| stage.seconds).sum(), self.engine.traffic(&settings)?.0))
    }
}
