//! The sweep files that are built into the binary.

use ljcoord_errors::Error;

macro_rules! sweeps {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../sweeps/", $name, ".toml")))),*] };
}

/// Names and texts: the paper's experiments in its order, then ours.
pub const SWEEPS: &[(&str, &str)] = sweeps!(
    "datasets" "sizes" "ratios" "duplicates" "skew" "breakdown" "threads" "counters" "spline-error" "gaps"
    "lookups" "write-combining" "fanout" "shuffle" "pages" "nodes" "placement" "traffic" "predicted"
    "payloads" "locality" "workloads" "scalability" "selectivity" "sockets"
);

pub fn find(wanted: &str) -> Result<(&'static str, &'static str), Error> {
    SWEEPS.iter().copied().find(|(name, _)| plain(name) == plain(wanted)).ok_or_else(|| {
        let nearest = nearest(wanted, SWEEPS.iter().map(|(name, _)| *name));
        Error::usage(format!(
            "no experiment is called {wanted:?}; did you mean '{nearest}'? (a sweep file's name ends in .toml)"
        ))
    })
}

/// Names ignore case, hyphens and underscores, as on the rest of the command line.
pub fn plain(name: &str) -> String {
    name.to_lowercase().replace(['-', '_'], "")
}

pub fn nearest<'a>(wanted: &str, names: impl Iterator<Item = &'a str>) -> &'a str {
    names.min_by_key(|name| strsim::damerau_levenshtein(&plain(name), &plain(wanted))).unwrap_or_default()
}
