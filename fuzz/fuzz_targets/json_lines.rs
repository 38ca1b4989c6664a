//! Any text gives one line of error or a sound table. If `serde_json` takes each line as an object, the table
//! has a row for each, with the same members.
#![no_main]

use std::path::Path;

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_schema::DataType;
use libfuzzer_sys::fuzz_target;
use ljcoord_tables::{Dialect, Opened};
use serde_json::{Map, Value};

/// The name and the text of each cell that is not NULL.
type Row = Vec<(String, String)>;

fuzz_target!(
    init: rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap(),
    |text: &[u8]| check(text)
);

fn check(text: &[u8]) {
    let temporary = tempfile::NamedTempFile::with_suffix(".jsonl").unwrap();
    std::fs::write(&temporary, text).unwrap();
    match (read(temporary.path()), reference(text)) {
        (Ok(rows), Some(objects)) => {
            assert_eq!(rows.len(), objects.len());
            rows.iter().zip(objects).for_each(|(row, object)| assert_same(row, object));
        }
        (Ok(_), None) => {}
        (Err(error), _) => {
            let message = format!("{error:#}");
            assert!(!message.contains(['\n', '\r']) && !message.contains("changed while"), "{message}");
        }
    }
}

fn read(path: &Path) -> Result<Vec<Row>> {
    let notify = |note: String| assert!(!note.contains(['\n', '\r']), "{note}");
    let first = Opened::open(path, &Dialect::default(), &[], &notify)?;
    let opened = Opened::reopen(&first.location())?;
    let measures = (0..opened.pieces()).map(|piece| opened.measure(piece)).collect::<Result<_>>()?;
    let headings = &opened.heading().columns;
    let all: Vec<_> = (0..headings.len()).collect();
    let mut rows = Vec::<Row>::new();
    for unit in opened.units(measures)? {
        opened.decode(&unit, &all, &mut |chunk| {
            let start = rows.len();
            assert_eq!(chunk.first_row, start as u64);
            rows.resize(start + chunk.rows, Row::new());
            for (array, heading) in chunk.columns.iter().flatten().zip(headings) {
                array.to_data().validate_full().unwrap();
                assert_eq!((array.len(), array.data_type()), (chunk.rows, heading.field.data_type()));
                let cells = arrow_cast::cast(array, &DataType::Utf8).unwrap();
                for (row, cell) in rows[start..].iter_mut().zip(cells.as_string::<i32>()) {
                    row.extend(cell.map(|cell| (heading.field.name().clone(), cell.into())));
                }
            }
            Ok(())
        })?;
    }
    Ok(rows)
}

/// The objects as another parser reads them, if all lines are objects or blank.
fn reference(text: &[u8]) -> Option<Vec<Map<String, Value>>> {
    let lines = str::from_utf8(text).ok()?.lines().filter(|line| !line.trim_ascii().is_empty());
    lines.map(|line| serde_json::from_str(line).ok()).collect()
}

fn assert_same(row: &Row, mut object: Map<String, Value>) {
    object.retain(|_, value| !value.is_null());
    assert_eq!(row.len(), object.len(), "{row:?} {object:?}");
    for (name, cell) in row {
        match &object[name] {
            Value::String(text) => assert_eq!(cell, text),
            Value::Number(number) if !number.is_f64() && !cell.contains(['.', 'e']) => {
                assert_eq!(*cell, number.to_string())
            }
            Value::Number(number) => assert_eq!(cell.parse().ok(), number.as_f64()),
            other => assert_eq!(serde_json::from_str::<Value>(cell).unwrap(), *other),
        }
    }
}
