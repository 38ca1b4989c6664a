//! The stages of the indexed joins: gathering sorted tuples, building an index on them, probing it.

use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{self, Blueprint, Prober, Probing, Profile, Spec};
use ljcoord_kernels::total_len;
use ljcoord_protocol::{Area, Moved, Part, Reply, Worked, share};

use crate::exchange::{Exchange, Step};
use crate::matches::Matches;
use crate::pool::Pool;
use crate::{MORSEL, Run, Worker};

/// An index that is trained and not yet written.
pub struct Draft {
    blueprint: Blueprint,
    sorted: Part,
    /// Threads on the other nodes' CPUs too, while those wait for the one index.
    all_threads: Option<Pool>,
}

pub fn probe(prober: &mut Prober, morsel: &[Tuple], matches: &mut Matches) {
    match &mut matches.pairs {
        Some(pairs) => prober.probe(morsel, pairs),
        None => prober.probe(morsel, &mut matches.worked.tally),
    }
}

pub fn finish(prober: Prober, matches: &mut Matches) {
    match &mut matches.pairs {
        Some(pairs) => prober.finish(pairs),
        None => prober.finish(&mut matches.worked.tally),
    }
}

impl Worker {
    /// Copies `parts` one after the other into an area; the threads share each. Collective.
    pub(crate) fn gather(&mut self, exchange: &dyn Exchange, into: Area, parts: &[Part]) -> Moved {
        let threads = self.pool.threads();
        // A node that gathers nothing still serves the others.
        if parts.is_empty() {
            return exchange.fetch(&self.areas, &self.pool, (0..threads).map(|_| Vec::new()).collect(), None);
        }
        self.areas.writing(into, |mut free: &mut [u8], areas| {
            let mut tours: Vec<Vec<Step>> = (0..threads).map(|_| Vec::new()).collect();
            for part in parts {
                for (thread, tour) in tours.iter_mut().enumerate() {
                    let bytes = share(part.bytes, thread, threads);
                    let out = free.split_off_mut(..bytes.len()).expect("the plan reserves room");
                    tour.push(Step { node: part.node, stretches: vec![(part.area, bytes)], out });
                }
            }
            exchange.fetch(areas, &self.pool, tours, None)
        })
    }

    pub(crate) fn train_index(
        &mut self,
        spec: Spec,
        sorted: Part,
        cpus: Option<&[usize]>,
    ) -> anyhow::Result<Reply> {
        let all_threads = cpus.map(Pool::pinned).transpose()?;
        let (tuples, simd) = (self.areas.part::<Tuple>(sorted), self.simd);
        let blueprint =
            all_threads.as_ref().unwrap_or(&self.pool).install(|| Blueprint::new(simd, spec, tuples));
        let reply =
            Reply::Trained { bytes: 8 * blueprint.words(), last_key: tuples.last().map(|tuple| tuple.key) };
        self.draft = Some(Draft { blueprint, sorted, all_threads });
        Ok(reply)
    }

    /// Nodes that have trained nothing write nothing. All forget the build's shuffle.
    pub(crate) fn write_index(&mut self, into: Area) {
        self.run = Run::default();
        let Some(Draft { blueprint, sorted, all_threads }) = self.draft.take() else { return };
        self.areas.writing(into, |image: &mut [u64], areas| {
            let write = || blueprint.write(areas.part(sorted), &mut image[..blueprint.words()]);
            all_threads.as_ref().unwrap_or(&self.pool).install(write);
        });
    }

    /// What a shuffle has brought of S, or else this node's own chunk, in morsels.
    fn probes(&self) -> Vec<&[Tuple]> {
        let claimed = &self.run.claimed[1];
        let fragments = match self.run.rule {
            Some(_) => (0..claimed.partitions.len())
                .flat_map(|place| claimed.fragments(place, &self.areas))
                .collect(),
            None => vec![self.chunk(1)],
        };
        fragments.into_iter().flat_map(|fragment| fragment.chunks(MORSEL)).collect()
    }

    pub(crate) fn probe_index(&self, image: Part, probing: Probing, cache_bytes: usize) -> Worked {
        let (image, probes) = (self.areas.part(image), self.probes());
        let expected = total_len(&probes).div_ceil(self.pool.threads());
        let start = || Prober::new(self.simd, image, probing, cache_bytes, expected);
        self.join_tasks(probes.into_iter(), start, probe, finish)
    }

    pub(crate) fn profile_index(&self, image: Part) -> Profile {
        let image = self.areas.part(image);
        let by_thread = self.pool.stealing(self.probes().into_iter(), |morsels| {
            morsels.map(|morsel| index::profile(self.simd, image, morsel)).sum::<Profile>()
        });
        by_thread.into_iter().sum()
    }
}
