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

use anyhow::{Result, bail, ensure};

use super::blocks::breaks;
use super::cells::{Records, too_long};
use super::{Dialect, Header, MOST_COLUMNS, MOST_ROW_BYTES};
use crate::keys::is_value;
use crate::names::{loose, quoted};

/// How many rows are looked at.
const SAMPLE: usize = 200;

pub(super) struct Layout {
    pub delimiter: u8,
    pub names: Vec<String>,
    /// The byte at which the rows begin.
    pub body: usize,
    /// The header's line, if a title was found above it.
    pub below_title: Option<usize>,
}

/// One of the sampled rows, with its cells trimmed. Empty rows are not sampled.
struct Row {
    cells: Vec<String>,
    line: usize,
    /// The byte after its line break.
    end: usize,
}

impl Row {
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
    delimiter: u8,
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
    /// Splits `start` from byte `from` on. `keys` are the names of the key columns, in [`loose`] form.
    fn new(
        start: &[u8],
        whole: bool,
        from: usize,
        delimiter: u8,
        header: Header,
        keys: &[String],
    ) -> Result<Self> {
        let mut records = Records::new(&start[from..], delimiter);
        let mut rows = Vec::new();
        let first_line = 1 + breaks(&start[..from]);
        while rows.len() < SAMPLE && records.advance() {
            let line = first_line + records.breaks_to_start;
            let end = from + records.span.end;
            let cut_short = !whole && end == start.len();
            if rows.is_empty() && (cut_short || records.span.len() > MOST_ROW_BYTES) {
                return Err(too_long(line));
            } else if cut_short || records.is_empty() || matches!(header, Header::Line(first) if line < first)
            {
                continue;
            }
            let cells = records.cells.iter().take(MOST_COLUMNS + 1);
            let cells = cells.map(|cell| String::from_utf8_lossy(cell).trim().into()).collect();
            let line_break = if start[end..].starts_with(b"\r\n") { 2 } else { 1 };
            rows.push(Row { cells, line, end: (end + line_break).min(start.len()) });
        }
        ensure!(
            !rows.is_empty(),
            "it has no header; give a table with a line of column names, or check --header"
        );
        let has_keys = |row: &Row| keys.iter().all(|key| row.cells.iter().any(|cell| loose(cell) == *key));
        let header = match rows.iter().position(has_keys) {
            _ if header != Header::Detect => 0,
            Some(named) if !keys.is_empty() => named,
            _ => below_title(&rows),
        };
        Ok(Self { delimiter, has_keys: has_keys(&rows[header]), header, rows })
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
        let Row { cells, line, .. } = &self.rows[self.header];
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
        let [a, b] = [&best, rival].map(|reading| quoted(&char::from(reading.delimiter).to_string()));
        ensure!(
            tabs && best.delimiter == b'\t',
            "line {line} splits at {a} and at {b}; choose with --delimiter"
        );
    }
    Ok(best)
}

impl Layout {
    /// `whole` says that `start` is all of the file, and `tabs` that its name promises tabs.
    pub fn detect(start: &[u8], whole: bool, dialect: &Dialect, keys: &[String], tabs: bool) -> Result<Self> {
        ensure!(
            !start.iter().take_while(|byte| !b"\r\n".contains(byte)).any(|&byte| byte == 0),
            "it is binary, and not Parquet, Arrow or SOSD; give one of those, or CSV"
        );
        // Excel's way to declare a delimiter.
        let (declared, from) = match start {
            [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] => (Some(*delimiter), 5),
            _ => (None, 0),
        };
        let is_name = |key: &&String| key.trim().parse::<usize>().is_err();
        let names: Vec<_> = keys.iter().filter(is_name).map(|key| loose(key)).collect();
        let usual = if tabs { b"\t,;|" } else { b",;\t|" };
        let candidates = dialect.delimiter.or(declared).map_or(usual.to_vec(), |only| vec![only]);
        let reading = |delimiter| Reading::new(start, whole, from, delimiter, dialect.header, &names);
        let best = best_reading(candidates.into_iter().map(reading).collect::<Result<_>>()?, tabs)?;
        best.check_header(dialect.header == Header::Detect && names.is_empty())?;
        let header = &best.rows[best.header];
        let absent = dialect.header == Header::Absent;
        Ok(Self {
            delimiter: best.delimiter,
            names: best.column_names(absent),
            body: if absent { from } else { header.end },
            below_title: (best.header > 0).then_some(header.line),
        })
    }
}
