//! Files that appear whole or not at all.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ljcoord_shm::leftovers::Leftover;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use tempfile::TempPath;

use crate::SyncPolicy;

/// Gives `path` what `fill` writes, if that succeeds. Returns the seconds that any sync took.
pub fn write_whole(path: &Path, sync: SyncPolicy, fill: impl FnOnce(&mut File) -> Result<()>) -> Result<f64> {
    let mut draft = Draft::create(path)?;
    fill(&mut draft.file).with_context(|| cannot_write(path))?;
    let seconds = sync.confirm(&draft.file).with_context(|| cannot_write(path))?;
    draft.publish().map(|()| seconds)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// The folder in which a file lies.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// If `path` names a descriptor of this process, as `/dev/stdout` and `/dev/fd/3` do, the name that it has for
/// all processes: `/proc/PID/fd/N`.
pub fn descriptor_path(path: &Path) -> Option<PathBuf> {
    /// The kernel follows no more links than this either.
    const MOST_LINKS: usize = 40;
    let own = Path::new("/proc/self/fd").canonicalize().ok()?;
    let follow = |link: &PathBuf| Some(folder_of(link).join(link.read_link().ok()?));
    let mut names = std::iter::successors(Some(path.to_owned()), follow).take(MOST_LINKS);
    let name = names.find(|name| folder_of(name).canonicalize().is_ok_and(|folder| folder == own))?;
    Some(own.join(name.file_name()?))
}

/// Whether `path` names something that no whole file can replace: `-`, a pipe, a device or an open descriptor.
pub fn is_stream(path: &Path) -> bool {
    path == Path::new("-")
        || path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
        || descriptor_path(path).is_some()
}

/// A file that takes its name only when it is published.
///
/// Until then it has no name, so even a killed process leaves nothing. On file systems that cannot do that,
/// such as NFS, it is a hidden file, which only SIGKILL leaves behind.
pub struct Draft {
    pub file: File,
    path: PathBuf,
    hidden: Option<(TempPath, Leftover)>,
}

fn hidden_name() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".ljcoord-draft-");
    builder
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
            let (file, hidden) = hidden_name().permissions(mode).tempfile_in(folder)?.into_parts();
            let leftover = Leftover::watch(&hidden)?;
            Ok(Self { file, path: path.into(), hidden: Some((hidden, leftover)) })
        };
        create().with_context(|| cannot_write(path))
    }

    /// Replaces any older file of that name. All writers must have [confirmed](SyncPolicy::confirm) the file.
    pub fn publish(self) -> Result<()> {
        let handle = PathBuf::from(format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        let link = |name: &Path| {
            Ok(nix::unistd::linkat(AT_FDCWD, &handle, AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
        };
        let publish = || -> Result<()> {
            match self.hidden {
                Some((hidden, _watched_until_renamed)) => Ok(hidden.persist(&self.path)?),
                None => Ok(hidden_name()
                    .make_in(folder_of(&self.path), link)?
                    .into_temp_path()
                    .persist(&self.path)?),
            }
        };
        publish().with_context(|| cannot_write(&self.path))
    }
}
