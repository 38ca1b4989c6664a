//! The bytes of one file, which any thread reads at any offset.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

#[derive(Clone)]
pub(super) enum Region {
    /// All of a user's file, or one of the copies in a spool.
    File { file: Arc<File>, start: u64, len: u64 },
    /// A mapping, which is read in place.
    Memory(Bytes),
}

impl Region {
    pub fn len(&self) -> u64 {
        match self {
            Self::File { len, .. } => *len,
            Self::Memory(bytes) => bytes.len() as u64,
        }
    }

    fn check(&self, offset: u64, len: usize) -> io::Result<()> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.len() => Ok(()),
            _ => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it ends too early")),
        }
    }

    /// Fills all of `out`.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.check(offset, out.len())?;
        match self {
            Self::File { file, start, .. } => file.read_exact_at(out, start + offset)?,
            Self::Memory(bytes) => out.copy_from_slice(&bytes[offset as usize..][..out.len()]),
        }
        Ok(())
    }

    /// Exactly `len` bytes. A damaged length is refused before anything is allocated for it.
    pub fn bytes(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.check(offset, len)?;
        if let Self::Memory(bytes) = self {
            return Ok(bytes.slice(offset as usize..offset as usize + len));
        }
        let mut bytes = vec![0; len];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes.into())
    }

    /// Up to `most` bytes, and fewer only at the end.
    pub fn up_to(&self, offset: u64, most: usize) -> io::Result<Bytes> {
        self.bytes(offset, self.len().saturating_sub(offset).min(most as u64) as usize)
    }

    /// The bytes from `offset` on, in order.
    pub fn reader(&self, offset: u64) -> BufReader<Cursor> {
        BufReader::new(Cursor { region: self.clone(), offset })
    }
}

pub(super) struct Cursor {
    region: Region,
    offset: u64,
}

impl Read for Cursor {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.region.len().saturating_sub(self.offset).min(out.len() as u64);
        if len > 0 {
            self.region.read_at(self.offset, &mut out[..len as usize])?;
        }
        self.offset += len;
        Ok(len as usize)
    }
}
