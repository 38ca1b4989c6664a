//! A file's bytes as UTF-8, piece by piece.

use std::io::Read;

use anyhow::{Context, Result};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// How many bytes are read at a time.
const PIECE: u64 = 1 << 20;

pub(super) struct Unicode {
    bytes: Box<dyn Read + Send>,
    /// The encoding to use if the first piece with bytes outside ASCII is not UTF-8.
    legacy: Option<&'static Encoding>,
    /// `None` as long as all text has been ASCII, which needs no decoding.
    decoder: Option<Decoder>,
    started: bool,
}

/// What follows the text so far.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Next {
    More,
    End,
    /// Bytes that are not valid in this encoding.
    Malformed(&'static Encoding),
}

impl Unicode {
    pub fn new(bytes: Box<dyn Read + Send>, legacy: Option<&'static Encoding>) -> Self {
        Self { bytes, legacy, decoder: None, started: false }
    }

    /// Reads one more piece of the file, and appends it to `text` as UTF-8.
    pub fn append_to(&mut self, text: &mut Vec<u8>) -> Result<Next> {
        let mut piece = Vec::with_capacity(PIECE as usize);
        let read = self.bytes.by_ref().take(PIECE).read_to_end(&mut piece);
        let last = read.context("it is truncated or damaged; fetch it again")? < PIECE as usize;
        if !std::mem::replace(&mut self.started, true) {
            self.decoder = marked(&piece).map(Encoding::new_decoder_with_bom_removal);
        }
        if self.decoder.is_none() && !piece.is_ascii() {
            let invalid = str::from_utf8(&piece).is_err_and(|error| last || error.error_len().is_some());
            let encoding = self.legacy.filter(|_| invalid).unwrap_or(UTF_8);
            self.decoder = Some(encoding.new_decoder_without_bom_handling());
        }
        let next = if last { Next::End } else { Next::More };
        let Some(decoder) = &mut self.decoder else {
            text.extend_from_slice(&piece);
            return Ok(next);
        };
        let end = text.len();
        let most = decoder.max_utf8_buffer_length_without_replacement(piece.len()).expect("a small piece");
        text.resize(end + most, 0);
        let (result, _, written) = decoder.decode_to_utf8_without_replacement(&piece, &mut text[end..], last);
        text.truncate(end + written);
        Ok(if result == DecoderResult::InputEmpty { next } else { Next::Malformed(decoder.encoding()) })
    }
}

/// The encoding by a byte-order mark, or UTF-16 by the NULs beside its ASCII characters.
fn marked(start: &[u8]) -> Option<&'static Encoding> {
    let units = start[..start.len().min(4096)].as_chunks::<2>().0;
    let nuls = |at: usize| units.iter().filter(|unit| unit[at] == 0).count();
    let wide = |at: usize| nuls(at) > units.len() / 4 + 4 * nuls(1 - at);
    let unmarked = [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|&(at, _)| wide(at));
    Encoding::for_bom(start).map(|(encoding, _)| encoding).or(unmarked.map(|(_, encoding)| encoding))
}
