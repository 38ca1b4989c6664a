//! Finds the delimiter and the header in the start of a text file.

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

    /// The cells up to the last that is filled.
    fn reach(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

/// The start of the file as one delimiter splits it.
struct Reading {
    delimiter: u8,
    rows: Vec<Row>,
    /// An index into `rows`.
    header: usize,
    /// Whether the header has all key columns that were given by name.
    has_keys: bool,
}

impl Reading {
    fn new(
        start: &[u8],
        whole: bool,
        from: usize,
        delimiter: u8,
        header: Header,
        keys: &[String],
    ) -> Result<Self> {
        let (mut records, mut rows) = (Records::new(&start[from..], delimiter), Vec::new());
        let first_line = 1 + breaks(&start[..from]);
        while rows.len() < SAMPLE && records.advance() {
            let (line, end) = (first_line + records.breaks[0], from + records.span.end);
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

    /// Better readings have the keys, several columns, fewer rows of another width, and less above the header.
    fn merit(&self) -> impl Ord + use<> {
        let fits = |row: &&Row| row.cells.len() >= self.width() && row.reach() <= self.width();
        let misfits = self.rows[self.header..].iter().filter(|row| !fits(row)).count();
        let splits = self.rows.iter().any(|row| row.cells.len() > 1);
        let titled = self.doubtful_title().is_some();
        (self.has_keys, !titled, self.width() > 1, splits, Reverse(misfits + self.header))
    }

    /// A row above the header that could as well be the header, or a row of the table.
    fn doubtful_title(&self) -> Option<&Row> {
        let (header, above) = (&self.rows[self.header], &self.rows[..self.header]);
        let set_apart = above.len() <= 3 && above.last().is_some_and(|last| last.line + 1 < header.line);
        let alike = |row: &&Row| row.cells.len() == header.cells.len() && row.filled() >= header.filled();
        above.iter().filter(|row| !row.cells[0].starts_with('#')).find(alike).filter(|_| !set_apart)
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
        let mut readings = candidates.into_iter().map(reading).collect::<Result<Vec<_>>>()?;
        readings.sort_by_cached_key(|reading| Reverse(reading.merit()));
        let best = &readings[0];
        let header = &best.rows[best.header];
        let line = header.line;
        if let Some(rival) =
            readings.get(1).filter(|rival| rival.merit() == best.merit() && rival.width() > 1)
        {
            let [a, b] = [best, rival].map(|reading| quoted(&char::from(reading.delimiter).to_string()));
            ensure!(
                tabs && best.delimiter == b'\t',
                "line {line} splits at {a} and at {b}; choose with --delimiter"
            );
        }
        if let Some(Row { line: above, .. }) = best.doubtful_title() {
            bail!(
                "line {line} names the key, but line {above} looks like the header; choose with --header {line}"
            );
        }
        if let Some(column) = header.cells.iter().position(|cell| is_value(cell)) {
            ensure!(
                dialect.header != Header::Detect || !names.is_empty(),
                "line {line}, column {}: {} looks like data, not a name; say --header none or --header {line}",
                column + 1,
                quoted(&header.cells[column])
            );
        }
        ensure!(
            best.width() <= MOST_COLUMNS,
            "line {line}: a row may have up to {MOST_COLUMNS} cells; use Parquet"
        );

        // A delimiter at the end of every line adds no column.
        let reach = best.rows[best.header..].iter().map(Row::reach).max().unwrap_or(0);
        let absent = dialect.header == Header::Absent;
        let width = if absent { best.width() } else { reach.clamp(1, best.width()) };
        let name = |(at, cell): (usize, &String)| {
            if absent || cell.is_empty() { format!("column{}", at + 1) } else { cell.clone() }
        };
        Ok(Self {
            delimiter: best.delimiter,
            names: header.cells[..width].iter().enumerate().map(name).collect(),
            body: if absent { from } else { header.end },
            below_title: (best.header > 0).then_some(line),
        })
    }
}
