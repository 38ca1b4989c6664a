//! Making sure that what was written to a file has arrived.
//!
//! A network file system takes a `write` into the client's cache and answers at once. If the server is full,
//! the client hears of that later, and reports it only at `fsync` or `close`. A program that checks neither
//! takes a truncated file for a whole one.

use std::fs::File;
use std::io;
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::statfs::{self, FsType};
use serde::{Deserialize, Serialize};

/// When a file is synced before it gets its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SyncPolicy {
    /// Unless its file system is known to report a lack of space at the `write`.
    #[default]
    Auto,
    Always,
    Never,
}

/// These reserve space when they take a write. An overlay is not among them, as it hides what lies below.
const REPORT_AT_THE_WRITE: [FsType; 5] = [
    statfs::EXT4_SUPER_MAGIC,
    statfs::XFS_SUPER_MAGIC,
    statfs::BTRFS_SUPER_MAGIC,
    statfs::F2FS_SUPER_MAGIC,
    statfs::TMPFS_MAGIC,
];

impl SyncPolicy {
    pub const NAMED: [(&str, Self); 3] =
        [("auto", Self::Auto), ("always", Self::Always), ("never", Self::Never)];

    /// Whether this policy syncs `file`. A pipe or a terminal has nothing to sync.
    fn syncs(self, file: &File) -> bool {
        let is_local = || {
            statfs::fstatfs(file).is_ok_and(|found| REPORT_AT_THE_WRITE.contains(&found.filesystem_type()))
        };
        let is_wanted = match self {
            Self::Auto => !is_local(),
            Self::Always => true,
            Self::Never => false,
        };
        is_wanted && file.metadata().is_ok_and(|metadata| metadata.is_file())
    }

    /// Fails if a write to `file` has been lost, and returns the seconds that any sync took.
    ///
    /// The kernel tells each error to only one of the processes that share an open file. So every process that
    /// has written must call this, before it closes its descriptor.
    pub fn confirm(self, file: &File) -> io::Result<f64> {
        let started = Instant::now();
        let syncs = self.syncs(file);
        // A file system that cannot sync says so in one of these ways, which is no fault of the file.
        let cannot_sync = [Errno::EINVAL, Errno::ENOSYS, Errno::EOPNOTSUPP].map(|errno| Some(errno as i32));
        match syncs.then(|| file.sync_all()) {
            Some(Err(error)) if !cannot_sync.contains(&error.raw_os_error()) => return Err(error),
            _ => {}
        }
        // Closing any descriptor of a file flushes it on NFS, and dropping a `File` would ignore the outcome.
        nix::unistd::close(file.try_clone()?)?;
        Ok(if syncs { started.elapsed().as_secs_f64() } else { 0.0 })
    }
}
