//! UHJ: one [unchained table](ljcoord_kernels::hash::unchained) on the smaller relation, which all nodes probe.
//!
//! The smaller relation is partitioned by its hash, so that each thread builds its own stretches of the table
//! without atomic writes. The larger relation is read once, and never moved.

use anyhow::Result;
use ljcoord_kernels::hash::HashFunction;
use ljcoord_kernels::hash::unchained::{Slots, UnchainedTable};
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::{PerSide, Tuple};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_protocol::{Area, Sharing, stage};
use ljcoord_worker::shuffle::{AssignedPartitions, PartitionRange};
use ljcoord_worker::{JoinStats, MORSEL, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::assignment::Assignment;
use crate::common::partition::{self, Treatment};
use crate::common::{self, buffers, sample};
use crate::prefetch::PREFETCH;
use crate::{
    AddressSpace, Environment, Executor, Family, Fanout, Join, KeyOrder, Need, Outcome, Plan, Settings,
    Visibility,
};

pub const UHJ: Join = Join {
    name: "uhj",
    summary: "one unchained hash table with Bloom tags, shared by all nodes",
    family: Family::Hash,
    visibility: Visibility::Listed,
    key_order: KeyOrder::Lost,
    address_space: AddressSpace::Shared { instead: "phj or lphj" },
    parameters: &[],
    stages: |table| _ = table.add::<BuildTable>().add::<ProbeTable>(),
    needs,
    buffers: |environment, settings| buffers::scattering(&of_smaller(environment), settings),
    homes: None,
    fanout: |_, _| Fanout::FOR_THE_CACHE,
    paper_transfer: Transfer::Pull,
    plan: Plan::Direct(run),
};

/// In each of these two areas, all regions together are one array.
const DIRECTORY: Area = Area::named("slots", Sharing::AllNodes);
const TUPLES: Area = Area::named("slottuples", Sharing::AllNodes);

fn of_smaller(environment: &Environment) -> Environment {
    environment.without(environment.geometry.smaller_side().other())
}

/// The first partition of a node. Each has them in proportion to its threads, as it has the arrays' pages.
fn first_partition(environment: &Environment, settings: &Settings, node: usize) -> usize {
    settings.fanout as usize * environment.geometry.first_thread(node) / environment.geometry.all_threads()
}

fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let geometry = &environment.geometry;
    let rows = geometry.rows[geometry.smaller_side()];
    let words = Slots::new(HashFunction::Mixed, rows, settings.fanout).directory_words();
    let of_node = |items: usize, node: usize| items.div_ceil(geometry.all_threads()) * geometry.threads[node];
    let mut needs = common::wide_shuffle_needs(&of_smaller(environment), settings);
    needs.push(environment.need::<u64>(DIRECTORY, |node| of_node(words, node)));
    needs.push(environment.need::<Tuple>(TUPLES, |node| of_node(rows, node)));
    needs
}

fn run(executor: &mut dyn Executor, settings: &Settings) -> Result<Outcome> {
    let environment = executor.environment().clone();
    let built = environment.geometry.smaller_side();
    let rows = environment.geometry.rows[built];
    let function =
        HashFunction::for_keys(rows, sample::glance(executor, stage::PARTITION, settings)?.span(built));
    let rule = Rule::Hash { function, buckets: settings.fanout };
    let partitions = partition::by_rule(executor, rule, Treatment::only(built), None)?;

    let first = |node: usize| first_partition(&environment, settings, node);
    let own = |node: usize| PerSide::both(PartitionRange::whole(first(node)..first(node + 1)));
    let mut first_tuples = Vec::new();
    let assignment = Assignment::new(&environment, &partitions, |sizes| {
        first_tuples.extend(
            environment.geometry.nodes().map(|node| sizes[built][..first(node)].iter().sum::<usize>()),
        );
        environment.geometry.nodes().map(own).collect()
    });
    assignment.shuffle_for_copying(executor, settings)?;

    let slots = Slots::new(function, rows, settings.fanout);
    executor.run_each(stage::BUILD, |node| BuildTable { slots, first_tuple: first_tuples[node] })?;
    Ok(common::join(executor, stage::PROBE, ProbeTable { slots, prefetching: PREFETCH.get(settings) })?
        .into())
}

/// Builds the node's partitions, whose tuples go to the array from `first_tuple` on.
#[derive(Serialize, Deserialize)]
struct BuildTable {
    slots: Slots,
    first_tuple: usize,
}

impl Stage for BuildTable {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let Self { slots, mut first_tuple } = self;
        let assigned: &AssignedPartitions = state.get()?;
        let built = node.geometry.smaller_side();
        let (first, sizes) = (assigned.first[built], &assigned.sizes[built]);
        areas.writing_anywhere(DIRECTORY, |directory, areas| {
            areas.writing_anywhere(TUPLES, |tuples, areas| {
                // The first word is never written, and so stays 0.
                let words = directory
                    .part_of_whole_mut(1 + first * slots.each..1 + (first + sizes.len()) * slots.each);
                let mut free =
                    tuples.part_of_whole_mut(first_tuple..first_tuple + sizes.iter().sum::<usize>());
                let tasks =
                    words.chunks_mut(slots.each).zip(sizes).enumerate().map(|(place, (words, &size))| {
                        first_tuple += size;
                        (
                            place,
                            words,
                            first_tuple - size,
                            free.split_off_mut(..size).expect("the sizes add up"),
                        )
                    });
                node.pool.stealing(tasks, |tasks| {
                    let mut reader = assigned.reader(node, areas);
                    for (place, words, first_tuple, tuples) in tasks {
                        slots.build(
                            node.simd,
                            first + place,
                            &reader.read_one(built, place),
                            words,
                            first_tuple,
                            tuples,
                        );
                    }
                });
            })
        });
        // The report counts the rows that each node has loaded, as it does for every join with one shared table.
        state.take::<AssignedPartitions>().map(drop)
    }
}

/// Probes with the node's chunk of the larger relation.
#[derive(Serialize, Deserialize)]
struct ProbeTable {
    slots: Slots,
    prefetching: bool,
}

impl Stage for ProbeTable {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<JoinStats> {
        let table = UnchainedTable {
            slots: self.slots,
            directory: areas.segment(DIRECTORY).whole(),
            tuples: areas.segment(TUPLES).whole(),
            prefetching: self.prefetching,
        };
        let built = node.geometry.smaller_side();
        Ok(node.join_tasks(
            node.chunk(areas, built.other()).chunks(MORSEL),
            || (),
            |(), morsel, matches| {
                matches.first_side(built);
                match &mut matches.pairs {
                    Some(pairs) => table.list(node.simd, morsel, pairs),
                    None => matches.tally += table.count(node.simd, morsel),
                }
            },
        ))
    }
}
