//! The share of a relation's partitions that one node joins.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Consecutive partitions, counted in steps so fine that the range can begin and end inside one.
///
/// A hot partition is divided among nodes in that way. Each producer then divides its own tuples of the
/// partition in the same proportion.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionRange {
    pub steps: Range<usize>,
}

impl PartitionRange {
    /// The number of steps in one partition.
    pub const STEPS: usize = 1 << 16;

    pub fn whole(partitions: Range<usize>) -> Self {
        Self { steps: partitions.start * Self::STEPS..partitions.end * Self::STEPS }
    }

    /// The partitions that the range touches.
    pub fn partitions(&self) -> Range<usize> {
        self.steps.start / Self::STEPS..self.steps.end.div_ceil(Self::STEPS)
    }

    /// Those of a partition's `len` tuples that lie within the range.
    pub fn part_of(&self, partition: usize, len: usize) -> Range<usize> {
        let bound =
            |step: usize| len * step.saturating_sub(partition * Self::STEPS).min(Self::STEPS) / Self::STEPS;
        bound(self.steps.start)..bound(self.steps.end)
    }

    /// Takes the bounds of the partitions that the range touches, and moves the outer two to its ends.
    pub(super) fn trim(&self, bounds: &mut [usize]) {
        let partitions = self.partitions();
        let part = |place: usize| {
            let part = self.part_of(partitions.start + place, bounds[place + 1] - bounds[place]);
            bounds[place] + part.start..bounds[place] + part.end
        };
        if let Some(last) = partitions.len().checked_sub(1) {
            let positions = part(0).start..part(last).end;
            bounds[0] = positions.start;
            bounds[last + 1] = positions.end;
        }
    }
}
