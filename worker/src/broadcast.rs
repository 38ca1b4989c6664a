//! The broadcast join, which `auto` picks when one relation is small: every node gets all of it.

use ljcoord_kernels::Tuple;
use ljcoord_kernels::hash::{Filter, LocalTable, Placement};
use ljcoord_kernels::index::{Blueprint, Prober, Probing, Spec};
use ljcoord_protocol::{Area, Part, Worked, share};
use rayon::prelude::*;

use crate::exchange::Exchange;
use crate::index_join::{finish, probe};
use crate::matches::{Matches, nothing_left};
use crate::{MORSEL, Run, Worker};

impl Worker {
    pub(crate) fn broadcast(&mut self, exchange: &dyn Exchange) {
        let (side, nodes) = (self.geometry.smaller_side(), self.areas.nodes());
        let bytes = |node| self.geometry.chunk(side, node).len() * size_of::<Tuple>();
        let ring = (0..nodes).map(|step| (self.node + step) % nodes);
        let chunks: Vec<_> =
            ring.map(|node| Part { node, area: Area::INPUTS[side], bytes: bytes(node) }).collect();
        let mut moved = self.gather(exchange, Area::Gathered, &chunks);
        (moved.bytes[self.node], moved.seconds[self.node]) = (0, 0.0);
        self.run = Run { moved, ..Run::default() };
    }

    /// For dense keys: each thread builds a table of its own, which is then an array.
    pub(crate) fn array_join(&self) -> Worked {
        let (side, threads) = (self.geometry.smaller_side(), self.pool.threads());
        let (build, probes) =
            (&self.areas.own(Area::Gathered)[..self.geometry.rows[side]], self.chunk(1 - side));
        let join = |table: &mut LocalTable, thread, matches: &mut Matches| {
            let own = &probes[share(probes.len(), thread, threads)];
            matches.swap_sides(side == 1);
            match &mut matches.pairs {
                Some(pairs) => table.list(Placement::Learned, &[build], &[own], pairs),
                None => matches.worked.tally += table.count(Placement::Learned, &[build], &[own]),
            }
        };
        self.join_tasks(0..threads, || LocalTable::new(self.simd), join, nothing_left)
    }

    /// For any keys: the node builds one index, and a filter to stand in front of it.
    pub(crate) fn filtered_join(&mut self, spec: Spec) -> Worked {
        let (side, simd) = (self.geometry.smaller_side(), self.simd);
        let rows = self.geometry.rows[side];
        self.areas.writing(Area::Gathered, |all: &mut [Tuple], _| {
            self.pool.install(|| all[..rows].par_sort_unstable_by_key(|tuple| tuple.key));
        });
        let mut segment = self.areas.release(Area::Index).expect("the plan reserves room for the index");
        let sorted = &self.areas.own(Area::Gathered)[..rows];
        let (blueprint, filter) =
            self.pool.install(|| rayon::join(|| Blueprint::new(simd, spec, sorted), || Filter::new(sorted)));
        // The plan's room is an estimate.
        let (room, mut spare) = (segment.region_mut(self.areas.region(self.node)), Vec::new());
        let image = room
            .get_mut(..blueprint.words())
            .unwrap_or_else(|| ljcoord_kernels::grown(&mut spare, blueprint.words()));
        self.pool.install(|| blueprint.write(sorted, image));
        let join = |prober: &mut Prober, morsel, matches: &mut Matches| {
            let (passed, rest) = filter.sift(simd, morsel);
            matches.swap_sides(side == 1);
            probe(prober, &passed, matches);
            probe(prober, rest, matches);
        };
        let start = || Prober::new(simd, image, Probing::Prefetched, 0, 0);
        let worked = self.join_tasks(self.chunk(1 - side).chunks(MORSEL), start, join, finish);
        self.areas.insert(Area::Index, segment);
        worked
    }
}
