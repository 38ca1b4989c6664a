//! Files that appear whole or not at all.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};

/// Gives `path` what `fill` writes, if that succeeds.
///
/// The draft has no name, so even a killed process leaves nothing; only on file systems that cannot do
/// that is it a hidden file.
pub fn write_whole(path: &Path, fill: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
    let write = || {
        ensure!(!path.exists() || path.is_file(), "it is not a regular file; name one");
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut drafts = tempfile::Builder::new();
        match File::options().write(true).custom_flags(OFlag::O_TMPFILE.bits()).open(folder) {
            Ok(mut file) => {
                fill(&mut file)?;
                let handle = format!("/proc/self/fd/{}", file.as_raw_fd());
                let link = |name: &Path| {
                    Ok(nix::unistd::linkat(
                        AT_FDCWD,
                        Path::new(&handle),
                        AT_FDCWD,
                        name,
                        AtFlags::AT_SYMLINK_FOLLOW,
                    )?)
                };
                drafts.make_in(folder, link)?.persist(path)?;
            }
            Err(_) => {
                let mut draft = drafts.permissions(PermissionsExt::from_mode(0o666)).tempfile_in(folder)?;
                fill(draft.as_file_mut())?;
                draft.persist(path)?;
            }
        }
        Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
