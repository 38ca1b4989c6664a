//! JSON Lines: an object on each line, whose members are the columns.
//!
//! Any line may bring a new member or a new kind of value, so opening goes through all of the file, in
//! parallel. That gives the columns in the order in which they first appear, their types, and the units. A
//! member that a row lacks is NULL.

mod kinds;

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use kinds::{Builder, Kinds};
use memchr::{memchr, memchr_iter};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::decoding::chunk_rows;
use super::part::{Batch, Batches, Content, Format, PartColumn, Span};
use super::region::Region;
use super::store::Store;
use super::text::{MOST_COLUMNS, MOST_ROW_BYTES, after_mark};
use crate::LineMark;
use crate::chunk::DIGITS;
use crate::json::members;
use crate::names::{self, quoted};

const UNIT_BYTES: u64 = 4 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Json {
    pub store: Store,
    columns: Vec<Member>,
}

/// All members with one name.
#[derive(Clone, Serialize, Deserialize)]
struct Member {
    name: String,
    kinds: Kinds,
    bytes: u64,
}

/// Members that can be found by their names.
#[derive(Default)]
struct Members {
    all: Vec<Member>,
    by_name: HashMap<String, usize, ahash::RandomState>,
    /// The member after the last one found. Rows mostly have theirs in the same order.
    expected: usize,
}

impl Members {
    /// The index of `name`, which is added if it is new.
    fn find(&mut self, name: &str) -> usize {
        let expected =
            self.all.get(self.expected).filter(|member| member.name == name).map(|_| self.expected);
        let index = expected.or_else(|| self.by_name.get(name).copied()).unwrap_or_else(|| {
            self.by_name.insert(name.into(), self.all.len());
            self.all.push(Member { name: name.into(), kinds: Kinds::default(), bytes: 0 });
            self.all.len() - 1
        });
        self.expected = if index + 1 == self.all.len() { 0 } else { index + 1 };
        index
    }

    fn add(&mut self, name: &str, kinds: Kinds, bytes: u64) {
        let index = self.find(name);
        self.all[index].kinds |= kinds;
        self.all[index].bytes += bytes;
    }

    fn check_count(&self) -> Result<()> {
        ensure!(
            self.all.len() <= MOST_COLUMNS,
            "the rows may have up to {MOST_COLUMNS} different names; keep only the members that are needed"
        );
        Ok(())
    }
}

/// Whether the first line of `text` is a JSON object.
pub(super) fn starts_with_object(text: &[u8]) -> bool {
    let line = text.split(|&byte| byte == b'\n').next().unwrap_or_default();
    str::from_utf8(line).is_ok_and(|line| members(line, |_, _| Ok(())).is_ok())
}

/// The lines of `text` that are not blank, each with the number of lines before it.
fn rows(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut start = 0;
    let line = move |end: usize| &text[std::mem::replace(&mut start, end + 1)..end];
    let lines = memchr_iter(b'\n', text).chain([text.len()]).map(line).enumerate();
    lines.filter(|(_, line)| !line.trim_ascii().is_empty())
}

fn as_text(line: &[u8]) -> Result<&str> {
    ensure!(line.len() <= MOST_ROW_BYTES, "a row may have up to {} MiB; use Parquet", MOST_ROW_BYTES >> 20);
    str::from_utf8(line).ok().context("it is not UTF-8; save the file as UTF-8")
}

/// What some whole lines hold.
#[derive(Default)]
struct Survey {
    members: Members,
    rows: u64,
    /// The line breaks in the text, or before the line with the fault.
    lines: usize,
    fault: Option<anyhow::Error>,
}

impl Survey {
    fn of(text: &[u8], keys: &[String]) -> Self {
        let mut survey = Self { lines: memchr_iter(b'\n', text).count(), ..Self::default() };
        let mut last_lines = Vec::new();
        let mut may_be_keys = Vec::new();
        for (line, row) in rows(text) {
            let visit = |name: &str, value: &str| {
                let index = survey.members.find(name);
                if index == last_lines.len() {
                    last_lines.push(None);
                    may_be_keys.push(names::may_mean(keys, name));
                }
                survey.members.all[index].kinds |= Kinds::of(value, may_be_keys[index]);
                survey.members.all[index].bytes += value.len() as u64;
                let is_new = last_lines[index].replace(line) != Some(line);
                ensure!(is_new, "the object has {} twice; keep one of them", quoted(name));
                survey.members.check_count()
            };
            if let Err(fault) = as_text(row).and_then(|row| members(row, visit)) {
                return Self { lines: line, fault: Some(fault), ..survey };
            }
            survey.rows += 1;
        }
        survey
    }
}

/// Cuts the file after line breaks. A line that is too long is cut short and ends the list, as it is refused.
fn extents(region: &Region) -> Result<Vec<Range<u64>>> {
    const STEP: usize = 1 << 14;
    let mut start = after_mark(region)?;
    let mut extents = Vec::new();
    while start < region.len() {
        let mut end = region.len().min(start + UNIT_BYTES);
        loop {
            let text = region.up_to(end, STEP)?;
            let line_break = memchr(b'\n', &text);
            end += line_break.map_or(text.len(), |at| at + 1) as u64;
            if line_break.is_some() || end == region.len() {
                break;
            } else if end - start > UNIT_BYTES + MOST_ROW_BYTES as u64 {
                extents.push(start..end);
                return Ok(extents);
            }
        }
        extents.push(start..end);
        start = end;
    }
    Ok(extents)
}

fn read(region: &Region, extent: &Range<u64>) -> Result<Bytes> {
    Ok(region.bytes(extent.start, (extent.end - extent.start) as usize)?)
}

impl Json {
    /// `keys` are the key columns as the user gave them.
    pub fn open(store: Store, region: &Region, keys: &[String]) -> Result<Content> {
        if region.up_to(0, 4096)?.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'[') {
            bail!("it is a JSON array, not JSON Lines; pipe it in: jq -c '.[]' FILE | ljcoord ... --r -");
        }
        let extents = extents(region)?;
        let surveys: Vec<_> = extents
            .par_iter()
            .map(|extent| read(region, extent).map(|text| Survey::of(&text, keys)))
            .collect();
        let mut members = Members::default();
        let mut spans = Vec::new();
        let mut line = 1;
        for (extent, survey) in extents.into_iter().zip(surveys) {
            let survey = survey?;
            if let Some(fault) = survey.fault {
                bail!("line {}: {fault}", line + survey.lines);
            }
            for Member { name, kinds, bytes } in &survey.members.all {
                members.add(name, *kinds, *bytes);
            }
            members.check_count()?;
            spans.extend((survey.rows > 0).then(|| Span { line, ..Span::new(survey.rows, extent) }));
            line += survey.lines;
        }
        let json = Self { store, columns: members.all };
        let columns = json.part_columns(spans.iter().map(|span| span.rows).sum());
        let metadata = [(DIGITS.into(), String::new())].into();
        Ok(Content { metadata, ..Content::new(Format::Json(json), columns, spans) })
    }

    fn part_columns(&self, rows: u64) -> Vec<PartColumn> {
        let column = |(index, Member { name, kinds, bytes }): (usize, &Member)| {
            let field = kinds.field(name);
            let bytes =
                field.data_type().primitive_width().map_or(bytes + 4 * rows, |width| rows * width as u64);
            PartColumn {
                untyped: kinds.is_untyped(),
                is_vacant: kinds.is_empty(),
                ..PartColumn::stored(index, field, bytes)
            }
        };
        self.columns.iter().enumerate().map(column).collect()
    }

    /// Gives the columns of all parts the types that they would have in one file.
    pub fn unify(parts: &mut [Content], keys: &[String]) {
        let mut all = Members::default();
        for part in parts.iter() {
            let Format::Json(json) = &part.format else { continue };
            for Member { name, kinds, .. } in &json.columns {
                all.add(name, *kinds, 0);
            }
        }
        let known: Vec<_> = all.all.iter().map(|member| member.name.as_str()).collect();
        let keys = names::rejoined(keys, |key| names::is_known(&known, key));
        let places: Vec<_> = keys.iter().filter_map(|key| names::find("", &known, key).ok()).collect();
        for (_, member) in
            all.all.iter_mut().enumerate().filter(|(at, _)| !keys.is_empty() && !places.contains(at))
        {
            member.kinds = member.kinds.without_digits();
        }
        for part in parts {
            let Format::Json(json) = &mut part.format else { continue };
            for member in &mut json.columns {
                let index = all.find(&member.name);
                member.kinds = all.all[index].kinds;
            }
            part.columns = json.part_columns(part.rows);
        }
    }

    /// Line marks name this file by the index `part`.
    pub fn decode(
        &self,
        region: &Region,
        span: &Span,
        columns: &[usize],
        part: usize,
    ) -> Result<Batches<'static>> {
        let text = read(region, &span.extent)?;
        let mut known = Members::default();
        for Member { name, kinds, .. } in &self.columns {
            known.add(name, *kinds, 0);
        }
        // Members that rows lack take room in a chunk but none in the file.
        let step = chunk_rows(span.rows, span.rows * self.columns.len() as u64, UNIT_BYTES);
        let columns = columns.to_vec();
        let mut offset = 0;
        let mut first_line = span.line;
        Ok(Box::new(std::iter::from_fn(move || {
            let rest = &text[offset..];
            let rows: Vec<_> = rows(rest).take(step).map(|(line, row)| (first_line + line, row)).collect();
            let &(last_line, last) = rows.last()?;
            // What follows starts with the last row's line break.
            offset += last.as_ptr_range().end.addr() - rest.as_ptr().addr();
            first_line = last_line;
            Some(batch(&rows, &mut known, &columns, part))
        })))
    }
}

/// `rows` has each row with its line.
fn batch(rows: &[(usize, &[u8])], known: &mut Members, columns: &[usize], part: usize) -> Result<Batch> {
    let mut builders: Vec<_> =
        columns.iter().map(|&column| Builder::new(known.all[column].kinds, rows.len())).collect();
    let mut values = vec![None; known.all.len()];
    let mut lines: Vec<LineMark> = Vec::new();
    for (row, &(line, text)) in rows.iter().enumerate() {
        let mut push = || {
            members(as_text(text)?, |name, value| {
                *values.get_mut(known.find(name)).context(super::CHANGED)? = Some(value);
                Ok(())
            })?;
            builders
                .iter_mut()
                .zip(columns)
                .try_for_each(|(builder, &column)| builder.push(values[column].take()))
        };
        push().map_err(|fault| anyhow!("line {line}: {fault}"))?;
        if lines.last().is_none_or(|mark| mark.line + (row - mark.row) != line) {
            lines.push(LineMark { row, line, part });
        }
    }
    Ok(Batch { rows: rows.len(), arrays: builders.into_iter().map(Builder::finish).collect(), lines })
}
