//! The generated data and key files that the flags name.

use anyhow::{Result, ensure};
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_datasets::{Dataset, Generator, Side, Source};

use crate::cli::{Data, Misuse, Run};
use crate::engine::admit;

/// Equal for two sets of flags only if they give the same relations.
pub fn identity(options: &Run) -> String {
    let Run { dataset, r, s, permute, paper, data, miss_ratio, lookup, .. } = options;
    format!("{:?}", (dataset, r, s, permute, paper, data, miss_ratio, lookup))
}

/// Whether S is drawn from R.
pub fn draws_probes(options: &Run) -> bool {
    options.lookup || options.miss_ratio.is_some()
}

pub fn check_probes(options: &Run) -> Result<()> {
    ensure!(!(draws_probes(options) && crate::tables::wanted(options)), Misuse("`lookup` and --miss-ratio count over generated data or a SOSD file; leave out the tables and their flags".into()));
    Ok(())
}

/// Whether the coordinator makes a whole relation in its own memory.
pub fn made_whole(options: &Run) -> bool {
    draws_probes(options) || options.data.dedup || options.paper && options.r.is_none()
}

fn probe_rows(options: &Run, r_rows: usize) -> usize {
    let by_default = match (options.lookup, &options.r) {
        (true, _) => r_rows / 2,
        (false, Some(_)) => r_rows,
        (false, None) => options.data.size,
    };
    options.data.s_size.unwrap_or(by_default)
}

pub fn sources(options: &Run) -> Result<[Source; 2]> {
    let r = source(options, Side::R)?;
    if !draws_probes(options) {
        return Ok([r, source(options, Side::S)?]);
    }
    ensure!(
        options.s.is_none(),
        Misuse("`lookup` draws its keys from R; leave out --s, or use `run`".into())
    );
    let rows = probe_rows(options, r.rows());
    admit("drawing the probes", r.rows().saturating_mul(24).saturating_add(8 * rows))?;
    let s = r.probes(rows, options.miss_ratio.unwrap_or(0.0), options.data.seed)?;
    Ok([r, s])
}

/// The rows of R and S before any duplicates are removed.
pub fn most_rows(options: &Run) -> Result<[usize; 2]> {
    let [r, s] = [raw_source(options, Side::R)?.rows(), raw_source(options, Side::S)?.rows()];
    Ok([r, if draws_probes(options) { probe_rows(options, r) } else { s }])
}

pub fn source(options: &Run, side: Side) -> Result<Source> {
    deduplicated_if(options.data.dedup || options.paper && options.r.is_none(), raw_source(options, side)?)
}

fn raw_source(options: &Run, side: Side) -> Result<Source> {
    let data = &options.data;
    let Some(r) = &options.r else {
        return Ok(generated(options.dataset, side, data));
    };
    let file = KeyFile::open(options.s.as_ref().filter(|_| side == Side::S).unwrap_or(r))?;
    let permute = options.permute.then_some(data.seed.wrapping_mul(2).wrapping_add(side as u64));
    Ok(Source::File { file, permute })
}

pub fn sizes(data: &Data) -> [usize; 2] {
    [data.r_size, data.s_size].map(|size| size.unwrap_or(data.size))
}

pub fn generated(dataset: Dataset, side: Side, data: &Data) -> Source {
    let &Data { seed, sigma, theta, duplicates, .. } = data;
    Source::Generated(Generator { dataset, side, sizes: sizes(data), seed, sigma, theta, duplicates })
}

pub fn deduplicated_if(wanted: bool, source: Source) -> Result<Source> {
    if !wanted {
        return Ok(source);
    }
    admit("removing duplicates", source.rows().saturating_mul(24))?;
    source.deduplicated()
}
