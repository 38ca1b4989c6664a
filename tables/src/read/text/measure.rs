//! Counts the rows of a text file in pieces that are measured apart, and chains the results.
//!
//! A piece owns the rows that start in it. Its first line starts either a row or a further line of a quoted
//! cell, and only the text before it can tell which. So a piece with quotes is measured under both
//! assumptions. The chain then takes, piece by piece, the stretch that starts where the last one ended:
//!
//! ```text
//! text      1,ab\n2,"c|\nd"\n3,e\n4,|f\n5,g\n
//! piece 0   [---------------)
//! piece 1               [----------------)        as if a row started after the first line break
//!                           [------------)        as if that line break were quoted: this one fits
//! piece 2                                [----)
//! ```
//!
//! A piece without a fitting stretch is measured again from the known start. That is also how a fault is
//! reported, as only then its line is known.

use anyhow::Result;
use memchr::memchr2;
use serde::{Deserialize, Serialize};

use super::rows::{Findings, Walk, Window};
use super::syntax::Syntax;
use super::{SAMPLE_BYTES, Text, quoting, whole_lines};
use crate::read::part::Span;
use crate::read::region::Region;

/// What one pass over a piece of text has found.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Measure(Vec<Stretch>);

/// Whole rows, from a supposed start of a row to the first start of a row in a later piece.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Stretch {
    start: u64,
    end: u64,
    rows: u64,
    lines: usize,
}

impl Walk<'_> {
    fn count(&mut self) -> Result<Stretch> {
        let start = self.offset;
        let first_line = self.line;
        let mut rows = 0;
        while self.advance::<false>()? {
            rows += self.window.rows.len() as u64;
        }
        Ok(Stretch { start, end: self.offset, rows, lines: self.line - first_line })
    }
}

impl Text {
    pub fn pieces(&self) -> usize {
        (self.body.end - self.body.start).div_ceil(self.piece_bytes) as usize
    }

    /// The offset at which `piece` starts, or at which the one before it ends.
    fn boundary(&self, piece: usize) -> u64 {
        self.body.end.min(self.body.start + piece as u64 * self.piece_bytes)
    }

    pub(super) fn walk(&self, region: Region, syntax: Syntax, window: Window) -> Walk<'_> {
        let findings = Findings::default();
        Walk {
            file: self,
            region,
            syntax,
            offset: self.body.start,
            line: self.first_line,
            limit: self.body.end,
            window,
            findings,
        }
    }

    pub fn measure(&self, region: &Region, piece: usize) -> Measure {
        let limit = self.boundary(piece + 1);
        let start = if piece == 0 {
            Some(self.body.start)
        } else {
            first_line_start(region, self.boundary(piece), limit)
        };
        let Some(start) = start else { return Measure::default() };
        let mut walk =
            Walk { offset: start, limit, ..self.walk(region.clone(), self.syntax, Window::default()) };
        let mut stretches = Vec::from_iter(walk.count());
        if piece > 0 && self.syntax.quote.is_some() {
            walk.offset = start;
            if let Some(offset) =
                (stretches.is_empty() || walk.findings.has_quotes).then(|| walk.after_open_quote()).flatten()
            {
                walk.offset = offset;
                stretches.extend(walk.count());
            }
        }
        Measure(stretches)
    }

    /// `open` gives the file's bytes, which are needed only if some piece has to be measured again.
    pub fn spans(&self, open: impl Fn() -> Result<Region>, measures: &[Measure]) -> Result<Vec<Span>> {
        let mut reached = self.body.start;
        let fault = match self.chain(&open, self.syntax, measures, &mut reached) {
            Ok(spans) => return Ok(spans),
            Err(fault) => fault,
        };
        // The first quote that gives away another way of quoting may come long after the sample.
        let region = open()?;
        let sample = region.up_to(reached, SAMPLE_BYTES)?;
        let is_whole = reached + sample.len() as u64 == region.len();
        let sample = if is_whole { &sample } else { whole_lines(&sample) };
        let other = quoting::after_fault(sample, is_whole, self.syntax, self.width, self.leeway);
        other.and_then(|other| self.chain(&open, other, &[], &mut reached).ok()).ok_or(fault)
    }

    /// After an error, `reached` is the offset of the row at fault.
    fn chain(
        &self,
        open: &dyn Fn() -> Result<Region>,
        syntax: Syntax,
        measures: &[Measure],
        reached: &mut u64,
    ) -> Result<Vec<Span>> {
        let mut spans: Vec<Span> = Vec::new();
        let mut offset = self.body.start;
        let mut line = self.first_line;
        for piece in 0..self.pieces() {
            let limit = self.boundary(piece + 1);
            if offset >= limit {
                continue;
            }
            let fitting =
                measures.get(piece).and_then(|measure| measure.0.iter().find(|own| own.start == offset));
            let Stretch { start, end, rows, lines } = match fitting {
                Some(stretch) => *stretch,
                None => {
                    let mut walk =
                        Walk { offset, line, limit, ..self.walk(open()?, syntax, Window::default()) };
                    walk.count().inspect_err(|_| *reached = walk.offset)?
                }
            };
            match spans.last_mut().filter(|last| last.rows == 0 || rows == 0) {
                Some(last) => {
                    last.rows += rows;
                    last.extent.end = end;
                }
                None => spans.push(Span {
                    rows,
                    extent: start..end,
                    line,
                    syntax: (syntax != self.syntax).then_some(syntax),
                }),
            }
            offset = end;
            line += lines;
        }
        Ok(spans)
    }
}

/// The first offset from `from` on, and before `limit`, that follows a line break.
fn first_line_start(region: &Region, from: u64, limit: u64) -> Option<u64> {
    const STEP: usize = 4096;
    let end_of_break = |offset: u64| {
        let text = region.up_to(offset, STEP + 1).ok()?;
        let at = memchr2(b'\n', b'\r', &text[..text.len().min(STEP)])?;
        Some(offset + at as u64 + 1 + u64::from(text[at..].starts_with(b"\r\n")))
    };
    (from - 1..limit).step_by(STEP).find_map(end_of_break).filter(|&start| start < limit)
}
