//! The workers' side of the semi-join filter.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::hash::{Filter, FilterShape, copy_marked, count_marked};
use ljcoord_kernels::model::KeyRange;
use ljcoord_kernels::{Tuple, parallel};
use ljcoord_protocol::{Area, AreaPart, Sharing, share};
use ljcoord_worker::{Gather, Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use crate::common::survey::Extremes;

/// The node's copy of the filter. At first it has the bits of only the node's own rows.
pub const FILTER: Area = Area::named("filter", Sharing::AllNodes);
/// The node's slice of every node's filter. The first of these then becomes the merged slice.
pub const SLICES: Area = Area::named("filterslices", Sharing::AllNodes);

pub fn add(table: &mut StageTable) {
    table.add::<FindKeys>().add::<BuildFilter>().add::<MergeSlice>().add::<TestRows>();
    table.add::<KeepPassed>().add::<RestoreRows>();
}

/// Looks for some keys in one in `stride` blocks of the node's chunk of the smaller relation.
#[derive(Serialize, Deserialize)]
pub struct FindKeys {
    /// These are sorted.
    #[serde(with = "ljcoord_protocol::raw_words")]
    pub wanted: Vec<u64>,
    pub stride: usize,
}

#[derive(Serialize, Deserialize)]
pub struct FoundKeys {
    /// These are sorted.
    #[serde(with = "ljcoord_protocol::raw_words")]
    pub found: Vec<u64>,
    /// The least and the greatest key that was read.
    pub keys: KeyRange,
}

impl Stage for FindKeys {
    type Output = FoundKeys;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<FoundKeys> {
        const BLOCK: usize = 1024;
        let side = node.geometry.smaller_side();
        let wanted: Vec<Tuple> = self.wanted.iter().map(|&key| Tuple { key, payload: 0 }).collect();
        let filter = Filter::new(node.simd, &wanted);
        let by_thread = node.pool.each(|thread| {
            let rows = &node.chunk(areas, side)[node.rows_of_thread(side, thread)];
            let mut is_found = vec![false; wanted.len()];
            let mut keys = KeyRange::NONE;
            // A short chunk is read in the same proportion.
            for block in
                rows.chunks(BLOCK * self.stride).map(|blocks| &blocks[..blocks.len().div_ceil(self.stride)])
            {
                let passed = filter.sift(block, block.len()).expect("no more than all can pass");
                let places = passed.iter().filter_map(|tuple| self.wanted.binary_search(&tuple.key).ok());
                places.for_each(|place| is_found[place] = true);
                keys = keys.and(Extremes::of(node.simd, block).keys());
            }
            (
                (0..wanted.len())
                    .filter(|&place| is_found[place])
                    .map(|place| self.wanted[place])
                    .collect::<Vec<_>>(),
                keys,
            )
        });
        let keys = by_thread.iter().map(|&(_, keys)| keys).fold(KeyRange::NONE, KeyRange::and);
        let mut found: Vec<u64> = by_thread.into_iter().flat_map(|(found, _)| found).collect();
        found.sort_unstable();
        found.dedup();
        Ok(FoundKeys { found, keys })
    }
}

/// Sets the bits of the node's chunk of the smaller relation.
#[derive(Serialize, Deserialize)]
pub struct BuildFilter(pub FilterShape);

impl Stage for BuildFilter {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        let side = node.geometry.smaller_side();
        areas.writing(FILTER, |words: &mut [u64], areas| {
            let words = &mut words[..self.0.words()];
            node.pool.install(|| parallel::fill(words, |_| 0));
            let words = parallel::as_atomic(words);
            node.pool.each(|thread| {
                self.0.insert(node.simd, words, &node.chunk(areas, side)[node.rows_of_thread(side, thread)]);
            });
        });
        Ok(())
    }
}

/// Copies some words of each node's region of an area, in the order of the nodes. Returns the bytes from others.
fn gather(
    context: &mut StageContext,
    from: Area,
    into: Area,
    words: impl Fn(usize) -> Range<usize>,
) -> Result<u64> {
    let part = |node| AreaPart {
        node,
        area: from,
        offset: words(node).start * size_of::<u64>(),
        bytes: words(node).len() * size_of::<u64>(),
    };
    let parts: Vec<_> = context.node.geometry.nodes().map(part).collect();
    let remote =
        parts.iter().filter(|part| part.node != context.node.number).map(|part| part.bytes as u64).sum();
    Gather { into, parts }.run(context).map(|_| remote)
}

/// Merges this node's slice of all nodes' filters. Returns the bytes that it has fetched for that.
#[derive(Serialize, Deserialize)]
pub struct MergeSlice(pub FilterShape);

impl Stage for MergeSlice {
    type Output = u64;

    fn run(self, context: &mut StageContext) -> Result<u64> {
        const WORDS_PER_TASK: usize = 1 << 13;
        let nodes = context.areas.nodes();
        let own = share(self.0.words(), context.node.number, nodes);
        let fetched = gather(context, FILTER, SLICES, |_| own.clone())?;
        context.areas.writing(SLICES, |slices: &mut [u64], _| {
            let (merged, others) = slices[..nodes * own.len()].split_at_mut(own.len());
            context.node.pool.install(|| {
                parallel::each(merged.chunks_mut(WORDS_PER_TASK).enumerate(), |(task, merged)| {
                    for other in others.chunks(own.len()) {
                        merged
                            .iter_mut()
                            .zip(&other[task * WORDS_PER_TASK..])
                            .for_each(|(all, word)| *all |= word);
                    }
                })
            });
        });
        Ok(fetched)
    }
}

/// For each thread, a bit for each of its rows of the larger relation, and the number that are set.
struct Marks(Vec<(Vec<u64>, usize)>);

/// Fetches the merged slices, and tests the node's chunk of the larger relation. Leaves [`Marks`], and returns
/// the number of rows that have passed and the bytes that were fetched.
#[derive(Serialize, Deserialize)]
pub struct TestRows(pub FilterShape);

impl Stage for TestRows {
    type Output = (usize, u64);

    fn run(self, context: &mut StageContext) -> Result<(usize, u64)> {
        let nodes = context.areas.nodes();
        let fetched = gather(context, SLICES, FILTER, |node| 0..share(self.0.words(), node, nodes).len())?;
        let StageContext { node, areas, state, .. } = context;
        let side = node.geometry.smaller_side().other();
        let marks = node.pool.each(|thread| {
            let rows = &node.chunk(areas, side)[node.rows_of_thread(side, thread)];
            let marks = self.0.marks(node.simd, areas.own(FILTER), rows);
            let passed = count_marked(&marks);
            (marks, passed)
        });
        let passed = marks.iter().map(|&(_, passed)| passed).sum();
        state.put(Marks(marks));
        Ok((passed, fetched))
    }
}

/// Copies the marked rows, of which each node has so many, and lets them stand for their relation.
#[derive(Serialize, Deserialize)]
pub struct KeepPassed(pub Vec<usize>);

impl Stage for KeepPassed {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let Marks(by_thread) = state.take()?;
        let side = node.geometry.smaller_side().other();
        areas.writing(Area::Passed, |mut free: &mut [Tuple], areas| {
            let with_room =
                |(marks, passed)| (marks, free.split_off_mut(..passed).expect("the plan reserves room"));
            node.pool.each_with(by_thread.into_iter().map(with_room), |thread, (marks, room)| {
                copy_marked(&node.chunk(areas, side)[node.rows_of_thread(side, thread)], &marks, room);
            });
        });
        node.geometry = node.geometry.filtered(side, &self.0);
        Ok(())
    }
}

/// Undoes [`KeepPassed`], once the join is over.
#[derive(Serialize, Deserialize)]
pub struct RestoreRows;

impl Stage for RestoreRows {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.node.geometry = context.node.geometry.loaded();
        Ok(())
    }
}
