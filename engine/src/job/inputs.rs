//! Where the two relations come from.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use ljcoord_datasets::{Dataset, Generator, Source};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::Workload;

use super::settings::*;
use crate::settings::Given;

/// Equal values give the same relations.
#[derive(Clone, Debug, PartialEq)]
pub struct Inputs {
    pub origin: Origin,
    pub generation: Generation,
    /// Whether the user asked to keep only the first row of each key, or all rows. `None` leaves it to
    /// the preset.
    pub dedup: Option<bool>,
    pub workload: Workload,
    /// If given, S is drawn from R's keys, except for this share of keys that R lacks.
    pub miss_ratio: Option<f64>,
    /// If given, R has only this share of its rows.
    pub r_share: Option<f64>,
    /// If given, this share of the rows starts on the node that will join them.
    pub locality: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    Generated(Dataset),
    Files {
        r: PathBuf,
        /// Without it, R is joined with itself.
        s: Option<PathBuf>,
        /// Whether the rows are shuffled before they are numbered.
        permute: bool,
    },
    /// At least one relation is in the memory of the library's caller, and so has no file here.
    Memory(PerSide<Option<PathBuf>>),
}

impl Origin {
    /// R or S is in memory if its setting was given without a value.
    fn new(given: &Given) -> Result<Self> {
        let permute = given.is_on(&PERMUTE);
        match (given.get(&R)?, given.get(&S)?) {
            _ if !given.is_on(&R) => given.value(&DATASET).map(Self::Generated),
            (Some(r), s) if s.is_some() || !given.is_on(&S) => Ok(Self::Files { r, s, permute }),
            _ if permute => bail!(Error::usage("--permute is for SOSD files; leave it out")),
            (r, s) => Ok(Self::Memory(PerSide { r, s })),
        }
    }
}

/// The sizes and the shape of generated keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Generation {
    /// The rows of each relation that has no size of its own.
    pub size: usize,
    pub own_sizes: PerSide<Option<usize>>,
    /// The seed of the data, and also of the joins' samples.
    pub seed: u64,
    /// The spread of `lognorm`.
    pub sigma: PerSide<f64>,
    /// The skew of `zipf`.
    pub theta: f64,
    /// The percentage of rows that repeat another row's key.
    pub duplicates: f64,
}

impl Generation {
    pub fn new(given: &Given) -> Result<Self> {
        let sigma = given.value(&SIGMA)?;
        Ok(Self {
            size: given.value(&SIZE)?,
            own_sizes: PerSide { r: given.get(&R_SIZE)?, s: given.get(&S_SIZE)? },
            seed: given.value(&SEED)?,
            sigma: PerSide { r: sigma, s: given.get(&S_SIGMA)?.unwrap_or(sigma) },
            theta: given.value(&THETA)?,
            duplicates: given.value(&DUPLICATES)?,
        })
    }

    pub fn sizes(&self) -> PerSide<usize> {
        self.own_sizes.map(|own| own.unwrap_or(self.size))
    }

    pub fn source(&self, dataset: Dataset, side: Side) -> Source {
        let &Self { seed, sigma, theta, duplicates, .. } = self;
        Source::Generated(Generator {
            dataset,
            side,
            sizes: self.sizes(),
            seed,
            sigma: sigma[side],
            theta,
            duplicates,
        })
    }
}

impl Inputs {
    pub(super) fn new(given: &Given, workload: Workload) -> Result<Self> {
        Ok(Self {
            origin: Origin::new(given)?,
            generation: Generation::new(given)?,
            dedup: if given.is_on(&NO_DEDUP) { Some(false) } else { given.get(&DEDUP)? },
            workload,
            miss_ratio: given.get(&MISS_RATIO)?,
            r_share: given.get(&R_SHARE)?,
            locality: given.get(&LOCALITY)?,
        })
    }

    /// Gives whole paths to the files that are key files. A library's workers need those, because they stay in the
    /// folder in which they were started.
    pub fn anchor_key_files(&mut self, is_key_file: impl Fn(&Path) -> bool) {
        let Origin::Files { r, s, .. } = &mut self.origin else { return };
        for path in std::iter::once(r).chain(s).filter(|path| path.is_file() && is_key_file(path)) {
            *path = std::path::absolute(&path).unwrap_or(path.clone());
        }
    }

    /// The file of each relation, if both have one.
    pub fn files(&self) -> Option<PerSide<&Path>> {
        match &self.origin {
            Origin::Files { r, s, .. } => Some(PerSide { r, s: s.as_ref().unwrap_or(r) }),
            _ => None,
        }
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let paths = match &self.origin {
            Origin::Memory(files) => files.as_ref().map(Option::as_deref),
            _ => self.files().map_or(PerSide::both(None), |files| files.map(Some)),
        };
        paths.into_iter().flatten()
    }

    /// The rows that R keeps of so many.
    pub fn share_of_r(&self, rows: usize) -> usize {
        self.r_share.map_or(rows, |share| (share * rows as f64).round() as usize)
    }

    /// Whether S is drawn from R.
    pub fn draws_probes(&self) -> bool {
        self.workload == Workload::Lookup || self.miss_ratio.is_some()
    }

    /// The relations whose keys repeat by chance alone, which the paper deduplicates. Foreign keys and
    /// `--duplicates` repeat by design, and nothing is known about a file.
    pub(super) fn repeats_by_chance(&self) -> PerSide<bool> {
        match self.origin {
            Origin::Generated(dataset) if self.generation.duplicates == 0.0 => {
                PerSide { r: true, s: !dataset.has_foreign_keys() }
            }
            _ => PerSide::both(false),
        }
    }

    /// The size of an S that is drawn from R.
    pub fn probe_count(&self) -> ProbeCount {
        match (self.generation.own_sizes.s, self.workload, &self.origin) {
            (Some(rows), ..) => ProbeCount::Exactly(rows),
            (None, Workload::Lookup, _) => ProbeCount::HalfOfR,
            (None, Workload::Join, Origin::Generated(_)) => ProbeCount::Exactly(self.generation.size),
            (None, Workload::Join, _) => ProbeCount::AllOfR,
        }
    }

    /// Refuses a file for S where it is drawn, and a size for S where it is read.
    pub(super) fn check(&self) -> Result<()> {
        let Origin::Files { s, .. } = &self.origin else { return Ok(()) };
        if self.draws_probes() {
            ensure!(s.is_none(), Error::usage("`lookup` draws its keys from R; leave out --s, or use `run`"));
        } else {
            ensure!(
                self.generation.own_sizes.s.is_none(),
                Error::usage(
                    "with --r, --s-size is the number of probes of `lookup` or --miss-ratio; use one of those, or leave it out"
                )
            );
        }
        Ok(())
    }
}

/// The number of probes, which may depend on the rows that R has after deduplication.
#[derive(Clone, Copy)]
pub enum ProbeCount {
    Exactly(usize),
    HalfOfR,
    AllOfR,
}

impl ProbeCount {
    pub fn of(self, r_rows: usize) -> usize {
        match self {
            Self::Exactly(rows) => rows,
            Self::HalfOfR => r_rows / 2,
            Self::AllOfR => r_rows,
        }
    }
}
