//! Unnamed temporary files, for input that can only be read in order.
//!
//! A spool holds copies one after another, and only one thread appends to it at a time. So a folder of a
//! thousand compressed files needs no more descriptors than there are threads. A spool never has a name,
//! and vanishes with its last descriptor. Other processes of this host open it through `/proc`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::SystemTime;

use anyhow::{Context, Result};
use ljcoord_errors::Error;
use nix::sys::resource::{Resource, getrlimit};
use serde::{Deserialize, Serialize};

use super::region::Region;

/// Tells hosts apart, whose process numbers and inodes may well be equal.
static BOOT: LazyLock<String> =
    LazyLock::new(|| fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default());

/// Where another process finds a copy.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Address {
    boot: String,
    pub path: String,
    identity: Identity,
    start: u64,
    pub len: u64,
}

/// What tells one file of a host from all others. An inode is used again once its file is gone.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Identity {
    device: u64,
    inode: u64,
    created: Option<SystemTime>,
}

impl From<fs::Metadata> for Identity {
    fn from(metadata: fs::Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino(), created: metadata.created().ok() }
    }
}

impl Address {
    /// `None` on another host, and once the process that made the copy has ended.
    pub fn open(&self) -> Option<Region> {
        let is_same = |metadata: fs::Metadata| self.identity == metadata.into();
        if self.boot != *BOOT || !fs::metadata(&self.path).is_ok_and(is_same) {
            return None;
        }
        let file = Arc::new(File::open(&self.path).ok()?);
        Some(Region::File { file, start: self.start, len: self.len })
    }
}

/// The spools that no thread is appending to.
#[derive(Default)]
pub(super) struct Spools(Mutex<Vec<Arc<File>>>);

impl Spools {
    /// Keeps what `fill` appends.
    pub fn copy(&self, fill: impl FnOnce(&mut Appender) -> Result<()>) -> Result<(Address, Region)> {
        let idle = self.0.lock().expect("no holder panics").pop();
        let file = match idle {
            Some(file) => file,
            None => Arc::new(tempfile::tempfile().map_err(no_room)?),
        };
        let start = file.metadata()?.len();
        let mut appender = Appender { file: &file, end: start, limit: getrlimit(Resource::RLIMIT_FSIZE)?.0 };
        fill(&mut appender)?;
        // Where a write was lost, reading would give zeros and no error.
        ljcoord_datasets::SyncPolicy::Auto.confirm(&file).map_err(no_room)?;
        let len = appender.end - start;
        let path = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd());
        let address = Address { boot: BOOT.clone(), path, identity: file.metadata()?.into(), start, len };
        self.0.lock().expect("no holder panics").push(file.clone());
        Ok((address, Region::File { file, start, len }))
    }
}

fn no_room(cause: io::Error) -> Error {
    Error::resources(format!(
        "its temporary copy cannot be written to {} ({cause}); set TMPDIR to a folder with room for it",
        std::env::temp_dir().display()
    ))
}

pub(super) struct Appender<'a> {
    file: &'a File,
    end: u64,
    /// The size past which the kernel would end the process with a signal.
    limit: u64,
}

impl Appender<'_> {
    pub fn append(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.end += bytes.len() as u64;
        if self.end > self.limit {
            return Err(Error::resources(
                "its temporary copy is larger than a file may be; raise `ulimit -f`",
            ));
        }
        self.file.write_all(bytes).map_err(no_room)
    }

    pub fn append_all(&mut self, mut input: impl Read) -> Result<()> {
        const PIECE: usize = 1 << 18;
        let mut piece = Vec::with_capacity(PIECE);
        loop {
            piece.clear();
            let read = input.by_ref().take(PIECE as u64).read_to_end(&mut piece);
            read.context("it is truncated or damaged; fetch it again")?;
            self.append(&piece)?;
            if piece.len() < PIECE {
                return Ok(());
            }
        }
    }
}
