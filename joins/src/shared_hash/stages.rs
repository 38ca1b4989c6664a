//! Clearing, building and probing the shared table.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use ljcoord_kernels::hash::{Collisions, Homes, Link, SharedTable};
use ljcoord_protocol::{Area, Sharing, share};
use ljcoord_worker::{MORSEL, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::learned_hash::GuardedStats;

/// All regions together are one array: the table, and after it a link for each row if matches are listed.
pub const TABLE: Area = Area::atomic("table", Sharing::AllNodes);

/// How the build and the probe search the table.
#[derive(Serialize, Deserialize)]
pub struct TableSettings {
    pub homes: Homes,
    pub collisions: Collisions,
    pub prefetching: bool,
}

fn words_and_links(StageContext { node, areas, .. }: &StageContext) -> (&[AtomicU64], &[Link]) {
    let rows = node.geometry.rows[node.geometry.smaller_side()];
    let (words, rest) = areas.atomic(TABLE).words().split_at(SharedTable::words(rows));
    (words, rest.as_chunks().0)
}

fn table_and_links(context: &StageContext) -> Result<(SharedTable<'_>, &[Link])> {
    let TableSettings { homes, collisions, prefetching } = context.state.get()?;
    let (words, links) = words_and_links(context);
    Ok((SharedTable::new(context.node.simd, words, homes, *collisions, *prefetching), links))
}

/// Empties this node's share of the table, and leaves the settings for the two stages after it.
#[derive(Serialize, Deserialize)]
pub struct ClearTable(pub TableSettings);

impl Stage for ClearTable {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.state.put(self.0);
        let (words, _) = words_and_links(context);
        let geometry = &context.node.geometry;
        let first_thread = geometry.first_thread(context.node.number);
        context.node.pool.each(|thread| {
            let own = share(words.len(), first_thread + thread, geometry.all_threads());
            words[own].iter().for_each(|word| word.store(0, Relaxed));
        });
        Ok(())
    }
}

/// Inserts this node's chunk of the smaller relation. Returns whether the guard has fired.
#[derive(Serialize, Deserialize)]
pub struct BuildTable;

impl Stage for BuildTable {
    type Output = bool;

    fn run(self, context: &mut StageContext) -> Result<bool> {
        let (table, links) = table_and_links(context)?;
        let node = &context.node;
        let side = node.geometry.smaller_side();
        let first_rows = node.geometry.chunk(side, node.number).step_by(MORSEL);
        node.pool.stealing(node.chunk(&context.areas, side).chunks(MORSEL).zip(first_rows), |morsels| {
            morsels.for_each(|(morsel, first_row)| match node.pair_order() {
                Some(_) => table.insert_linked(morsel, links, first_row),
                None => table.insert(morsel),
            })
        });
        Ok(table.guard_fired())
    }
}

/// Probes with this node's chunk of the larger relation.
#[derive(Serialize, Deserialize)]
pub struct ProbeTable;

impl Stage for ProbeTable {
    type Output = GuardedStats;

    fn run(self, context: &mut StageContext) -> Result<GuardedStats> {
        let (table, links) = table_and_links(context)?;
        let node = &context.node;
        let built = node.geometry.smaller_side();
        let morsels = node.chunk(&context.areas, built.other()).chunks(MORSEL);
        let stats = node.join_tasks(
            morsels,
            || (),
            |(), morsel, matches| {
                matches.first_side(built);
                match &mut matches.pairs {
                    Some(pairs) => table.list(morsel, links, pairs),
                    None => matches.tally += table.probe(morsel),
                }
            },
        );
        Ok(GuardedStats { stats, guard_fired: table.guard_fired() })
    }
}
