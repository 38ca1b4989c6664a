//! CSV and TSV in UTF-8. NULL is an empty cell, and an empty string is `""`.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};

use super::{Codec, Encode, Encoder, Format, Gather};
use crate::keys::is_value;

pub(super) struct Csv<W> {
    style: Style,
    out: W,
}

#[derive(Clone, Copy)]
struct Style {
    delimiter: u8,
    format: Format,
}

impl Style {
    /// Appends a cell to `text`, in quotes if it needs them.
    fn cell(&self, cell: &str, text: &mut Vec<u8>) {
        let escaped = self.format.escape_formulas && is_formula(cell);
        // A spreadsheet may split at another delimiter, and find a formula behind it.
        let splits = |byte| byte == self.delimiter || self.format.escape_formulas && b",;\t".contains(&byte);
        let special = |byte: u8| matches!(byte, b'"' | b'\n' | b'\r') || splits(byte);
        if !(escaped || cell.bytes().any(special) || cell.trim_ascii_start().is_empty()) {
            return text.extend_from_slice(cell.as_bytes());
        }
        text.extend_from_slice(if escaped { b"\"'" } else { b"\"" });
        for piece in cell.split_inclusive('"') {
            text.extend_from_slice(piece.as_bytes());
            text.extend(piece.ends_with('"').then_some(b'"'));
        }
        text.push(b'"');
    }

    /// Appends a line to `text` for each row of `batch`.
    fn rows(&self, batch: &RecordBatch, text: &mut Vec<u8>) -> Result<()> {
        let options = FormatOptions::new().with_display_error(false);
        let columns = batch.columns().iter().map(|array| {
            Ok((
                array.logical_nulls(),
                array.as_string_opt::<i32>(),
                ArrayFormatter::try_new(array, &options)?,
            ))
        });
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let mut spelled = String::new();
        for row in 0..batch.num_rows() {
            for (nulls, strings, formatter) in &columns {
                if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                    // A lone NULL is quoted, because readers would skip a blank line.
                    text.extend_from_slice(if columns.len() == 1 { b"\"\"" } else { b"" });
                } else if let Some(strings) = strings {
                    self.cell(strings.value(row), text);
                } else {
                    spelled.clear();
                    formatter.value(row).write(&mut spelled)?;
                    self.cell(&spelled, text);
                }
                text.push(self.delimiter);
            }
            end_line(text);
        }
        Ok(())
    }

    /// Compresses `text` on its own. Both gzip and zstd files may be a series of such pieces.
    fn packed(&self, text: Vec<u8>) -> Result<Vec<u8>> {
        Ok(match self.format.codec {
            Codec::Zstd => zstd::bulk::compress(&text, 1)?,
            Codec::Gzip => {
                let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
                packer.write_all(&text)?;
                packer.finish()?
            }
            _ => text,
        })
    }
}

/// Puts a line break in place of the last delimiter.
fn end_line(text: &mut [u8]) {
    text[text.len() - 1] = b'\n';
}

/// Whether a spreadsheet could run the cell. A signed number is harmless.
fn is_formula(cell: &str) -> bool {
    let marked = cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    cell.starts_with(['\t', '\r', '\n']) || marked && !is_value(cell)
}

impl<W: Write> Csv<W> {
    pub fn new(gather: &Gather, delimiter: u8, format: Format, mut out: W) -> Result<Self> {
        let style = Style { delimiter, format };
        let mut header = Vec::new();
        for field in gather.schema.fields() {
            style.cell(field.name(), &mut header);
            header.push(delimiter);
        }
        end_line(&mut header);
        out.write_all(&style.packed(header)?)?;
        Ok(Self { style, out })
    }
}

impl<W: Write + Send> Encoder for Csv<W> {
    type Encoded = Vec<u8>;

    fn encode(&self) -> Encode<Self::Encoded> {
        let style = self.style;
        Arc::new(move |gather, rows| {
            let mut text = Vec::new();
            gather.batches(rows).try_for_each(|batch| style.rows(&batch?, &mut text))?;
            style.packed(text)
        })
    }

    fn append(&mut self, group: Self::Encoded) -> Result<()> {
        Ok(self.out.write_all(&group)?)
    }

    fn finish(mut self) -> Result<()> {
        Ok(self.out.flush()?)
    }
}
