//! Finds out whether a file that does not follow RFC 4180 has backslash escapes or literal quotes.
//!
//! The usual reading stands as long as it works. Another takes its place only if it reads the same sample
//! without any trouble, and that always gets a note.
//!
//! ```text
//! 1,"say \"hi\", twice"     backslash escapes, as Spark and R write them
//! 1<tab>"Blue" morning      literal quotes, as in the dumps of databases
//! 1,"a, b"x                 neither: an error
//! ```

use serde::{Deserialize, Serialize};

use super::syntax::{Fault, Record, Syntax, breaks};

/// How many rows are looked at.
const SAMPLE_ROWS: usize = 1000;

/// Which other readings the user's flags leave open.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Leeway {
    pub backslash: bool,
    pub literal: bool,
}

/// How a sample fares under one reading.
#[derive(Default)]
struct Trial {
    strays: usize,
    /// Whether a quote stays open over the rest of the sample, and that is more than one line.
    stays_open: bool,
    /// Rows that are not as wide as the header, are never closed, or swallow others.
    misfits: usize,
    /// Cells that start and end with a quote, and other cells that have one.
    enclosed: usize,
    with_quote: usize,
}

impl Trial {
    /// `is_whole` says that `sample` reaches the end of the file, and `quote` is the one whose cells are counted.
    fn of(sample: &[u8], is_whole: bool, syntax: Syntax, width: usize, quote: u8) -> Self {
        let mut trial = Self::default();
        for Record { cells, span, fault, .. } in syntax.records(sample).take(SAMPLE_ROWS) {
            let row = &sample[span];
            let is_filled = |cell: &&[u8]| !syntax.content(cell).trim_ascii().is_empty();
            match fault {
                Some((Fault::Stray, _)) => trial.strays += 1,
                Some((Fault::Unclosed, _)) => {
                    trial.stays_open = breaks(row.trim_ascii_end()) > 0;
                    trial.misfits += usize::from(is_whole);
                }
                None if syntax.is_empty_row(row) => {}
                None => {
                    let fits = cells.len() >= width && !cells[width..].iter().any(is_filled);
                    trial.misfits += usize::from(!fits || syntax.has_lines_like_rows(row, width));
                }
            }
            for cell in cells {
                let is_enclosed = matches!(cell, [first, .., last] if [*first, *last] == [quote; 2]);
                trial.enclosed += usize::from(is_enclosed);
                trial.with_quote += usize::from(!is_enclosed && cell.contains(&quote));
            }
        }
        trial
    }

    fn is_clean(&self) -> bool {
        self.strays + self.misfits == 0
    }
}

/// The reading to use in place of `usual`, if any. `sample` starts with a row, and ends with a line.
pub(super) fn in_sample(
    sample: &[u8],
    is_whole: bool,
    usual: Syntax,
    width: usize,
    leeway: Leeway,
) -> Option<Syntax> {
    let quote = usual.quote.filter(|quote| memchr::memchr(*quote, sample).is_some())?;
    let trial = Trial::of(sample, is_whole, usual, width, quote);
    if trial.is_clean() {
        return None;
    }
    let is_refused = trial.strays > 0 || is_whole && trial.stays_open && usual.delimiter == b'\t';
    other(sample, is_whole, usual, width, Leeway { literal: leeway.literal && is_refused, ..leeway })
}

/// As [`in_sample`], where the first row of `sample` is known to be refused. Most of the file has not been
/// seen, so quotes are only taken as literal between tabs, where cells seldom need any.
pub(super) fn after_fault(
    sample: &[u8],
    is_whole: bool,
    usual: Syntax,
    width: usize,
    leeway: Leeway,
) -> Option<Syntax> {
    let trial = Trial::of(sample, is_whole, usual, width, usual.quote?);
    let literal = leeway.literal && usual.delimiter == b'\t' && (trial.strays > 0 || trial.stays_open);
    other(sample, is_whole, usual, width, Leeway { literal, ..leeway })
}

fn other(sample: &[u8], is_whole: bool, usual: Syntax, width: usize, leeway: Leeway) -> Option<Syntax> {
    let quote = usual.quote?;
    let trial = |syntax| Trial::of(sample, is_whole, syntax, width, quote);
    let backslash = Syntax { escape: Some(b'\\'), ..usual };
    if leeway.backslash
        && memchr::memmem::find(sample, &[b'\\', quote]).is_some()
        && trial(backslash).is_clean()
    {
        return Some(backslash);
    }
    // Enclosed cells show that the writer does quote. A dump with tabs may have a few by chance.
    let literal = Syntax { quote: None, escape: None, ..usual };
    let trial = leeway.literal.then(|| trial(literal))?;
    let by_chance = if usual.delimiter == b'\t' { trial.with_quote } else { 0 };
    (trial.is_clean() && trial.enclosed <= by_chance).then_some(literal)
}

/// What to tell the user about a reading that was found here.
pub(super) fn note(found: Syntax) -> &'static str {
    match found.quote {
        Some(_) => "a backslash is taken to protect quotes, as with --escape '\\'",
        None => "quotes are taken as ordinary characters, as with --quote none",
    }
}
