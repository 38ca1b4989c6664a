//! Files that appear whole or not at all.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use tempfile::TempPath;

/// Gives `path` what `fill` writes, if that succeeds.
pub fn write_whole(path: &Path, fill: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
    let mut draft = Draft::create(path)?;
    fill(&mut draft.file).with_context(|| cannot_write(path))?;
    draft.publish()
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// The folder in which a file lies.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file that takes its name only when it is published.
///
/// Until then it has no name, so even a killed process leaves nothing. Only on file systems that cannot do
/// that is it a hidden file.
pub struct Draft {
    pub file: File,
    path: PathBuf,
    hidden: Option<TempPath>,
}

impl Draft {
    pub fn create(path: &Path) -> Result<Self> {
        let create = || {
            ensure!(!path.exists() || path.is_file(), "it is not a regular file; name one");
            let folder = folder_of(path);
            if let Ok(file) = File::options().write(true).custom_flags(OFlag::O_TMPFILE.bits()).open(folder) {
                return Ok(Self { file, path: path.into(), hidden: None });
            }
            let mode = PermissionsExt::from_mode(0o666);
            let (file, hidden) = tempfile::Builder::new().permissions(mode).tempfile_in(folder)?.into_parts();
            Ok(Self { file, path: path.into(), hidden: Some(hidden) })
        };
        create().with_context(|| cannot_write(path))
    }

    /// Replaces any older file of that name.
    pub fn publish(self) -> Result<()> {
        let handle = PathBuf::from(format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        let link = |name: &Path| {
            Ok(nix::unistd::linkat(AT_FDCWD, &handle, AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
        };
        let publish = || -> Result<()> {
            let hidden = match self.hidden {
                Some(hidden) => hidden,
                None => tempfile::Builder::new().make_in(folder_of(&self.path), link)?.into_temp_path(),
            };
            Ok(hidden.persist(&self.path)?)
        };
        publish().with_context(|| cannot_write(&self.path))
    }
}
