//! What a partitioning stage leaves for the shuffle, and the room that it needs for that.

use anyhow::Result;
use ljcoord_kernels::format::Packing;
use ljcoord_kernels::partition::{PartitionMap, Shape};
use ljcoord_kernels::{PerSide, Side, parallel};
use ljcoord_protocol::{Area, Geometry};

use super::directory::DirectoryLayout;
use crate::StageContext;

/// The number of tuples in each partition of each relation.
pub type Histogram = PerSide<Vec<usize>>;

/// How the threads of a node divide its region of the scratch area.
///
/// ```text
/// | thread 0: R | thread 0: S | thread 1: R | thread 1: S | ...
/// ```
#[derive(Clone, Copy)]
pub struct ScratchLayout {
    pub fanout: u32,
    /// The layout of one thread's partitions of each relation.
    pub shapes: PerSide<Shape>,
}

impl ScratchLayout {
    pub fn new(geometry: &Geometry, fanout: u32) -> Self {
        Self { fanout, shapes: PerSide::from_fn(|side| Shape::new(geometry.most_of_thread(side), fanout)) }
    }

    /// The tuples of scratch that one thread has.
    pub fn thread_tuples(&self) -> usize {
        self.shapes.r.capacity() + self.shapes.s.capacity()
    }

    /// Where a relation's room begins within a thread's scratch.
    pub fn offset(&self, side: Side) -> usize {
        match side {
            Side::R => 0,
            Side::S => self.shapes.r.capacity(),
        }
    }

    /// The words of the directory area that one thread has.
    pub fn directory_words(&self) -> usize {
        2 * self.directory().words()
    }

    pub(super) fn directory(&self) -> DirectoryLayout {
        DirectoryLayout::new(self.fanout, self.shapes)
    }
}

/// What a shuffle moves for each tuple: the tuple itself, or the words of its payload.
#[derive(Clone, Copy)]
pub(crate) struct Cargo {
    pub sources: PerSide<Area>,
    pub inbox: Area,
    pub item_bytes: usize,
}

/// The partitions that a node's threads have made.
pub struct Partitioned {
    pub layout: ScratchLayout,
    /// How the tuples are packed, if they are. It holds for both relations, and on all nodes.
    pub packing: Option<Packing>,
    /// The area that holds each relation's partitions: the scratch, or the input if that came sorted.
    pub sources: PerSide<Area>,
    /// Each thread's partitions. In the scratch, their extents count from the start of the thread's own
    /// room, and in an input from the start of the node's chunk.
    pub maps: Vec<PerSide<PartitionMap>>,
}

impl Partitioned {
    pub fn tuple_bytes(&self) -> usize {
        Packing::tuple_bytes(self.packing.as_ref())
    }

    pub(super) fn cargo(&self) -> Cargo {
        Cargo { sources: self.sources, inbox: Area::Inbox, item_bytes: self.tuple_bytes() }
    }

    /// Writes each thread's directories, leaves `self` for the shuffle, and returns the node's histogram.
    pub fn publish(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<Histogram> {
        let directory = self.layout.directory();
        areas.writing(Area::Directory, |words: &mut [usize], _| {
            node.pool.each_with(words.chunks_mut(2 * directory.words()), |thread, both| {
                for (side, words) in Side::BOTH.into_iter().zip(both.chunks_mut(directory.words())) {
                    let origin = if self.sources[side].holds_rows() {
                        0
                    } else {
                        thread * self.layout.thread_tuples()
                    };
                    directory.write(&self.maps[thread][side], origin, words);
                }
            })
        });
        let histogram = node.pool.install(|| {
            PerSide::from_fn(|side| {
                let maps: Vec<_> = self.maps.iter().map(|maps| &maps[side]).collect();
                total_sizes(&maps, self.layout.fanout as usize)
            })
        });
        state.put(self);
        Ok(histogram)
    }
}

/// The size of each of `fanout` partitions, summed over `maps` on the current pool.
pub(super) fn total_sizes(maps: &[&PartitionMap], fanout: usize) -> Vec<usize> {
    const PARTITIONS_PER_TASK: usize = 128;
    let mut sizes = vec![0; fanout];
    parallel::each(sizes.chunks_mut(PARTITIONS_PER_TASK).enumerate(), |(task, sizes)| {
        for map in maps {
            let partitions = task * PARTITIONS_PER_TASK..;
            sizes.iter_mut().zip(partitions).for_each(|(size, partition)| *size += map.size(partition));
        }
    });
    sizes
}
