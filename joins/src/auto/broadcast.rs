//! The broadcast join, which only `auto` runs. Every node gets all of the smaller relation, and probes it
//! with its own chunk of the larger, which never moves.

use anyhow::Result;
use ljcoord_kernels::format::Wide;
use ljcoord_kernels::hash::{Filter, LocalTable, SlotFunction};
use ljcoord_kernels::index::structures::ChainedHash;
use ljcoord_kernels::index::{self, Blueprint, Prober, Probing};
use ljcoord_kernels::model::KeyRange;
use ljcoord_kernels::{Tuple, grown};
use ljcoord_protocol::stage;
use ljcoord_worker::{JoinStats, MORSEL, Matches, Stage, StageContext, StageTable};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::common::{self, Broadcast, GATHERED};
use crate::indexed::INDEX;
use crate::indexed::stages::{finish_probes, probe_morsel};
use crate::{Environment, Executor, Need, Outcome};

/// What the probes look their keys up in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Array,
    FilteredIndex,
}

pub fn stages(table: &mut StageTable) {
    table.add::<ArrayJoin>().add::<FilteredJoin>();
}

pub fn needs(environment: &Environment) -> Vec<Need> {
    let rows = environment.geometry.rows[environment.geometry.smaller_side()];
    vec![
        environment.need::<Tuple>(GATHERED, |_| rows),
        environment.need::<u8>(INDEX, |_| index::most_bytes(&ChainedHash::ADAPTIVE, rows)),
    ]
}

/// Each thread has an array of the whole smaller relation, with up to four slots for each row.
pub fn buffers(environment: &Environment) -> usize {
    let rows = environment.geometry.rows[environment.geometry.smaller_side()];
    (6 * rows + MORSEL) * size_of::<Tuple>()
}

pub fn run(executor: &mut dyn Executor, lookup: Lookup) -> Result<Outcome> {
    executor.run(stage::SHUFFLE, Broadcast(executor.environment().geometry.smaller_side()))?;
    let tally = match lookup {
        Lookup::Array => common::join(executor, stage::JOIN, ArrayJoin)?,
        Lookup::FilteredIndex => common::join(executor, stage::JOIN, FilteredJoin)?,
    };
    Ok(tally.into())
}

/// For dense keys. Each thread builds a table of its own, which for such keys is an array.
#[derive(Serialize, Deserialize)]
struct ArrayJoin;

impl Stage for ArrayJoin {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<JoinStats> {
        let built = node.geometry.smaller_side();
        let build = &areas.own(GATHERED)[..node.geometry.rows[built]];
        Ok(node.join_tasks(
            0..node.pool.threads(),
            || LocalTable::new(node.simd, Wide, true),
            |table, part, matches| {
                let probes = &node.chunk(areas, built.other())[node.rows_of_thread(built.other(), part)];
                matches.first_side(built);
                match &mut matches.pairs {
                    Some(pairs) => {
                        table.list(SlotFunction::Learned(KeyRange::ALL), &[build], &[probes], pairs)
                    }
                    None => {
                        matches.tally +=
                            table.count(SlotFunction::Learned(KeyRange::ALL), &[build], &[probes])
                    }
                }
            },
        ))
    }
}

/// For any keys. The node builds one hash index, and a filter to stand in front of it.
#[derive(Serialize, Deserialize)]
struct FilteredJoin;

impl Stage for FilteredJoin {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<JoinStats> {
        let built = node.geometry.smaller_side();
        let rows = node.geometry.rows[built];
        areas.writing(GATHERED, |tuples: &mut [Tuple], _| {
            node.pool.install(|| tuples[..rows].par_sort_unstable_by_key(|tuple| tuple.key));
        });
        Ok(areas.writing(INDEX, |room: &mut [u64], areas| {
            let sorted = &areas.own(GATHERED)[..rows];
            let (blueprint, filter) = node.pool.install(|| {
                rayon::join(
                    || Blueprint::new(&ChainedHash::ADAPTIVE, sorted),
                    || Filter::new(node.simd, sorted),
                )
            });
            // The plan's room is an estimate, so the image may have to go elsewhere.
            let mut spare = Vec::new();
            let image =
                room.get_mut(..blueprint.words()).unwrap_or_else(|| grown(&mut spare, blueprint.words()));
            node.pool.install(|| blueprint.write(sorted, image));
            let start =
                || Prober::new(node.simd, &ChainedHash::ADAPTIVE, image, Probing::PREFETCHED, 0, &mut []);
            let join = |prober: &mut Prober, morsel: &[Tuple], matches: &mut Matches| {
                // If over a quarter of the first probes pass, copying them would cost more than the filter saves.
                let first = &morsel[..morsel.len().min(256)];
                let passed =
                    filter.sift(first, first.len() / 4).and_then(|_| filter.sift(morsel, morsel.len() / 2));
                matches.first_side(built);
                probe_morsel(prober, passed.as_deref().unwrap_or(morsel), matches);
            };
            node.join_tasks_and_finish(
                node.chunk(areas, built.other()).chunks(MORSEL),
                start,
                join,
                finish_probes,
            )
        }))
    }
}
