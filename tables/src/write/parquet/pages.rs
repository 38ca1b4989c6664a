//! Pages of format version 1: their compression and their headers.

use std::io::Write;

use anyhow::{Context, Result};
use ljcoord_kernels::grown;
use parquet::basic::{Compression, Encoding, PageType};

use super::bits::{varint, zigzag};
use crate::write::Codec;

pub(super) fn compression(codec: Codec) -> Compression {
    match codec {
        Codec::None => Compression::UNCOMPRESSED,
        Codec::Snappy => Compression::SNAPPY,
        Codec::Gzip => Compression::GZIP(Default::default()),
        Codec::Lz4 => Compression::LZ4_RAW,
        Codec::Zstd => Compression::ZSTD(Default::default()),
    }
}

/// The pages of a group, one after the other.
pub(super) struct Pages {
    pub bytes: Vec<u8>,
    pub codec: Codec,
    /// The content of the next page, for the caller to fill.
    pub content: Vec<u8>,
    packer: Packer,
}

#[derive(Default)]
struct Packer {
    snappy: Option<snap::raw::Encoder>,
    zstd: Option<zstd::bulk::Compressor<'static>>,
    packed: Vec<u8>,
}

impl Packer {
    fn pack<'a>(&'a mut self, content: &'a [u8], codec: Codec) -> Result<&'a [u8]> {
        let length = match codec {
            Codec::None => return Ok(content),
            Codec::Snappy => {
                let room = grown(&mut self.packed, snap::raw::max_compress_len(content.len()));
                self.snappy.get_or_insert_with(snap::raw::Encoder::new).compress(content, room)?
            }
            Codec::Lz4 => {
                let room = grown(&mut self.packed, lz4_flex::block::get_maximum_output_size(content.len()));
                lz4_flex::block::compress_into(content, room)?
            }
            Codec::Zstd => {
                let room = grown(&mut self.packed, zstd::zstd_safe::compress_bound(content.len()));
                let packer = match &mut self.zstd {
                    Some(packer) => packer,
                    unset => unset.insert(zstd::bulk::Compressor::new(1)?),
                };
                packer.compress_to_buffer(content, room)?
            }
            Codec::Gzip => {
                self.packed.clear();
                let mut packer = flate2::write::GzEncoder::new(&mut self.packed, Default::default());
                packer.write_all(content)?;
                packer.finish()?.len()
            }
        };
        Ok(&self.packed[..length])
    }
}

impl Pages {
    pub fn new(codec: Codec) -> Self {
        Self { bytes: Vec::new(), codec, content: Vec::new(), packer: Packer::default() }
    }

    /// Appends `content` as a page of `values` values, NULLs included, and empties it. Returns the bytes
    /// that the page would take without compression.
    pub fn append(&mut self, kind: PageType, encoding: Encoding, values: usize) -> Result<usize> {
        let packed = self.packer.pack(&self.content, self.codec)?;
        let size =
            |bytes: &[u8]| i32::try_from(bytes.len()).context("a cell is too long for Parquet; write .arrow");
        let start = self.bytes.len();
        fields(&[kind as i32, size(&self.content)?, size(packed)?], &mut self.bytes);
        // The header of the page's kind is the field 7 or 5, which is that far after the field 3.
        if kind == PageType::DICTIONARY_PAGE {
            self.bytes.push(4 << 4 | STRUCT);
            fields(&[values as i32, encoding as i32], &mut self.bytes);
        } else {
            self.bytes.push(2 << 4 | STRUCT);
            let levels = Encoding::RLE as i32;
            fields(&[values as i32, encoding as i32, levels, levels], &mut self.bytes);
        }
        self.bytes.extend_from_slice(&[STOP, STOP]);
        let unpacked = self.bytes.len() - start + self.content.len();
        self.bytes.extend_from_slice(packed);
        self.content.clear();
        Ok(unpacked)
    }
}

// In Thrift's compact protocol, a field starts with a byte that has its type in the low half, and in the high
// half the distance of its number from that of the field before. `STOP` ends a struct.
const STOP: u8 = 0;
const I32: u8 = 5;
const STRUCT: u8 = 12;

/// Fields of 32-bit integers with consecutive numbers.
fn fields(values: &[i32], out: &mut Vec<u8>) {
    for &value in values {
        out.push(1 << 4 | I32);
        varint(zigzag(value.into()), out);
    }
}
