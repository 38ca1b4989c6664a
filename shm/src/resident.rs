//! Named segments that outlive their maker, for relations that many runs use.
//!
//! A segment is written without a name and gets one only when it is whole, so nobody sees half of it and a
//! killed maker leaves nothing. It never changes afterwards. Its header is a stored format:
//!
//! | bytes | content |
//! |---|---|
//! | 0..8 | `LJCOORDR` |
//! | 8..16 | the version |
//! | 16..24 | the rows |
//! | 24..32 | the length of the body |
//! | 32..64 | zero, so that the body is aligned |
//!
//! Numbers are little-endian.

use std::fs::{self, File};
use std::io::{BufWriter, ErrorKind, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, posix_fallocate};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{geteuid, linkat};
use shared_memory::{Shmem, ShmemConf};

const FOLDER: &str = "/dev/shm";
const MAGIC: [u8; 8] = *b"LJCOORDR";
const VERSION: u64 = 1;
const HEADER_BYTES: usize = 64;

fn header(rows: u64, body_bytes: u64) -> Vec<u8> {
    let mut header = [MAGIC, VERSION.to_le_bytes(), rows.to_le_bytes(), body_bytes.to_le_bytes()].concat();
    header.resize(HEADER_BYTES, 0);
    header
}

/// The rows of a segment whose header agrees with its length.
fn check(segment: &[u8]) -> Result<u64> {
    ensure!(segment.len() >= HEADER_BYTES && segment.starts_with(&MAGIC), "it has no header");
    let [version, rows, body_bytes] = [1, 2, 3].map(|word| u64::from_le_bytes(segment.as_chunks().0[word]));
    ensure!(version == VERSION, "it has format version {version}, and this ljcoord reads version {VERSION}");
    ensure!(body_bytes == (segment.len() - HEADER_BYTES) as u64, "its length disagrees with its header");
    Ok(rows)
}

/// Each user has names of their own.
fn prefix() -> String {
    format!("ljcoord-{}-", geteuid())
}

/// The name of a resident relation.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(String);

impl std::str::FromStr for Name {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let name = name.strip_prefix("shm:").unwrap_or(name);
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
        let valid = (1..=100).contains(&name.len()) && name.bytes().all(allowed) && !name.starts_with('.');
        let rule = "a relation's name has 1 to 100 letters, digits, '_', '-' or '.', and no '.' first";
        valid.then(|| Self(name.into())).ok_or_else(|| rule.into())
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.pad(&self.0)
    }
}

impl Name {
    /// This user's relations, in alphabetical order.
    pub fn all() -> Result<Vec<Self>> {
        let entries = fs::read_dir(FOLDER).with_context(|| format!("cannot list {FOLDER}"))?;
        let name = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(&prefix())?.parse().ok();
        let mut names: Vec<_> = entries.flatten().filter_map(name).collect();
        names.sort_unstable();
        Ok(names)
    }

    fn path(&self) -> PathBuf {
        Path::new(FOLDER).join(prefix() + &self.0)
    }

    fn metadata(&self) -> Result<fs::Metadata> {
        match self.path().symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(
                    "no relation is named {self}; `ljcoord relations` lists them, and `ljcoord load` makes one"
                )
            }
            metadata => Ok(metadata?),
        }
    }

    pub fn bytes(&self) -> Result<u64> {
        Ok(self.metadata()?.len())
    }

    pub fn ensure_unused(&self) -> Result<()> {
        ensure!(
            self.metadata().is_err(),
            "a relation is named {self} already; `ljcoord drop {self}` frees it"
        );
        Ok(())
    }

    /// Reserves the whole segment, then lets `fill` write exactly `body_bytes`.
    pub fn create(
        &self,
        rows: u64,
        body_bytes: u64,
        fill: impl FnOnce(&mut dyn Write) -> Result<()>,
    ) -> Result<()> {
        let bytes = HEADER_BYTES as u64 + body_bytes;
        // Past this limit the kernel would end the process with a signal.
        ensure!(
            bytes <= getrlimit(Resource::RLIMIT_FSIZE)?.0,
            "{self} needs {bytes} bytes; raise `ulimit -f`"
        );
        let draft =
            File::options().write(true).mode(0o600).custom_flags(OFlag::O_TMPFILE.bits()).open(FOLDER);
        let draft = draft.with_context(|| format!("cannot write to {FOLDER}; mount a tmpfs there"))?;
        posix_fallocate(&draft, 0, bytes as i64).with_context(|| {
            format!(
                "cannot reserve {bytes} bytes in {FOLDER}; drop a relation, or enlarge it (docker --shm-size)"
            )
        })?;
        let mut out = BufWriter::new(&draft);
        out.write_all(&header(rows, body_bytes))?;
        fill(&mut out)?;
        ensure!(out.stream_position()? == bytes, "a segment was not filled exactly; please report this");
        let handle = PathBuf::from(format!("/proc/self/fd/{}", draft.as_raw_fd()));
        let named = linkat(AT_FDCWD, &handle, AT_FDCWD, &self.path(), AtFlags::AT_SYMLINK_FOLLOW);
        named.or_else(|error| self.ensure_unused().and(Err(error.into())))
    }

    pub fn open(&self) -> Result<Resident> {
        let metadata = self.metadata()?;
        let open = || {
            // Nobody else can replace our own file in a sticky folder, so the check holds for the mapping.
            let private =
                metadata.is_file() && metadata.uid() == geteuid().as_raw() && metadata.mode() & 0o077 == 0;
            ensure!(private, "{} is not for you alone", self.path().display());
            let mapping = ShmemConf::new().os_id(format!("/{}{self}", prefix())).open()?;
            let mut resident = Resident { mapping, rows: 0 };
            resident.rows = check(resident.segment())?;
            Ok(resident)
        };
        open().with_context(|| format!("cannot use shm:{self}, so drop it and load it again"))
    }

    /// Frees the segment as soon as no run has it open.
    pub fn remove(&self) -> Result<()> {
        self.metadata()?;
        fs::remove_file(self.path()).with_context(|| format!("cannot remove {}", self.path().display()))
    }
}

/// A mapped segment, which is its body as a slice.
pub struct Resident {
    mapping: Shmem,
    rows: u64,
}

// SAFETY: a mapping and its descriptor belong to the process, not to the thread that made them.
unsafe impl Send for Resident {}

impl Resident {
    pub fn rows(&self) -> u64 {
        self.rows
    }

    fn segment(&self) -> &[u8] {
        // SAFETY: only its owner can open the segment, and ljcoord never writes to one that has a name.
        unsafe { self.mapping.as_slice() }
    }
}

impl AsRef<[u8]> for Resident {
    fn as_ref(&self) -> &[u8] {
        &self.segment()[HEADER_BYTES..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_of_version_1_stays_as_it_is() {
        let mut golden = b"LJCOORDR\x01\0\0\0\0\0\0\0\x02\x01\0\0\0\0\0\0\x03\0\0\0\0\0\0\0".to_vec();
        golden.extend([0; 32]);
        assert_eq!(header(258, 3), golden);
        assert!(check(&golden).unwrap_err().to_string().contains("length"));
        golden.extend(b"abc");
        assert_eq!(check(&golden).unwrap(), 258);
        golden[8] = 2;
        assert!(check(&golden).unwrap_err().to_string().contains("version 2"));
    }

    #[test]
    fn a_segment_appears_whole_and_private_or_not_at_all() {
        let name: Name = format!("test-whole-{}", std::process::id()).parse().unwrap();
        assert!(name.create(1, 3, |_| bail!("no body")).is_err());
        assert!(name.create(1, 1 << 60, |_| Ok(())).unwrap_err().to_string().contains("bytes"));
        assert!(!Name::all().unwrap().contains(&name));

        name.create(1, 3, |out| Ok(out.write_all(b"abc")?)).unwrap();
        let again = name.create(1, 3, |out| Ok(out.write_all(b"xyz")?));
        let (mode, resident) = (name.metadata().unwrap().mode(), name.open());
        name.remove().unwrap();
        assert!(again.unwrap_err().to_string().contains("already"));
        assert_eq!((mode & 0o777, resident.unwrap().as_ref()), (0o600, &b"abc"[..]));
    }
}
