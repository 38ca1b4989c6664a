//! Where the bytes of a part are, in a form that another process can follow.
//!
//! Every reader needs to start anywhere in its input. What cannot be read that way is copied to a spool
//! first, in up to three steps. Each copy remembers its [`Recipe`], so that another host can make it again:
//!
//! ```text
//! pipe --copy--> bytes --unpack--> bytes --transcode--> UTF-8
//!       file ----^     gzip, zstd          UTF-16, code pages
//! ```

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use ljcoord_datasets::Source;
use ljcoord_errors::Error;
use ljcoord_shm::resident::Name;
use serde::{Deserialize, Serialize};

use super::decoding::Cache;
use super::region::Region;
use super::spool::{Address, Appender, Identity, Spools};
use super::{keys, sniff, text};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Store {
    place: Place,
    /// A mapping or copy that this process has made. Users' files are not held open, as a table may have
    /// more parts than a process may have descriptors.
    #[serde(skip)]
    held: Cache<Region>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Place {
    /// An `OsString` crosses to the workers even when it is not UTF-8.
    File {
        path: OsString,
        len: u64,
    },
    Resident(String),
    /// There is no recipe for what only one process had, such as the content of a pipe.
    Spool {
        address: Address,
        recipe: Option<Box<Recipe>>,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Recipe {
    Unpack(Store),
    Transcode { store: Store, encoding: String },
    Keys(Source),
}

impl Recipe {
    fn follow(&self, spools: &Spools, out: &mut Appender) -> Result<()> {
        match self {
            Self::Unpack(store) => out.append_all(sniff::unpacked(&store.region(spools)?)?),
            Self::Transcode { store, encoding } => text::transcode(&store.region(spools)?, encoding, out),
            Self::Keys(source) => keys::write(source, out),
        }
    }
}

/// Whether `path` is standard input or a pipe, which can be read only once.
pub(super) fn is_pipe(path: &Path) -> bool {
    path == Path::new("-") || path.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo())
}

impl Store {
    pub fn open(path: &Path) -> Result<Self> {
        if is_pipe(path) {
            return Self::pipe(path);
        }
        let metadata = path.metadata()?;
        ensure!(metadata.is_file(), "it is not a regular file or a pipe; save the table to a file");
        // Names such as /dev/stdin would mean other files in another process. One that leads to a deleted
        // file, as a shell's here-document does, has no better name.
        let Ok(resolved) = path.canonicalize() else { return Self::pipe(path) };
        let place = Place::File { path: resolved.into(), len: metadata.len() };
        Ok(Self { place, held: Cache::default() })
    }

    /// Copies a pipe, unless that was done for a table that is still open: one pipe may be both R and S.
    fn pipe(path: &Path) -> Result<Self> {
        static COPIES: Mutex<Vec<(Identity, Address, Weak<File>)>> = Mutex::new(Vec::new());
        let standard = (path == Path::new("-")).then(|| io::stdin().as_fd().try_clone_to_owned());
        let standard = standard.transpose()?.map(File::from);
        ensure!(
            !standard.as_ref().is_some_and(File::is_terminal),
            Error::usage("standard input is a terminal; pipe a table into it, or name a file")
        );
        let metadata = standard.as_ref().map_or_else(|| path.metadata(), File::metadata)?;
        let identity = Identity::from(metadata);

        let mut copies = COPIES.lock().expect("no holder panics");
        copies.retain(|(_, _, file)| file.strong_count() > 0);
        if let Some((_, address, file)) = copies.iter().find(|(copied, ..)| *copied == identity)
            && let Some(file) = file.upgrade()
        {
            return Ok(Self::spooled(
                address.clone(),
                Region::File { file, start: 0, len: address.len },
                None,
            ));
        }
        let input = standard.map_or_else(|| File::open(path), Ok)?;
        let (address, region) = Spools::default().copy(|out| out.append_all(input))?;
        if let Region::File { file, .. } = &region {
            copies.push((identity, address.clone(), Arc::downgrade(file)));
        }
        Ok(Self::spooled(address, region, None))
    }

    pub fn resident(name: &Name) -> Self {
        Self { place: Place::Resident(name.to_string()), held: Cache::default() }
    }

    pub fn made_by(recipe: Recipe, spools: &Spools) -> Result<Self> {
        let (address, region) = spools.copy(|out| recipe.follow(spools, out))?;
        let holds_its_keys = matches!(recipe, Recipe::Keys(Source::Keys(_)));
        Ok(Self::spooled(address, region, (!holds_its_keys).then(|| Box::new(recipe))))
    }

    fn spooled(address: Address, region: Region, recipe: Option<Box<Recipe>>) -> Self {
        Self { place: Place::Spool { address, recipe }, held: Cache::holding(region) }
    }

    /// A path under which a file, or the copy of a pipe, can be opened in this process.
    pub fn path(&self) -> Option<PathBuf> {
        match &self.place {
            Place::File { path, .. } => Some(path.into()),
            Place::Spool { address, recipe: None } => Some(address.path.clone().into()),
            _ => None,
        }
    }

    pub fn is_bound_to_host(&self) -> bool {
        match &self.place {
            Place::File { .. } => false,
            Place::Resident(_) | Place::Spool { recipe: None, .. } => true,
            Place::Spool { recipe: Some(recipe), .. } => match &**recipe {
                Recipe::Unpack(store) | Recipe::Transcode { store, .. } => store.is_bound_to_host(),
                Recipe::Keys(_) => false,
            },
        }
    }

    pub fn region(&self, spools: &Spools) -> Result<Region> {
        let (region, len) = match &self.place {
            Place::Resident(name) => return self.held.get_or_make(|| mapped(name)),
            Place::File { path, len } => {
                let file = File::open(path)?;
                (Region::File { len: file.metadata()?.len(), file: Arc::new(file), start: 0 }, *len)
            }
            Place::Spool { address, recipe } => {
                let again = || {
                    let recipe = recipe.as_ref().context("only one host has it; save it to a shared file")?;
                    Ok(spools.copy(|out| recipe.follow(spools, out))?.1)
                };
                let near = self.held.get().or_else(|| address.open());
                (near.map_or_else(|| self.held.get_or_make(again), Ok)?, address.len)
            }
        };
        if region.len() != len {
            bail!(super::CHANGED);
        }
        Ok(region)
    }
}

fn mapped(name: &str) -> Result<Region> {
    let name: Name = name.parse().map_err(Error::usage)?;
    Ok(Region::Memory(Bytes::from_owner(name.open()?)))
}
