//! Messages that show the user some of their keys. They take only a few rows of the tables.

use anyhow::{Result, anyhow, bail};
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::Report;
use ljcoord_tables::{Chunk, note_near_matches, show_key};

use super::Tables;
use crate::events::Events;

const SHOWN_KEYS: usize = 3;

/// The key columns of the chunk that has `row`, if the table is that long.
fn chunk_with(tables: &Tables, side: Side, row: u64) -> Result<Option<Chunk>> {
    let input = &tables.inputs[side];
    let Some(part) = input.parts.iter().position(|part| part.row_numbers().contains(&row)) else {
        return Ok(None);
    };
    let mut found = None;
    let decoded = input.decode(part, &tables.key_columns[side], &mut |chunk| {
        if row < chunk.first_row + chunk.rows as u64 {
            found = Some(chunk);
            return Err(anyhow!("the rest of the part is not needed"));
        }
        Ok(())
    });
    if found.is_some() { Ok(found) } else { decoded.map(|_| None) }
}

fn key_of(tables: &Tables, side: Side, chunk: &Chunk, row: usize) -> String {
    show_key(&tables.inputs[side].heading, &tables.key_columns[side], chunk, row)
}

/// Fails, with the key of `row` as the example.
pub(super) fn refuse_repeated_key(tables: &Tables, side: Side, row: u64) -> Result<()> {
    let chunk = chunk_with(tables, side, row)?.expect("the row was scanned");
    let key = key_of(tables, side, &chunk, (row - chunk.first_row) as usize);
    bail!(
        "--validate wants each key once in {}, but {} repeats {key}; remove the duplicates, or give `m` for that side",
        side.name(),
        tables.inputs[side].heading.name
    )
}

/// Notes keys that nearly match, and shows some keys if none match at all.
pub(super) fn missing_partners(tables: &Tables, report: &Report, events: &Events) -> Result<()> {
    let may_nearly_match =
        !tables.typing().gives_words() && [report.r_unmatched, report.s_unmatched] != [Some(0); 2];
    if report.matches > 0 && !may_nearly_match {
        return Ok(());
    }
    let PerSide { r: Some(r), s: Some(s) } = PerSide::try_from_fn(|side| chunk_with(tables, side, 0))? else {
        return Ok(());
    };
    let heads = PerSide { r, s };
    if report.matches == 0 {
        let some_keys = PerSide::from_fn(|side| {
            let mut keys = Vec::new();
            for key in (0..heads[side].rows.min(1000)).map(|row| key_of(tables, side, &heads[side], row)) {
                if keys.len() < SHOWN_KEYS && !keys.contains(&key) {
                    keys.push(key);
                }
            }
            format!("{} has {}", tables.inputs[side].heading.name, keys.join(", "))
        });
        events.note(format!("no keys match: {}, and {}", some_keys.r, some_keys.s));
    }
    let heads = heads.as_ref().map(std::slice::from_ref);
    note_near_matches(tables.typing(), tables.headings(), heads, &|note| events.note(note));
    Ok(())
}
