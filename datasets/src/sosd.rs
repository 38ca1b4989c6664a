//! SOSD key files: a little-endian `u64` count, then that many 32- or 64-bit keys; plain or zstd.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::{Tuple, copy, parallel};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::{Source, SyncPolicy, descriptor_path};

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

/// A file whose length agrees with its header.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyFile {
    /// An `OsString` crosses to the workers even when it is not UTF-8.
    path: std::ffi::OsString,
    rows: usize,
    width: usize,
    compressed: bool,
}

impl KeyFile {
    pub fn open(path: &Path) -> Result<Self> {
        Self::inspect(path).with_context(|| format!("cannot read {}", path.display()))
    }

    fn inspect(path: &Path) -> Result<Self> {
        let metadata = path.metadata()?;
        ensure!(metadata.is_file(), "it is not a regular file; give the path of a SOSD key file");
        ensure!(metadata.len() >= 8, "it is truncated: a SOSD file starts with an 8-byte count");
        let mut header = [0; 8];
        File::open(path)?.read_exact(&mut header)?;
        let mut body = metadata.len() - 8;
        let fits =
            |rows: u64, body: u64| [8, 4].into_iter().find(|&width| rows.checked_mul(width) == Some(body));
        let compressed = header[..4] == ZSTD_MAGIC && fits(u64::from_le_bytes(header), body).is_none();
        if compressed {
            let mut stream = zstd::Decoder::new(File::open(path)?)?;
            let unpacked =
                stream.read_exact(&mut header).and_then(|()| io::copy(&mut stream, &mut io::sink()));
            body = unpacked.context("its zstd stream is truncated or damaged; fetch the file again")?;
        }
        let rows = u64::from_le_bytes(header);
        let Some(width) = fits(rows, body) else {
            bail!(
                "its header counts {rows} keys, but the {body} bytes after it are not 4 or 8 a key; \
                 the file is truncated or not in SOSD format"
            );
        };
        // Half of a 64-bit file has just the length of a 32-bit one.
        let named_64 = path.to_string_lossy().trim_end_matches(".zst").ends_with("uint64");
        ensure!(
            width == 8 || !named_64,
            "it has 4 bytes a key but is named uint64; it is truncated or misnamed"
        );
        // A name such as /dev/stdin or /dev/fd/3 would mean another file in a worker, or none.
        let path = descriptor_path(path).unwrap_or_else(|| path.into());
        Ok(Self { path: path.into(), rows: rows as usize, width: width as usize, compressed })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn fill(&self, first: usize, out: &mut [Tuple]) -> Result<()> {
        let share = self.share_of(out.len());
        out.par_chunks_mut(share).enumerate().try_for_each(|(index, out)| {
            let first = first + index * share;
            let mut tuples = Vec::new();
            self.scan_batches(first..first + out.len(), |row, bytes| {
                tuples.clear();
                let numbered = |(key, payload)| Tuple { key, payload };
                match self.width {
                    8 => tuples.extend(wide_keys(bytes).zip(row as u64..u64::MAX).map(numbered)),
                    _ => tuples.extend(narrow_keys(bytes).zip(row as u64..u64::MAX).map(numbered)),
                }
                // A relation is far larger than the cache, so plain stores would first read what they overwrite.
                let target = bytemuck::cast_slice_mut(&mut out[row - first..][..tuples.len()]);
                copy::stream(Simd::detect(), std::iter::once(bytemuck::cast_slice(&tuples)), target);
            })
        })
    }

    /// Visits each row number with its key.
    pub(crate) fn scan_in_parallel(&self, visit: impl Fn(usize, u64) + Sync) -> Result<()> {
        let share = self.share_of(self.rows);
        let scan = |first: usize| {
            self.scan_batches(first..self.rows.min(first + share), |first, bytes| match self.width {
                8 => wide_keys(bytes).zip(first..).for_each(|(key, row)| visit(row, key)),
                _ => narrow_keys(bytes).zip(first..).for_each(|(key, row)| visit(row, key)),
            })
        };
        parallel::map((0..self.rows).step_by(share), scan).into_iter().collect()
    }

    /// How many of `rows` one task reads. A zstd stream can only be read from its start.
    fn share_of(&self, rows: usize) -> usize {
        if self.compressed { rows.max(1) } else { 1 << 20 }
    }

    /// Visits `rows` in batches, each as its first row's number and the bytes of its keys.
    fn scan_batches(&self, rows: Range<usize>, mut visit: impl FnMut(usize, &[u8])) -> Result<()> {
        const BATCH: usize = 1 << 13;
        let mut scan = || -> io::Result<()> {
            let mut reader = self.reader_at(8 + (rows.start * self.width) as u64)?;
            let mut buffer = vec![0; BATCH * self.width];
            for first in rows.clone().step_by(BATCH) {
                let bytes = &mut buffer[..BATCH.min(rows.end - first) * self.width];
                reader.read_exact(bytes)?;
                visit(first, bytes);
            }
            Ok(())
        };
        scan().with_context(|| format!("cannot read {}", PathBuf::from(&self.path).display()))
    }

    fn reader_at(&self, offset: u64) -> io::Result<Box<dyn Read>> {
        let mut file = File::open(&self.path)?;
        if !self.compressed {
            file.seek(SeekFrom::Start(offset))?;
            return Ok(Box::new(file));
        }
        let mut stream = zstd::Decoder::new(file)?;
        io::copy(&mut stream.by_ref().take(offset), &mut io::sink())?;
        Ok(Box::new(stream))
    }
}

fn wide_keys(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|&key| u64::from_le_bytes(key))
}

fn narrow_keys(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|&key| u32::from_le_bytes(key).into())
}

/// Writes `source` whole or not at all. A name that ends in `.zst` is compressed, and one that ends
/// in `uint32` (before any `.zst`) gets 32-bit keys. Returns the seconds that any sync took.
pub fn write(source: &Source, path: &Path, sync: SyncPolicy) -> Result<f64> {
    let name = path.to_string_lossy();
    let narrow = name.trim_end_matches(".zst").ends_with("uint32");
    crate::write_whole(path, sync, |file| {
        if !name.ends_with(".zst") {
            return write_keys(source, narrow, file);
        }
        let mut stream = zstd::Encoder::new(file, 1)?;
        write_keys(source, narrow, &mut stream)?;
        Ok(stream.finish().map(drop)?)
    })
}

fn write_keys(source: &Source, narrow: bool, out: &mut dyn Write) -> Result<()> {
    const BATCH: usize = 1 << 18;
    let mut out = BufWriter::with_capacity(1 << 20, out);
    out.write_all(&(source.rows() as u64).to_le_bytes())?;
    let mut buffer = vec![Tuple::default(); BATCH];
    for first in (0..source.rows()).step_by(BATCH) {
        let tuples = &mut buffer[..BATCH.min(source.rows() - first)];
        source.fill(first, tuples)?;
        for Tuple { key, .. } in tuples {
            ensure!(!narrow || *key >> 32 == 0, "the key {key} needs 64 bits; end the name in uint64");
            out.write_all(&key.to_le_bytes()[..if narrow { 4 } else { 8 }])?;
        }
    }
    Ok(out.flush()?)
}
