//! The generated data and the key files that a job names.

use anyhow::{Result, ensure};
use ljcoord_datasets::Source;
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};

use crate::cluster::admission::admit;
use crate::job::{Inputs, Job, Origin};

/// What the coordinator holds for each row of a relation while it sorts that.
const BYTES_PER_SORTED_ROW: usize = 24;
/// The same, with the keys that it keeps.
pub const BYTES_PER_WHOLE_ROW: usize = BYTES_PER_SORTED_ROW + size_of::<u64>();

pub fn of(job: &Job) -> Result<PerSide<Source>> {
    let inputs = &job.inputs;
    let relation = |side| {
        let source = as_given(inputs, side)?;
        if job.deduplicated_sides()[side] { deduplicated(&source) } else { Ok(source) }
    };
    if !inputs.draws_probes() {
        return PerSide::try_from_fn(relation);
    }
    let r = relation(Side::R)?;
    ensure!(
        !matches!(inputs.origin, Origin::Files { s: Some(_), .. }),
        Error::usage("`lookup` draws its keys from R; leave out --s, or use `run`")
    );
    let rows = inputs.probe_rows(r.rows());
    admit(
        "drawing the probes",
        r.rows().saturating_mul(BYTES_PER_SORTED_ROW).saturating_add(size_of::<u64>() * rows),
    )?;
    let s = r.probes(rows, inputs.miss_ratio.unwrap_or(0.0), inputs.generation.seed)?;
    Ok(PerSide { r, s })
}

/// The rows of R and S before any duplicates are removed.
pub fn most_rows(inputs: &Inputs) -> Result<PerSide<usize>> {
    let mut rows = PerSide::try_from_fn(|side| as_given(inputs, side).map(|source| source.rows()))?;
    if inputs.draws_probes() {
        rows.s = inputs.probe_rows(rows.r);
    }
    Ok(rows)
}

fn as_given(inputs: &Inputs, side: Side) -> Result<Source> {
    match &inputs.origin {
        Origin::Generated(dataset) => Ok(inputs.generation.source(*dataset, side)),
        Origin::Files { r, s, permute } => {
            let file = KeyFile::open(s.as_ref().filter(|_| side == Side::S).unwrap_or(r))?;
            let seed = inputs.generation.seed.wrapping_mul(2).wrapping_add(side as u64);
            Ok(Source::File { file, permute: permute.then_some(seed) })
        }
    }
}

/// The first row of each key.
pub fn deduplicated(source: &Source) -> Result<Source> {
    admit("removing duplicates", source.rows().saturating_mul(BYTES_PER_SORTED_ROW))?;
    source.deduplicated()
}
