//! The stages that train, write and probe an index.

use std::sync::Mutex;

use anyhow::Result;
use ljcoord_kernels::index::{self, Blueprint, Prober, Probing, Profile, Structure};
use ljcoord_kernels::{Side, Tuple, parallel};
use ljcoord_protocol::{Area, AreaPart, Geometry};
use ljcoord_worker::shuffle::AssignedPartitions;
use ljcoord_worker::{Areas, JoinStats, MORSEL, Matches, Node, Pool, Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use super::{BUFFERS, IndexType};
use crate::common::GATHERED;

pub fn add<I: IndexType>(table: &mut StageTable) {
    table
        .add::<UseStructure<I>>()
        .add::<Concatenate>()
        .add::<TrainIndex>()
        .add::<WriteIndex>()
        .add::<ProbeIndex>()
        .add::<ProfileIndex>();
}

/// Names the kind of index for all later stages, until another is named. So those are compiled once, and not
/// for each kind.
#[derive(Serialize, Deserialize)]
pub struct UseStructure<I>(pub I);

type AnyStructure = Box<dyn Structure + Send>;

impl<I: IndexType> Stage for UseStructure<I> {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.kept.put::<AnyStructure>(Box::new(self.0));
        Ok(())
    }
}

/// Copies this node's sorted range of R to its place in [`GATHERED`], whose regions are taken as one array.
#[derive(Serialize, Deserialize)]
pub struct Concatenate {
    pub range: AreaPart,
    /// The byte of the array at which the range begins.
    pub offset: usize,
}

impl Stage for Concatenate {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        const BYTES_PER_TASK: usize = 1 << 20;
        areas.writing_anywhere(GATHERED, |array, areas| {
            let from: &[u8] = areas.part(self.range);
            let to: &mut [u8] = array.part_of_whole_mut(self.offset..self.offset + from.len());
            let tasks = to.chunks_mut(BYTES_PER_TASK).zip(from.chunks(BYTES_PER_TASK));
            node.pool.install(|| parallel::each(tasks, |(to, from)| to.copy_from_slice(from)));
        });
        Ok(())
    }
}

/// The sorted tuples that an index is built on.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum SortedR {
    Part(AreaPart),
    /// All of R, as [`Concatenate`] has left it.
    Concatenated,
}

impl SortedR {
    fn tuples<'a>(self, node: &Node, areas: &'a Areas) -> &'a [Tuple] {
        match self {
            Self::Part(part) => areas.part(part),
            Self::Concatenated => &areas.segment(GATHERED).whole()[..node.geometry.rows.r],
        }
    }
}

/// An index that is trained and not yet written.
struct Draft {
    blueprint: Blueprint,
    sorted: SortedR,
    /// A pool on the CPUs of all nodes, if all build this index together.
    wide_pool: Option<Pool>,
}

/// Trains an index on sorted tuples, and leaves its [`Draft`].
#[derive(Serialize, Deserialize)]
pub struct TrainIndex {
    pub sorted: SortedR,
    /// The CPUs to build with, if they are not just the node's own.
    pub cpus: Option<Vec<usize>>,
}

#[derive(Serialize, Deserialize)]
pub struct Trained {
    /// The size that the image will have.
    pub bytes: usize,
    /// The greatest key, unless there is none.
    pub last_key: Option<u64>,
}

impl Stage for TrainIndex {
    type Output = Trained;

    fn run(self, StageContext { node, areas, state, kept, .. }: &mut StageContext) -> Result<Trained> {
        let structure = kept.get::<AnyStructure>()?.as_ref();
        let wide_pool = self.cpus.as_deref().map(Pool::pinned).transpose()?;
        let tuples: &[Tuple] = self.sorted.tuples(node, areas);
        let blueprint =
            wide_pool.as_ref().unwrap_or(&node.pool).install(|| Blueprint::new(structure, tuples));
        let trained = Trained {
            bytes: size_of::<u64>() * blueprint.words(),
            last_key: tuples.last().map(|tuple| tuple.key),
        };
        state.put(Draft { blueprint, sorted: self.sorted, wide_pool });
        Ok(trained)
    }
}

/// Writes the node's [`Draft`], if it has one. Every node then forgets the build, and so its shuffle.
#[derive(Serialize, Deserialize)]
pub struct WriteIndex {
    pub into: Area,
}

impl Stage for WriteIndex {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        if let Some(Draft { blueprint, sorted, wide_pool }) = state.find() {
            areas.writing(self.into, |image: &mut [u64], areas| {
                wide_pool
                    .as_ref()
                    .unwrap_or(&node.pool)
                    .install(|| blueprint.write(sorted.tuples(node, areas), image));
            });
        }
        state.clear();
        Ok(())
    }
}

/// The node's probes in morsels: what a shuffle has brought of S, or else the node's own chunk.
fn morsels<'a>(node: &Node, areas: &'a Areas, assigned: Option<&AssignedPartitions>) -> Vec<&'a [Tuple]> {
    let fragments = match assigned {
        Some(assigned) => {
            (0..assigned.sizes.s.len()).flat_map(|place| assigned.fragments(areas, Side::S, place)).collect()
        }
        None => vec![node.chunk(areas, Side::S)],
    };
    fragments.into_iter().flat_map(|fragment| fragment.chunks(MORSEL)).collect()
}

pub fn probe_morsel(prober: &mut Prober, morsel: &[Tuple], matches: &mut Matches) {
    match &mut matches.pairs {
        Some(pairs) => prober.probe(morsel, pairs),
        None => prober.probe(morsel, &mut matches.tally),
    }
}

/// Joins the probes that still wait in request buffers.
pub fn finish_probes(prober: Prober, matches: &mut Matches) {
    match &mut matches.pairs {
        Some(pairs) => prober.finish(pairs),
        None => prober.finish(&mut matches.tally),
    }
}

/// The tuples that one thread has for its request buffers.
pub fn buffer_room(geometry: &Geometry) -> usize {
    index::buffer_room(geometry.most_of_thread(Side::S))
}

#[derive(Serialize, Deserialize)]
pub struct ProbeIndex {
    pub image: AreaPart,
    pub probing: Probing,
    /// The size of one thread's cache, which sizes its request buffers.
    pub cache_bytes: usize,
}

impl ProbeIndex {
    /// Calls `work` with the node's probes, and with a function that makes the prober of one thread.
    fn with_probers<O>(
        &self,
        StageContext { node, areas, state, kept, .. }: &mut StageContext,
        work: impl for<'a> FnOnce(&Node, Vec<&'a [Tuple]>, &(dyn Fn() -> Prober<'a> + Sync)) -> O,
    ) -> Result<O> {
        let structure = kept.get::<AnyStructure>()?.as_ref();
        Ok(areas.writing_if_reserved(BUFFERS, |room, areas| {
            let room: &mut [Tuple] = bytemuck::try_cast_slice_mut(room).unwrap_or_default();
            let rooms = Mutex::new(room.chunks_exact_mut(buffer_room(&node.geometry)));
            let start = || {
                let room = rooms.lock().ok().and_then(|mut rooms| rooms.next());
                assert!(room.is_some() || !self.probing.buffered, "the plan reserves the request buffers");
                let image = areas.part(self.image);
                Prober::new(
                    node.simd,
                    structure,
                    image,
                    self.probing,
                    self.cache_bytes,
                    room.unwrap_or_default(),
                )
            };
            work(node, morsels(node, areas, state.find()), &start)
        }))
    }
}

impl Stage for ProbeIndex {
    type Output = JoinStats;

    fn run(self, context: &mut StageContext) -> Result<JoinStats> {
        self.with_probers(context, |node, morsels, start| {
            node.join_tasks_and_finish(morsels.into_iter(), start, probe_morsel, finish_probes)
        })
    }
}

/// Looks up the last run's probes again, and times prediction and search apart.
#[derive(Serialize, Deserialize)]
pub struct ProfileIndex(pub ProbeIndex);

impl Stage for ProfileIndex {
    type Output = Profile;

    fn run(self, context: &mut StageContext) -> Result<Profile> {
        self.0.with_probers(context, |node, morsels, start| {
            node.pool.stealing(morsels.into_iter(), |morsels| start().profile(morsels)).into_iter().sum()
        })
    }
}
