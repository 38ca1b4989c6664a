//! The last stage of a learned sort join, for one shared model and for two separate ones.

use anyhow::Result;
use ljcoord_kernels::format::{Encoding, Wide};
use ljcoord_kernels::partition::PartSizes;
use ljcoord_kernels::{Side, with_encoding};
use ljcoord_protocol::Area;
use ljcoord_worker::shuffle::{Partitioned, join_partitions};
use ljcoord_worker::{JoinStats, Stage, StageContext};
use serde::{Deserialize, Serialize};

use crate::common::partition::Models;
use crate::common::sorting::{PartitionSorter, SortedPartitions, Sorter, sort_and_merge};

/// Sorts each pair of partitions that line up, and joins it while it is in the cache.
#[derive(Serialize, Deserialize)]
pub struct SortAndJoin(pub Sorter, pub PartSizes);

impl Stage for SortAndJoin {
    type Output = JoinStats;

    fn run(self, context: &mut StageContext) -> Result<JoinStats> {
        join_partitions(context, &|input| {
            let simd = input.node.simd;
            let partitioned: &Partitioned = input.state.get()?;
            with_encoding!(&partitioned.packing, |encoding| {
                let format = encoding.format();
                let new_sorter = || PartitionSorter::new(simd, format, self.0, partitioned);
                let presorted = partitioned.sources.map(Area::holds_rows);
                sort_and_merge(encoding, input, self.1, presorted, new_sorter, PartitionSorter::sort)
            })
        })
    }
}

/// The paper's Chunked-Join. S's model, asked for the first and the last key of a sorted partition of R,
/// names the sorted partitions of S to join it with.
#[derive(Serialize, Deserialize)]
pub struct ChunkedJoin;

impl Stage for ChunkedJoin {
    type Output = JoinStats;

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<JoinStats> {
        let s_model = state.get::<Models>()?.of(Side::S);
        let SortedPartitions { first, partitions } = state.get()?;
        // A thread takes neighbouring partitions, so that it reads both relations in order. With a few hundred tuples
        // in each, finding its ends in cold memory would take longer than joining it.
        let neighbours = partitions.r.len().div_ceil(32 * node.pool.threads()).max(1);
        Ok(node.join_tasks(
            partitions.r.chunks(neighbours),
            || (),
            |(), neighbours, matches| {
                for partition in neighbours {
                    let mut r = partition.tuples(areas);
                    let (Some(least), Some(greatest)) = (r.first(), r.last()) else { continue };
                    for number in s_model.partition(least.key)..=s_model.partition(greatest.key) {
                        let s = partitions.s[number as usize - first.s].tuples(areas);
                        let Some(last) = s.last() else { continue };
                        let passed = if s[0].key < least.key {
                            s.partition_point(|own| own.key < least.key)
                        } else {
                            0
                        };
                        matches.merge(Wide, r, &s[passed..]);
                        if last.key < greatest.key {
                            r = &r[r.partition_point(|own| own.key <= last.key)..];
                        }
                    }
                }
            },
        ))
    }
}
