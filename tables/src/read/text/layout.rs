//! Finds the delimiter and the header in the start of a text file.
//!
//! The first rows are split at each candidate delimiter, which gives one [`Reading`] for each. A reading
//! takes as its header the first row that names all key columns, or else the first that is no title. The
//! reading with the greatest [`Merit`] wins. With the key `id`:
//!
//! ```text
//! line  text             split at ','     split at ';'
//! 1     Prices, 2024     2 cells          1 cell: a title
//! 2     id;price         1 cell           2 cells: the header, as it has `id`
//! 3     7;1,50           2 cells          2 cells
//! ```
//!
//! The semicolon wins, and the rows begin on line 3. A tie between delimiters, or a title that could as
//! well be the header, is an error that names the flag to settle it.

use std::cmp::Reverse;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;

use super::quoting::{self, Leeway};
use super::syntax::{Fault, Syntax, breaks, is_break};
use super::{Dialect, Header, MOST_COLUMNS, MOST_ROW_BYTES, Symbol, too_long};
use crate::keys::is_value;
use crate::names::{loose, quoted, rejoined};

/// How many rows are looked at.
const SAMPLE: usize = 200;

pub(super) struct Layout {
    pub syntax: Syntax,
    pub leeway: Leeway,
    pub names: Vec<String>,
    /// The byte at which the rows begin.
    pub body: usize,
    /// About how much of the text each column takes.
    pub shares: Vec<f64>,
    rows_a_line: f64,
    /// What was skipped or assumed.
    pub notes: Vec<String>,
}

/// The start of a file, and what the user says about its header.
#[derive(Clone, Copy)]
struct Sample<'a> {
    text: &'a [u8],
    is_whole: bool,
    /// The byte after any line that declares the delimiter.
    from: usize,
    header: Header,
    keys: &'a [String],
}

/// One of the sampled rows, with its cells trimmed. Empty rows are not sampled.
struct Row {
    cells: Vec<String>,
    has_quoted_cell: bool,
    is_unclosed: bool,
    line: usize,
    /// With its line break.
    bytes: Range<usize>,
}

impl Row {
    /// Whether it has all `keys` that are given by name.
    fn has_keys(&self, keys: &[String]) -> bool {
        let names: Vec<_> = self.cells.iter().map(|cell| loose(cell)).collect();
        let is_known = |key: &str| is_position(key) || names.contains(&loose(key));
        rejoined(keys, is_known).iter().all(|key| is_known(key))
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The number of cells up to the last that is filled.
    fn reach(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

/// The start of the file as one delimiter splits it.
struct Reading {
    syntax: Syntax,
    rows: Vec<Row>,
    /// Which of `rows` is the header.
    header: usize,
    /// Whether the header has all key columns that were given by name.
    has_keys: bool,
}

/// How well a reading fits. Greater is better, and an earlier field outweighs all later ones.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    has_keys: bool,
    no_doubtful_title: bool,
    header_splits: bool,
    any_row_splits: bool,
    /// The rows above the header, and those below it that have another width.
    odd_rows: Reverse<usize>,
}

impl Reading {
    /// Splits the sample as `syntax` does.
    fn new(sample: &Sample, syntax: Syntax) -> Result<Self> {
        let Sample { text, is_whole, from, header, keys } = *sample;
        let mut rows = Vec::new();
        let first_line = 1 + breaks(&text[..from]);
        for record in syntax.records(&text[from..]) {
            let line = first_line + record.line;
            let span = from + record.span.start..from + record.span.end;
            let cut_short = !is_whole && span.end == text.len();
            if rows.is_empty() && (cut_short || span.len() > MOST_ROW_BYTES) {
                return Err(too_long(line));
            } else if cut_short
                || syntax.is_empty_row(&text[span.clone()])
                || matches!(header, Header::Line(first) if line < first)
            {
                continue;
            }
            let cell = |cell: &&[u8]| String::from_utf8_lossy(&syntax.content(cell)).trim().into();
            let line_break = if text[span.end..].starts_with(b"\r\n") { 2 } else { 1 };
            rows.push(Row {
                cells: record.cells.iter().map(cell).collect(),
                has_quoted_cell: record.fault.is_none()
                    && record.cells.iter().any(|cell| syntax.is_quoted(cell)),
                is_unclosed: matches!(record.fault, Some((Fault::Unclosed, _))),
                line,
                bytes: span.start..(span.end + line_break).min(text.len()),
            });
            if rows.len() == SAMPLE {
                break;
            }
        }
        ensure!(
            !rows.is_empty(),
            "it has no header; give a table with a line of column names, or check --header"
        );
        let is_named = !keys.iter().all(|key| is_position(key));
        let header = match rows.iter().position(|row| row.has_keys(keys)) {
            _ if header != Header::Detect => 0,
            Some(named) if is_named => named,
            _ => below_title(&rows),
        };
        Ok(Self { syntax, has_keys: rows[header].has_keys(keys), header, rows })
    }

    fn width(&self) -> usize {
        self.rows[self.header].cells.len()
    }

    fn merit(&self) -> Merit {
        let fits = |row: &&Row| row.cells.len() >= self.width() && row.reach() <= self.width();
        let misfits = self.rows[self.header..].iter().filter(|row| !fits(row)).count();
        Merit {
            has_keys: self.has_keys,
            no_doubtful_title: self.doubtful_title().is_none(),
            header_splits: self.width() > 1,
            any_row_splits: self.rows.iter().any(|row| row.cells.len() > 1),
            odd_rows: Reverse(misfits + self.header),
        }
    }

    /// A row above the header that could as well be the header, or a row of the table. A comment that
    /// starts with `#` cannot, nor can up to three rows that a blank line sets apart from the header.
    fn doubtful_title(&self) -> Option<&Row> {
        let header = &self.rows[self.header];
        let above = &self.rows[..self.header];
        let set_apart = above.len() <= 3 && above.last().is_some_and(|last| last.line + 1 < header.line);
        let alike = |row: &&Row| row.cells.len() == header.cells.len() && row.filled() >= header.filled();
        above.iter().filter(|row| !row.cells[0].starts_with('#')).find(alike).filter(|_| !set_apart)
    }

    /// Refuses a header that is in doubt or too wide. `guessed` says that the user gave neither its line
    /// nor a name in it, so that a number or date there suggests a file without a header.
    fn check_header(&self, guessed: bool) -> Result<()> {
        let Row { cells, line, is_unclosed, .. } = &self.rows[self.header];
        ensure!(
            !is_unclosed,
            "line {line}, column {}: a quote is never closed; close it, or say --quote none",
            cells.len()
        );
        if let Some(Row { line: above, .. }) = self.doubtful_title() {
            bail!(
                "line {line} names the key, but line {above} looks like the header; choose with --header {line}"
            );
        }
        if let Some(column) = cells.iter().position(|cell| is_value(cell)) {
            ensure!(
                !guessed,
                "line {line}, column {}: {} looks like data, not a name; say --header none or --header {line}",
                column + 1,
                quoted(&cells[column])
            );
        }
        ensure!(
            self.width() <= MOST_COLUMNS,
            "line {line}: a row may have up to {MOST_COLUMNS} cells; use Parquet"
        );
        Ok(())
    }

    /// The names of the columns. One that the header leaves empty, or all if the header is `absent`, are
    /// named by their position.
    fn column_names(&self, absent: bool) -> Vec<String> {
        // A delimiter at the end of every line adds no column.
        let reach = self.rows[self.header..].iter().map(Row::reach).max().unwrap_or(0);
        let width = if absent { self.width() } else { reach.clamp(1, self.width()) };
        let name = |(at, cell): (usize, &String)| {
            if absent || cell.is_empty() { format!("column{}", at + 1) } else { cell.clone() }
        };
        self.rows[self.header].cells[..width].iter().enumerate().map(name).collect()
    }
}

/// The first row that is no title: a title is narrower than most rows, or has only its first cell filled.
fn below_title(rows: &[Row]) -> usize {
    let mut widths: Vec<_> = rows.iter().map(Row::reach).collect();
    widths.sort_unstable();
    let usual = widths[widths.len() / 2];
    let is_title = |row: &Row| row.cells.len() < usual || row.reach() == 1 && usual > 1;
    rows.iter().position(|row| !is_title(row)).unwrap_or(0)
}

/// The reading with the greatest merit. A tie between readings of several columns is an error, unless the
/// file's name promises `tabs` and the tab is the first of them.
fn best_reading(mut readings: Vec<Reading>, tabs: bool) -> Result<Reading> {
    readings.sort_by_cached_key(|reading| Reverse(reading.merit()));
    let best = readings.remove(0);
    if let Some(rival) = readings.first().filter(|rival| rival.merit() == best.merit() && rival.width() > 1) {
        let line = best.rows[best.header].line;
        let [a, b] = [&best, rival].map(|reading| quoted(&char::from(reading.syntax.delimiter).to_string()));
        ensure!(
            tabs && best.syntax.delimiter == b'\t',
            "line {line} splits at {a} and at {b}; choose with --delimiter"
        );
    }
    Ok(best)
}

impl Layout {
    /// `text` is the start of the file in whole lines. `is_whole` says that it is all of the file, and `tabs`
    /// that the file's name promises tabs.
    pub fn detect(
        text: &[u8],
        is_whole: bool,
        dialect: &Dialect,
        keys: &[String],
        tabs: bool,
    ) -> Result<Self> {
        // Excel's way to declare a delimiter.
        let (declared, from) = match text {
            [b's', b'e', b'p', b'=', delimiter @ ..0x80, b'\r', b'\n', ..] => (Some(*delimiter), 7),
            [b's', b'e', b'p', b'=', delimiter @ ..0x80, b'\r' | b'\n', ..] => (Some(*delimiter), 6),
            _ => (None, 0),
        };
        let sample = Sample { text, is_whole, from, header: dialect.header, keys };
        let usual = if tabs { b"\t,;|" } else { b",;\t|" };
        let mut delimiters = dialect.delimiter.or(declared).map_or(usual.to_vec(), |only| vec![only]);
        let Syntax { quote, escape, .. } = dialect.syntax(b',');
        delimiters.retain(|&delimiter| ![quote, escape].contains(&Some(delimiter)) && !is_break(delimiter));
        ensure!(
            !delimiters.is_empty(),
            Error::usage(
                "its delimiter is also a quote, an escape or a line break; check --delimiter and --quote"
            )
        );
        let readings =
            delimiters.into_iter().map(|delimiter| Reading::new(&sample, dialect.syntax(delimiter)));
        let mut best = best_reading(readings.collect::<Result<_>>()?, tabs)?;

        let mut notes = Vec::new();
        let header = &best.rows[best.header];
        let may_change = dialect.escape == Symbol::Detect;
        let mut leeway = Leeway {
            backslash: may_change && best.syntax.delimiter != b'\\' && quote != Some(b'\\'),
            literal: may_change && dialect.quote == Symbol::Detect && !header.has_quoted_cell,
        };
        let width = best.column_names(dialect.header == Header::Absent).len();
        if let Some(other) =
            quoting::in_sample(&text[header.bytes.start..], is_whole, best.syntax, width, leeway)
        {
            best = Reading::new(&sample, other)?;
            notes.push(quoting::note(other).into());
            leeway = Leeway { backslash: false, literal: false };
        }
        leeway.literal &= !best.rows.iter().any(|row| row.has_quoted_cell);

        best.check_header(dialect.header == Header::Detect && keys.iter().all(|key| is_position(key)))?;
        let header = &best.rows[best.header];
        if best.header > 0 {
            notes.push(format!("the header is line {}; the title above it is skipped", header.line));
        }
        let absent = dialect.header == Header::Absent;
        let names = best.column_names(absent);
        let body = if absent { from } else { header.bytes.end };
        let sampled = &best.rows[best.header + usize::from(!absent)..];
        let sampled_bytes = sampled.last().map_or(0, |last| last.bytes.end - body);
        let share = |column: usize| {
            let bytes: usize = sampled.iter().filter_map(|row| row.cells.get(column)).map(String::len).sum();
            bytes as f64 / sampled_bytes.max(1) as f64
        };
        let shares = (0..names.len()).map(share).collect();
        let sampled_lines = breaks(&text[body..body + sampled_bytes]);
        let rows_a_line =
            if sampled.is_empty() { 1.0 } else { sampled.len() as f64 / sampled_lines.max(1) as f64 };
        Ok(Self { syntax: best.syntax, leeway, names, body, shares, rows_a_line, notes })
    }

    /// About how many rows a body of `bytes` has, if the file starts with `text`. It is 0 only without a body.
    pub fn estimated_rows(&self, text: &[u8], bytes: u64) -> u64 {
        let sampled = &text[self.body..];
        let lines = breaks(sampled).max(1) as f64 * bytes as f64 / sampled.len().max(1) as f64;
        (lines * self.rows_a_line).ceil().min(bytes as f64) as u64
    }
}

fn is_position(key: &str) -> bool {
    key.trim().parse::<usize>().is_ok()
}
