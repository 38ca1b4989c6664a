//! Keeps a second sweep from writing to a folder of results.
//!
//! The lock is `flock` on the results file, which the kernel frees however the process ends. Lustre is often
//! mounted without `flock`, and NFS without its lock service. There the lock is a symbolic link in the folder,
//! whose target names the holder. Making a link is one atomic step on every file system.
//!
//! ```text
//! results.lock -> node17:48213          the holder's host and process
//! ```

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use ljcoord_shm::leftovers::Leftover;

pub struct Lock {
    /// There is none if `flock` works.
    link: Option<(PathBuf, Leftover)>,
}

impl Lock {
    /// Takes the lock of `folder`, whose results file is `file`, without waiting.
    pub fn take(file: &File, folder: &Path) -> Result<Self> {
        match file.try_lock() {
            Ok(()) => Ok(Self { link: None }),
            Err(TryLockError::WouldBlock) => {
                bail!("another sweep is writing to {folder:?}; wait for it, or give another --out")
            }
            Err(TryLockError::Error(_)) => Self::by_link(folder),
        }
    }

    fn by_link(folder: &Path) -> Result<Self> {
        let link = folder.join("results.lock");
        let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned();
        let holder = link.read_link().unwrap_or_default().to_string_lossy().into_owned();
        // Only a holder on this host can be seen to have died.
        let is_dead = |(theirs, pid): (&str, &str)| theirs == host && !Path::new("/proc").join(pid).exists();
        if holder.rsplit_once(':').is_some_and(is_dead) {
            let _ = fs::remove_file(&link);
        }
        match std::os::unix::fs::symlink(format!("{host}:{}", std::process::id()), &link) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => bail!(
                "another sweep ({holder}) is writing to {folder:?}; wait for it, give another --out, or remove \
                 {link:?} if that process was killed"
            ),
            made => made.with_context(|| format!("cannot lock {folder:?}; give another --out"))?,
        }
        let leftover = Leftover::watch(&link)?;
        Ok(Self { link: Some((link, leftover)) })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some((link, _)) = &self.link {
            let _ = fs::remove_file(link);
        }
    }
}
