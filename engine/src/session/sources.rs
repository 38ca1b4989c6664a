//! The generated data and the key files that a job names.

use anyhow::Result;
use ljcoord_datasets::Source;
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_kernels::{PerSide, Side};

use crate::cluster::Input;
use crate::cluster::admission::admit;
use crate::cluster::relations::ProbeRequest;
use crate::job::{Admission, Inputs, Job, Origin};

/// The relations as the workers are to make them.
pub fn for_workers(job: &Job) -> Result<PerSide<Input<'static>>> {
    let inputs = &job.inputs;
    let relation = |side| as_given(inputs, side).map(|source| input(source, job.deduplicated_sides()[side]));
    if !inputs.draws_probes() {
        return PerSide::try_from_fn(relation);
    }
    let r = relation(Side::R)?;
    let count = inputs.probe_count();
    let s = Input::Probes(ProbeRequest {
        count,
        most_rows: count.of(r.rows()),
        miss_ratio: inputs.miss_ratio.unwrap_or(0.0),
        seed: inputs.generation.seed,
    });
    Ok(PerSide { r, s })
}

/// A source for the workers, who need not look for duplicates where there can be none.
pub fn input(source: Source, dedup: bool) -> Input<'static> {
    if dedup && !source.has_distinct_keys() { Input::Deduplicated(source) } else { Input::Source(source) }
}

/// The relations of a job that draws no probes, for the coordinator to hold as tables.
pub fn of(job: &Job, admission: Admission) -> Result<PerSide<Source>> {
    PerSide::try_from_fn(|side| {
        let source = as_given(&job.inputs, side)?;
        if job.deduplicated_sides()[side] { deduplicated(&source, admission) } else { Ok(source) }
    })
}

fn as_given(inputs: &Inputs, side: Side) -> Result<Source> {
    match &inputs.origin {
        Origin::Generated(dataset) => {
            let mut generation = inputs.generation;
            generation.own_sizes.r = Some(inputs.share_of_r(generation.sizes().r));
            Ok(generation.source(*dataset, side))
        }
        Origin::Files { r, s, permute } => {
            let file = KeyFile::open(s.as_ref().filter(|_| side == Side::S).unwrap_or(r))?;
            let seed = inputs.generation.seed.wrapping_mul(2).wrapping_add(side as u64);
            let rows = if side == Side::R { inputs.share_of_r(file.rows()) } else { file.rows() };
            Ok(Source::File { file, rows, permute: permute.then_some(seed) })
        }
        Origin::Memory(_) => unreachable!("whoever holds a relation in memory loads it"),
    }
}

/// The first row of each key, for a command that wants them all in this process.
pub fn deduplicated(source: &Source, admission: Admission) -> Result<Source> {
    const BYTES_PER_ROW: usize = 24;
    admit(admission, "removing duplicates", source.rows().saturating_mul(BYTES_PER_ROW))?;
    source.deduplicated()
}
