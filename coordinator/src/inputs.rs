//! The generated data and key files that the flags name.

use anyhow::Result;
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_datasets::{Dataset, Generator, Side, Source};

use crate::cli::{Data, Run};
use crate::engine::admit;

/// Equal for two sets of flags only if they give the same relations.
pub fn identity(options: &Run) -> String {
    let Run { dataset, r, s, permute, paper, data, .. } = options;
    format!("{:?}", (dataset, r, s, permute, paper, data))
}

pub fn sources(options: &Run) -> Result<[Source; 2]> {
    Ok([source(options, Side::R)?, source(options, Side::S)?])
}

pub fn source(options: &Run, side: Side) -> Result<Source> {
    let data = &options.data;
    let Some(r) = &options.r else {
        return deduplicated_if(data.dedup || options.paper, generated(options.dataset, side, data));
    };
    let file = KeyFile::open(options.s.as_ref().filter(|_| side == Side::S).unwrap_or(r))?;
    let permute = options.permute.then_some(data.seed.wrapping_mul(2).wrapping_add(side as u64));
    deduplicated_if(data.dedup, Source::File { file, permute })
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
