//! The views of a [`Mapping`]: plain slices, atomic words, or means of waiting. A mapping gets one of them
//! for good, so no atomic store can change what a live slice shows.
//!
//! # The contract between processes
//!
//! Within a process, the borrow checker keeps readers and writers of a [`Segment`] apart. It cannot see
//! other processes, so every plan has to keep two rules:
//!
//! 1. All processes take the same view of a segment.
//! 2. While a process holds a mutable slice of a [`Segment`], no other process holds any slice of those bytes.
//!
//! Plans keep the second rule by *phases*. A phase ends when all workers have replied to a stage, or have
//! met at a [`Barrier`], and both of these order the writes before them with the reads after them. In one
//! phase, a byte has either one writing process or any number of reading ones:
//!
//! | in one phase | example |
//! |---|---|
//! | each node writes its own region | partitioning |
//! | all nodes read any region | a pulling shuffle |
//! | nodes write stretches that they have agreed on, in any region | a pushing shuffle |
//!
//! Memory that processes read and write within one phase, such as the hash table of `nphj`, has to be an
//! [`AtomicSegment`].

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use bytemuck::Pod;

use crate::{Barrier, Mapping, Turnstile};

/// Shared memory as plain slices.
///
/// Writing takes `&mut self`, so a slice that is being read cannot change:
///
/// ```compile_fail,E0502
/// let mut segment = ljcoord_shm::Segment::from(ljcoord_shm::Mapping::on_heap(8));
/// let words: &[u64] = segment.region(0);
/// segment.region_mut::<u64>(0)[0] = 1;
/// assert_eq!(words[0], 0);
/// ```
pub struct Segment(Mapping);

impl From<Mapping> for Segment {
    fn from(mapping: Mapping) -> Self {
        Self(mapping)
    }
}

impl Segment {
    pub fn mapping(&self) -> &Mapping {
        &self.0
    }

    pub fn into_mapping(self) -> Mapping {
        self.0
    }

    pub fn region<T: Pod>(&self, index: usize) -> &[T] {
        self.slice(self.0.layout().region(index))
    }

    pub fn region_mut<T: Pod>(&mut self, index: usize) -> &mut [T] {
        self.slice_mut(self.0.layout().region(index))
    }

    /// All regions as one array, for a phase in which no process writes the segment.
    pub fn whole<T: Pod>(&self) -> &[T] {
        self.slice(0..self.0.layout().bytes())
    }

    /// Some items of that array, for a phase in which the nodes have agreed on who writes which.
    pub fn part_of_whole_mut<T: Pod>(&mut self, items: Range<usize>) -> &mut [T] {
        self.slice_mut(bytes_of::<T>(items, 0..self.0.layout().bytes()))
    }

    /// A stretch of items in each region, for a phase in which the nodes have agreed on who writes which.
    pub fn stretches_mut<T: Pod>(&mut self, stretch: impl Fn(usize) -> Range<usize>) -> Vec<&mut [T]> {
        let part = |index| {
            let bytes = bytes_of::<T>(stretch(index), self.0.layout().region(index));
            let start = self.0.address(bytes.start);
            // SAFETY: as in `slice_mut`. Each stretch lies within a region of its own, so no two overlap.
            bytemuck::cast_slice_mut(unsafe { std::slice::from_raw_parts_mut(start, bytes.len()) })
        };
        (0..self.0.layout().regions()).map(part).collect()
    }

    /// `bytes` lie within the layout.
    fn slice<T: Pod>(&self, bytes: Range<usize>) -> &[T] {
        // SAFETY: the bytes are mapped while `self` lives. This process can write them only through
        // `&mut self`, and by the contract no other process writes them now.
        bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(self.0.address(bytes.start), bytes.len()) })
    }

    /// `bytes` lie within the layout.
    fn slice_mut<T: Pod>(&mut self, bytes: Range<usize>) -> &mut [T] {
        let start = self.0.address(bytes.start);
        // SAFETY: the bytes are mapped while `self` lives. `self` is this process's only way to them and is
        // borrowed alone, and by the contract no other process uses them now.
        bytemuck::cast_slice_mut(unsafe { std::slice::from_raw_parts_mut(start, bytes.len()) })
    }
}

/// Where some items of an array lie, if the array takes the bytes `within`. Panics if they lie outside.
fn bytes_of<T>(items: Range<usize>, within: Range<usize>) -> Range<usize> {
    assert!(items.start <= items.end && items.end <= within.len() / size_of::<T>());
    within.start + items.start * size_of::<T>()..within.start + items.end * size_of::<T>()
}

/// Shared memory that any thread of any process may read and write at any time, as atomic words.
pub struct AtomicSegment(Mapping);

impl From<Mapping> for AtomicSegment {
    fn from(mapping: Mapping) -> Self {
        Self(mapping)
    }
}

impl AtomicSegment {
    pub fn mapping(&self) -> &Mapping {
        &self.0
    }

    /// All regions as one array.
    pub fn words(&self) -> &[AtomicU64] {
        let count = self.0.layout().bytes() / size_of::<AtomicU64>();
        // SAFETY: the bytes are mapped while `self` lives, and aligned. Every process uses them only as these words.
        unsafe { std::slice::from_raw_parts(self.0.address(0).cast(), count) }
    }
}

/// Shared memory by which processes wait for each other, with some counters beside that.
///
/// ```text
/// | turnstile | turnstile | turnstile | barrier | counters ... |      a cache line each, up to the counters
/// ```
///
/// It is a type of its own because the kernel waits on words of 32 bits, and Rust does not allow atomics of
/// different sizes on the same bytes.
pub struct SyncSegment(Mapping);

#[repr(C, align(64))]
struct Header {
    turnstiles: [Turnstile; 3],
    barrier: Barrier,
}

impl From<Mapping> for SyncSegment {
    fn from(mapping: Mapping) -> Self {
        assert!(mapping.layout().bytes() >= size_of::<Header>());
        Self(mapping)
    }
}

impl SyncSegment {
    pub fn mapping(&self) -> &Mapping {
        &self.0
    }

    fn header(&self) -> &Header {
        // SAFETY: the bytes are mapped while `self` lives, and aligned to a cache line. A header consists of
        // atomic integers, for which any bits are valid, and every process uses these bytes only as that.
        unsafe { &*self.0.address(0).cast() }
    }

    pub fn turnstiles(&self) -> &[Turnstile; 3] {
        &self.header().turnstiles
    }

    pub fn barrier(&self) -> &Barrier {
        &self.header().barrier
    }

    pub fn counters(&self) -> &[AtomicU64] {
        let count = (self.0.layout().bytes() - size_of::<Header>()) / size_of::<AtomicU64>();
        // SAFETY: the bytes are mapped while `self` lives, and aligned. Every process uses them only as these words.
        unsafe { std::slice::from_raw_parts(self.0.address(size_of::<Header>()).cast(), count) }
    }
}
