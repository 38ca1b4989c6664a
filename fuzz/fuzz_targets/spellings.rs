//! Two columns of untyped keys, each a line of the input, give one line of error or sound pairs. These do
//! not depend on the chunks or on which table is R, and equal numbers never miss each other unnoticed.
#![no_main]

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use arrow_array::types::Int32Type;
use arrow_array::{ArrayRef, DictionaryArray, Float64Array, StringArray};
use arrow_schema::Field;
use libfuzzer_sys::fuzz_target;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_tables::{
    Chunk, ColumnHeading, Comparison, DateFormat, Heading, KeyType, Lookup, Survey, Typing, note_near_matches,
};

const MOST_ROWS: usize = 6;

fuzz_target!(
    init: rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap(),
    |input: &[u8]| {
        let Some((&flags, text)) = input.split_first() else { return };
        let Ok(text) = std::str::from_utf8(text) else { return };
        let mut lines = text.splitn(3, '\n');
        let sides = PerSide::from_fn(|_| {
            let cells = lines.next().unwrap_or_default().split('|').filter(|cell| !cell.is_empty());
            cells.take(MOST_ROWS).collect::<Vec<_>>()
        });
        let format = lines.next().and_then(|format| format.parse().ok()).unwrap_or_default();
        let types = [KeyType::Auto, KeyType::Text, KeyType::Number, KeyType::Time];
        let comparison = Comparison {
            types: vec![types[usize::from(flags & 3)]],
            trim: flags & 4 != 0,
            nulls_equal: flags & 8 != 0,
            nans_equal: false,
            keeps_all: flags & 16 != 0,
            packs_strings: flags & 64 != 0,
            order: None,
            date_formats: PerSide::both(format),
        };
        let sides = sides.as_ref().map(Vec::as_slice);
        if flags & 32 == 0 { check_text(sides, &comparison) } else { check_floats(sides.r, &comparison) }
    }
);

struct Column {
    heading: Heading,
    chunks: Vec<Chunk>,
}

impl Column {
    fn new(whole: ArrayRef, chunk_rows: usize) -> Self {
        let held = match whole.data_type() {
            arrow_schema::DataType::Dictionary(_, entries) => entries,
            plain => plain,
        };
        let column =
            ColumnHeading { field: Field::new("k", held.clone(), true), untyped: !held.is_floating() };
        let chunk = |first: usize| {
            let rows = chunk_rows.min(whole.len() - first);
            Chunk {
                first_row: first as u64,
                rows,
                columns: vec![Some(whole.slice(first, rows))],
                lines: Vec::new(),
            }
        };
        Self {
            heading: Heading { name: "table".into(), columns: vec![column], ..Heading::default() },
            chunks: (0..whole.len()).step_by(chunk_rows).map(chunk).collect(),
        }
    }

    fn of_text(cells: &[&str], chunk_rows: usize) -> Self {
        Self::new(Arc::new(StringArray::from(cells.to_vec())), chunk_rows)
    }
}

#[derive(Debug)]
struct Joined {
    /// In ascending order.
    pairs: Vec<[usize; 2]>,
    has_note: bool,
}

/// `None` for a refusal.
fn join(r: &Column, s: &Column, comparison: &Comparison) -> Option<Joined> {
    let has_note = AtomicBool::new(false);
    let notify = |note: String| {
        assert!(!note.contains(['\n', '\r']), "{note}");
        has_note.store(true, Relaxed);
    };
    let pairs = find_pairs(PerSide { r, s }, comparison, &notify);
    let pairs = pairs.inspect_err(|error| assert!(!format!("{error:#}").contains(['\n', '\r']))).ok()?;
    Some(Joined { pairs, has_note: has_note.into_inner() })
}

fn find_pairs(
    sides: PerSide<&Column>,
    comparison: &Comparison,
    notify: &(dyn Fn(String) + Sync),
) -> Result<Vec<[usize; 2]>> {
    let headings = sides.map(|column| &column.heading);
    let columns = PerSide::both(&[0][..]);
    let needs_survey = Typing::needs_survey(headings, columns, comparison, Side::S)?;
    let surveys = PerSide::from_fn(|side| {
        let mut survey = Survey::default();
        for chunk in sides[side].chunks.iter().filter(|_| needs_survey[side]) {
            survey.add(side, headings[side], &[0], comparison, chunk);
        }
        survey
    });
    let typing = Typing::decide(headings, columns, comparison, surveys.as_ref(), notify, &|side| {
        Ok(sides[side].chunks.clone())
    })?;
    note_near_matches(&typing, headings, sides.map(|column| &column.chunks[..]), notify);
    let values = PerSide::try_from_fn(|side| {
        sides[side]
            .chunks
            .iter()
            .map(|chunk| typing.values(side, headings[side], chunk))
            .collect::<Result<Vec<_>>>()
    })?;
    let lookup = Lookup::new(&values.s);
    let mut pairs = Vec::new();
    for (values, chunk) in values.r.iter().zip(&sides.r.chunks) {
        let mut firsts = Vec::new();
        lookup.first_partners(values, &mut firsts);
        for (first, r) in
            firsts.into_iter().zip(chunk.first_row as usize..).filter(|&(first, _)| first != u32::MAX)
        {
            pairs.extend(lookup.partners(first).iter().map(|&s| [r, s as usize]));
        }
    }
    Ok(pairs)
}

/// A number without an exponent, written without what it can spare.
fn shortest(cell: &str) -> Option<String> {
    let cell = cell.trim();
    let unsigned = cell.strip_prefix(['-', '+']).unwrap_or(cell);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = [whole, fraction].concat();
    let magnitude = format!("{}.{}", whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let sign = if cell.starts_with('-') && magnitude != "." { "-" } else { "" };
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| format!("{sign}{magnitude}"))
}

fn check_text(PerSide { r, s }: PerSide<&[&str]>, comparison: &Comparison) {
    let joined = join(&Column::of_text(r, MOST_ROWS), &Column::of_text(s, MOST_ROWS), comparison);
    let dictionary: DictionaryArray<Int32Type> = r.iter().copied().collect();
    let mirrored = join(&Column::of_text(s, 1), &Column::new(Arc::new(dictionary), 4), comparison);
    assert_eq!(joined.is_some(), mirrored.is_some());
    let (Some(joined), Some(mirrored)) = (joined, mirrored) else { return };
    assert_eq!(joined.pairs.len(), mirrored.pairs.len());

    let key_type = comparison.types[0];
    let may_be_dates = key_type == KeyType::Time || comparison.date_formats.r != DateFormat::Auto;
    for (a, b) in (0..r.len()).flat_map(|a| (0..s.len()).map(move |b| (a, b))) {
        let meet = joined.pairs.contains(&[a, b]);
        assert_eq!(meet, mirrored.pairs.contains(&[b, a]));
        let [a, b] = [r[a], s[b]].map(|cell| if comparison.trim { cell.trim() } else { cell });
        if a.is_empty() || b.is_empty() {
            assert_eq!(meet, a == b && comparison.nulls_equal);
        } else if key_type == KeyType::Text {
            assert_eq!(meet, a == b);
        } else if let (Some(a), Some(b), false) = (shortest(a), shortest(b), may_be_dates) {
            assert!(meet == (a == b) || !meet && joined.has_note, "{joined:?}");
        } else if a == b && !a.trim().parse().is_ok_and(f64::is_nan) {
            // Only a date can mean two things, if the two tables have two orders.
            assert!(meet || a.matches(['/', '.', '-']).count() >= 2, "{joined:?}");
        }
    }
}

/// A cell meets no float but its nearest, and each float meets its own shortest spelling.
fn check_floats(cells: &[&str], comparison: &Comparison) {
    let Some(nearest) = cells.first().and_then(|cell| cell.trim().parse::<f64>().ok()) else { return };
    let floats = [nearest, nearest.next_down(), nearest.next_up()];
    let printed = format!("{nearest:?}");
    let text = Column::of_text(&[&printed, cells[0]], 1);
    let Some(joined) =
        join(&text, &Column::new(Arc::new(Float64Array::from(floats.to_vec())), 2), comparison)
    else {
        return;
    };
    assert_eq!(joined.pairs.contains(&[0, 0]), !nearest.is_nan(), "{joined:?}");
    assert!(joined.pairs.iter().all(|&[_, float]| floats[float] == nearest), "{joined:?}");
}
