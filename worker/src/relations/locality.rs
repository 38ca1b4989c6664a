//! The stages that move rows to or from their *homes*, the nodes that will join them. Rows keep their numbers.
//!
//! ```text
//! input --GroupByHome--> GROUPED --Gather--> DEALT --Mix--> input
//! ```

use anyhow::Result;
use ljcoord_datasets::{Permutation, mix};
use ljcoord_kernels::partition::Rule;
use ljcoord_kernels::{Side, Tuple, parallel};
use ljcoord_protocol::{Area, Sharing};
use serde::{Deserialize, Serialize};

use crate::{Stage, StageContext, StageTable};

pub const GROUPED: Area = Area::named("by-home", Sharing::AllNodes);
pub const DEALT: Area = Area::named("dealt", Sharing::Owner);

pub(super) fn stages(table: &mut StageTable) {
    table.add::<SamplePositions>().add::<GroupByHome>().add::<Mix>();
}

/// How a join divides the keys among the nodes. Each node gets one range of *positions*.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Homes {
    ByKey,
    ByHash,
}

impl Homes {
    fn position(self, key: u64) -> u64 {
        match self {
            Self::ByKey => key,
            Self::ByHash => Rule::hash(u32::MAX).bucket(key).into(),
        }
    }
}

/// Draws the position of one row in `every`, from both relations.
#[derive(Serialize, Deserialize)]
pub struct SamplePositions {
    pub homes: Homes,
    pub every: usize,
}

impl Stage for SamplePositions {
    type Output = Vec<u64>;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<Vec<u64>> {
        let stretches = Side::BOTH.into_iter().flat_map(|side| node.chunk(areas, side).chunks(self.every));
        let draw = |(rows, number): (&[Tuple], u64)| {
            self.homes.position(rows[mix(number) as usize % rows.len()].key)
        };
        Ok(stretches.zip(0..).map(draw).collect())
    }
}

/// Copies the node's chunk to [`GROUPED`] in the order of the homes, and counts the rows of each home.
#[derive(Serialize, Deserialize)]
pub struct GroupByHome {
    pub side: Side,
    pub homes: Homes,
    /// The least position of each node but the first.
    pub cuts: Vec<u64>,
}

impl Stage for GroupByHome {
    type Output = Vec<usize>;

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<Vec<usize>> {
        let home = |tuple: &Tuple| self.cuts.partition_point(|&cut| cut <= self.homes.position(tuple.key));
        Ok(areas.writing(GROUPED, |mut free: &mut [Tuple], areas| {
            let rows_of = |thread| &node.chunk(areas, self.side)[node.rows_of_thread(self.side, thread)];
            let counts = node.pool.each(|thread| {
                let mut counts = vec![0; areas.nodes()];
                rows_of(thread).iter().for_each(|tuple| counts[home(tuple)] += 1);
                counts
            });
            let mut rooms: Vec<Vec<_>> = counts.iter().map(|_| Vec::new()).collect();
            for home in node.geometry.nodes() {
                for (rooms, counts) in rooms.iter_mut().zip(&counts) {
                    rooms
                        .push(free.split_off_mut(..counts[home]).expect("the plan reserves room").iter_mut());
                }
            }
            node.pool.each_with(rooms, |thread, mut rooms| {
                for tuple in rows_of(thread) {
                    *rooms[home(tuple)].next().expect("the rows were counted") = *tuple;
                }
            });
            node.geometry.nodes().map(|home| counts.iter().map(|counts| counts[home]).sum()).collect()
        }))
    }
}

/// Makes the rows in [`DEALT`] the node's chunk, in a random order, so that all its threads have the same mixture.
#[derive(Serialize, Deserialize)]
pub struct Mix(pub Side);

impl Stage for Mix {
    type Output = ();

    fn run(self, StageContext { node, areas, .. }: &mut StageContext) -> Result<()> {
        let rows = node.chunk_len(self.0);
        let order = Permutation::new(rows as u64, node.number as u64);
        areas.writing(Area::input(self.0), |chunk: &mut [Tuple], areas| {
            let dealt: &[Tuple] = areas.own(DEALT);
            node.pool.install(|| {
                parallel::fill(&mut chunk[..rows], |index| dealt[order.at(index as u64) as usize])
            });
        });
        Ok(())
    }
}
