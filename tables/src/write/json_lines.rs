//! JSON Lines: an object on a line of its own for each row. Each object has all columns, also the NULL ones.

use anyhow::Result;
use arrow_schema::SchemaRef;

use super::Format;
use super::encoder::{Encoder, FileFormat, Full, GroupInfo};
use super::format::Room;
use super::gather::{Batch, NULL};
use super::text::{TEXT_GROWTH, TextGroups};
use crate::spelling::{check_spelled, json_speller, member_name};

pub(super) struct JsonLines {
    schema: SchemaRef,
    groups: TextGroups,
    /// Nothing, but packed, so that a compressed file without rows is valid.
    header: Vec<u8>,
    /// What precedes each column's value, such as `{"id":` or `,"name":`.
    prefixes: Vec<Vec<u8>>,
}

impl JsonLines {
    pub fn new(schema: SchemaRef, format: Format) -> Result<Self> {
        let mut prefixes = Vec::new();
        for field in schema.fields() {
            check_spelled(field)?;
            let mark = if prefixes.is_empty() { b'{' } else { b',' };
            prefixes.push([vec![mark], member_name(field.name())].concat());
        }
        let groups = TextGroups::new(format);
        Ok(Self { schema, groups, header: groups.packed(&[])?.into(), prefixes })
    }
}

impl FileFormat for JsonLines {
    fn header(&self) -> Vec<u8> {
        self.header.clone()
    }

    fn footer(&self, _: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn encoder(&self) -> Box<dyn Encoder + '_> {
        Box::new(Group { file: self, text: Vec::new() })
    }

    fn encoder_bytes(&self, _: usize, row_bytes: usize) -> usize {
        self.groups.peak_bytes(TEXT_GROWTH * row_bytes + self.prefixes.iter().map(Vec::len).sum::<usize>())
    }
}

struct Group<'a> {
    file: &'a JsonLines,
    text: Vec<u8>,
}

impl Encoder for Group<'_> {
    fn room(&self) -> Room {
        self.file.groups.room
    }

    fn write(&mut self, batch: &Batch, full: Full) -> Result<()> {
        let JsonLines { schema, groups, prefixes, .. } = self.file;
        let columns = (0..prefixes.len()).map(|at| batch.cells(at)).collect::<Result<Vec<_>>>()?;
        let spellers =
            columns.iter().zip(schema.fields()).map(|(own, field)| json_speller(&own.values, field));
        let spellers = spellers.collect::<Result<Vec<_>, _>>()?;
        for row in 0..batch.len() {
            for ((prefix, cells), speller) in prefixes.iter().zip(&columns).zip(&spellers) {
                self.text.extend_from_slice(prefix);
                match cells.indexes[row] {
                    NULL => self.text.extend_from_slice(b"null"),
                    index => speller(index as usize, &mut self.text)?,
                }
            }
            self.text.extend_from_slice(b"}\n");
            if self.text.len() >= groups.full_bytes {
                self.flush(full)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self, full: Full) -> Result<()> {
        self.file.groups.finish(&self.text, full)?;
        self.text.clear();
        Ok(())
    }
}
