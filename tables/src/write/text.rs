//! What the formats of text share: the size of their groups, and their compression.

use std::borrow::Cow;
use std::io::Write;

use anyhow::Result;

use super::encoder::{Full, GroupInfo};
use super::format::Room;
use super::{Codec, Format};

const BATCH_ROWS: usize = 1 << 16;
/// A group is full with this many bytes of text, which are still in the cache when they are written.
const FULL_BYTES: usize = 1 << 19;
/// The same where the text is compressed, which gains from longer pieces.
const FULL_BYTES_TO_PACK: usize = 1 << 22;
/// Text takes up to about this many times the bytes of its cells: a 32-bit integer may need eleven digits.
pub(super) const TEXT_GROWTH: usize = 3;

/// How lines of text are cut into groups, and packed.
#[derive(Clone, Copy)]
pub(super) struct TextGroups {
    codec: Codec,
    /// The text with which a group is full.
    pub full_bytes: usize,
    /// What a batch may have, whatever the open group holds.
    pub room: Room,
}

impl TextGroups {
    pub fn new(Format { codec, group_bytes, .. }: Format) -> Self {
        let usual = if codec == Codec::None { FULL_BYTES } else { FULL_BYTES_TO_PACK };
        let room = Room { rows: BATCH_ROWS, bytes: group_bytes / 2 };
        Self { codec, full_bytes: usual.min(room.bytes), room }
    }

    /// Compresses `text` on its own. Both gzip and zstd files may be a series of such pieces.
    pub fn packed(self, text: &[u8]) -> Result<Cow<'_, [u8]>> {
        Ok(match self.codec {
            Codec::Zstd => zstd::bulk::compress(text, 1)?.into(),
            Codec::Gzip => {
                let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
                packer.write_all(text)?;
                packer.finish()?.into()
            }
            _ => text.into(),
        })
    }

    /// Hands on `text` as a group, unless it is empty.
    pub fn finish(self, text: &[u8], full: Full) -> Result<()> {
        if text.is_empty() { Ok(()) } else { full(&self.packed(text)?, GroupInfo::default()) }
    }

    /// The most memory for a group whose last lines have `excess` bytes. The text and its packed copy both
    /// grow by doubling.
    pub fn peak_bytes(self, excess: usize) -> usize {
        let copies = if self.codec == Codec::None { 1 } else { 2 };
        2 * copies * (self.full_bytes + excess) + self.codec.state_bytes()
    }
}
