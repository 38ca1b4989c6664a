//! Any text, under any flags, gives one line of error or a sound table. Where the flags leave nothing to
//! detect, its cells are those that the `csv` crate finds.
#![no_main]

use std::path::Path;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_schema::DataType;
use libfuzzer_sys::fuzz_target;
use ljcoord_tables::{Dialect, Header, Opened, Symbol};

/// A row's cells, with an empty one for NULL.
type Row = Vec<String>;

fuzz_target!(
    init: rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap(),
    |input: &[u8]| {
        if let Some((&flags, text)) = input.split_first_chunk() {
            check(flags, text);
        }
    }
);

/// One of `choices`, by the bits of `flags` from `shift` on.
fn pick<T: Clone>(flags: u8, shift: u8, choices: &[T]) -> T {
    choices[usize::from(flags >> shift) % choices.len()].clone()
}

fn check([syntax, layout, file]: [u8; 3], text: &[u8]) {
    let dialect = Dialect {
        delimiter: pick(syntax, 0, &[None, Some(b','), Some(b'\t'), Some(b';')]),
        quote: pick(syntax, 2, &[Symbol::Detect, Symbol::Byte(b'"'), Symbol::Absent, Symbol::Byte(b'\'')]),
        escape: pick(syntax, 4, &[Symbol::Detect, Symbol::Absent, Symbol::Absent, Symbol::Byte(b'\\')]),
        encoding: pick(syntax, 6, &[None, None, Some("windows-1252"), Some("shift_jis")]).map(String::from),
        header: pick(layout, 0, &[Header::Detect, Header::Absent, Header::Line(1), Header::Line(3)]),
        nulls: Vec::new(),
        pad_rows: pick(layout, 2, &[false, true]),
        keep_empty_rows: pick(layout, 3, &[false, true]),
    };
    let keys: Vec<String> =
        pick(layout, 4, &["", "1", "id", "id 2"]).split_whitespace().map(String::from).collect();
    // Now and then the text is repeated, until it is longer than the window that is scanned at once.
    let is_long = file == u8::MAX && layout >> 6 == 3;
    let text = text.repeat(if is_long { 140_000 / text.len().max(64) } else { 1 });
    let temporary = tempfile::NamedTempFile::with_suffix(pick(file, 0, &[".csv", ".tsv"])).unwrap();
    std::fs::write(&temporary, &text).unwrap();

    match read(temporary.path(), &dialect, &keys, &text, file.into()) {
        Ok(rows) => {
            if let Some(expected) = reference(&text, &dialect) {
                assert_eq!(without_blanks(rows), without_blanks(expected));
            }
        }
        Err(error) => {
            let message = format!("{error:#}");
            assert!(!message.contains(['\n', '\r']) && !message.contains("changed while"), "{message}");
        }
    }
}

/// All rows. The column that `alone` picks is read once more on its own, and has to be the same.
fn read(path: &Path, dialect: &Dialect, keys: &[String], text: &[u8], alone: usize) -> Result<Vec<Row>> {
    let notify = |note: String| assert!(!note.contains(['\n', '\r']), "{note}");
    let first = Opened::open(path, dialect, keys, &notify)?;
    let opened = Opened::reopen(&first.location())?;
    let measures = (0..opened.pieces()).map(|piece| opened.measure(piece)).collect::<Result<_>>()?;
    let units = opened.units(measures)?;
    let is_compressed = text.starts_with(b"\x1f\x8b") || text.starts_with(b"\x28\xb5");
    let most_lines = if is_compressed {
        usize::MAX
    } else {
        1 + text.iter().filter(|byte| b"\r\n".contains(byte)).count()
    };

    let decode = |columns: &[usize]| {
        let mut rows = Vec::<Row>::new();
        for unit in &units {
            let remarks = opened.decode(unit, columns, &mut |chunk| {
                assert!(chunk.first_row == rows.len() as u64 && (1..=65_536).contains(&chunk.rows));
                assert!(chunk.lines.is_sorted_by(|a, b| a.row < b.row && a.line + (b.row - a.row) <= b.line));
                assert!(chunk.lines.iter().all(|mark| mark.row < chunk.rows && mark.line <= most_lines));
                let start = rows.len();
                rows.resize(start + chunk.rows, Row::new());
                for &column in columns {
                    let array = chunk.columns[column].as_ref().unwrap();
                    array.to_data().validate_full().unwrap();
                    assert_eq!(array.len(), chunk.rows);
                    let cells = arrow_cast::cast(array, &DataType::Utf8)?;
                    for (row, cell) in rows[start..].iter_mut().zip(cells.as_string::<i32>()) {
                        row.push(cell.unwrap_or_default().into());
                    }
                }
                Ok(())
            })?;
            opened.report(remarks, &notify);
        }
        anyhow::Ok(rows)
    };
    let width = opened.heading().columns.len();
    let rows = decode(&(0..width).collect::<Vec<_>>())?;
    let single = decode(&[alone % width]).expect("one column can be read if all can");
    assert!(rows.iter().map(|row| &row[alone % width]).eq(single.iter().map(|row| &row[0])));
    Ok(rows)
}

/// The rows as another parser reads them, if the flags name the whole dialect and the text is plain UTF-8.
fn reference(text: &[u8], dialect: &Dialect) -> Option<Vec<Row>> {
    let text = std::str::from_utf8(text).ok()?;
    let is_plain = !text.contains(['\0', '\u{feff}']) && !text.to_lowercase().contains("sep=");
    if !is_plain
        || dialect.header != Header::Absent
        || dialect.escape != Symbol::Absent
        || dialect.encoding.is_some()
    {
        return None;
    }
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(dialect.delimiter?);
    match dialect.quote {
        Symbol::Detect => return None,
        Symbol::Absent => builder.quoting(false),
        Symbol::Byte(quote) => builder.quote(quote),
    };
    let records = builder.from_reader(text.as_bytes()).into_records();
    Some(records.map(|record| record.unwrap().iter().map(String::from).collect()).collect())
}

/// Drops blank cells at the ends of rows, and blank rows, which the flags may keep or add.
fn without_blanks(mut rows: Vec<Row>) -> Vec<Row> {
    for row in &mut rows {
        while row.pop_if(|cell| cell.trim().is_empty()).is_some() {}
    }
    rows.retain(|row| !row.is_empty());
    rows
}
