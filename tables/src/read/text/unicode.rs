//! The encoding of a text file: finding it, converting it to UTF-8, and placing bytes that are not valid in it.

use anyhow::{Context, Result, bail};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::{Deserialize, Serialize};

use super::syntax::Syntax;
use crate::read::region::Region;
use crate::read::spool::Appender;

/// How many bytes are read at a time.
const PIECE: usize = 1 << 20;

/// What a file was taken to be.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Assumed {
    pub name: String,
    /// Whether nothing speaks for it: neither a mark, nor a flag, nor any letter outside ASCII so far.
    is_default: bool,
}

impl Assumed {
    /// `legacy` applies if the first piece with bytes outside ASCII is not UTF-8.
    pub fn detect(region: &Region, legacy: Option<&'static Encoding>) -> Result<Self> {
        let known =
            |encoding: &'static Encoding| Ok(Self { name: encoding.name().into(), is_default: false });
        if let Some(encoding) = marked(&region.up_to(0, 4096)?) {
            return known(encoding);
        }
        let Some(legacy) = legacy else { return Ok(Self { name: UTF_8.name().into(), is_default: true }) };
        for offset in (0..region.len()).step_by(PIECE) {
            // With a few more bytes, a letter that starts in this piece is whole.
            let text = region.up_to(offset, PIECE + 3)?;
            let len = text.len().min(PIECE);
            if !text[..len].is_ascii() {
                return known(if Encoding::utf8_valid_up_to(&text) < len { legacy } else { UTF_8 });
            }
        }
        known(UTF_8)
    }

    pub fn is_utf8(&self) -> bool {
        self.name == UTF_8.name()
    }
}

/// The encoding by a byte-order mark, or UTF-16 by the NULs beside its ASCII characters.
fn marked(start: &[u8]) -> Option<&'static Encoding> {
    let units = start.as_chunks::<2>().0;
    let nuls = |at: usize| units.iter().filter(|unit| unit[at] == 0).count();
    let wide = |at: usize| nuls(at) > units.len() / 4 + 4 * nuls(1 - at);
    let unmarked = [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|&(at, _)| wide(at));
    Encoding::for_bom(start).map(|(encoding, _)| encoding).or(unmarked.map(|(_, encoding)| encoding))
}

/// Appends the text as UTF-8. What is not valid in `encoding` becomes a byte that is not valid in UTF-8, which
/// [`check`] finds where its line and column are known.
pub(in crate::read) fn transcode(region: &Region, encoding: &str, out: &mut Appender) -> Result<()> {
    let encoding = Encoding::for_label(encoding.as_bytes()).context("its encoding is unknown")?;
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let mut text = vec![0; 4 * PIECE];
    for offset in (0..region.len()).step_by(PIECE) {
        let piece = region.up_to(offset, PIECE)?;
        let is_last = offset + piece.len() as u64 == region.len();
        let mut rest = &piece[..];
        loop {
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(rest, &mut text, is_last);
            out.append(&text[..written])?;
            rest = &rest[read..];
            match result {
                DecoderResult::InputEmpty => break,
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(..) => out.append(&[0xff])?,
            }
        }
    }
    Ok(())
}

/// Refuses `text`, which starts with a row on `first_line`, unless it is UTF-8.
pub(super) fn check(text: &[u8], first_line: usize, syntax: Syntax, assumed: &Assumed) -> Result<()> {
    let valid = &text[..Encoding::utf8_valid_up_to(text)];
    if valid.len() == text.len() {
        return Ok(());
    }
    let remedy = match assumed.is_default && valid.is_ascii() {
        true => "name its code page with --encoding, such as windows-1252",
        false => "check --encoding, or save all of the file as UTF-8",
    };
    bail!("{} is not {}; {remedy}", syntax.place(valid, first_line), assumed.name)
}
