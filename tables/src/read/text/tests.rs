//! The fast path, cut into tiny pieces and windows, against tables with known cells and against the slow parser.

use arrow_array::cast::AsArray;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::*;
use crate::read::Remarks;

/// A row's line, and its cells. An empty one stands for NULL.
type Row = (usize, Vec<Vec<u8>>);

const SYNTAXES: [Syntax; 5] = [
    Syntax { delimiter: b',', quote: Some(b'"'), escape: None },
    Syntax { delimiter: b' ', quote: Some(b'\''), escape: None },
    Syntax { delimiter: b',', quote: Some(b'"'), escape: Some(b'\\') },
    Syntax { delimiter: b'\t', quote: None, escape: Some(b'\\') },
    Syntax { delimiter: b'\t', quote: None, escape: None },
];

/// Reads `bytes` as a file without a header.
fn read(bytes: &[u8], syntax: Syntax, width: usize, piece_bytes: u64) -> Result<Vec<Row>> {
    let region = Region::Memory(bytes.to_vec().into());
    let text = Text {
        store: Store::resident(&"unused".parse().unwrap()),
        encoding: Assumed::detect(&Region::Memory(Bytes::new()), None)?,
        syntax,
        leeway: Leeway { backslash: false, literal: false },
        width,
        body: 0..region.len(),
        first_line: 1,
        piece_bytes,
        pad_rows: true,
        keep_empty_rows: false,
    };
    let measures: Vec<_> = (0..text.pieces()).map(|piece| text.measure(&region, piece)).collect();
    let columns: Vec<_> = (0..width).collect();
    let mut rows = Vec::new();
    for span in text.spans(|| Ok(region.clone()), &measures)? {
        let before = rows.len();
        for batch in text.decode(region.clone(), &span, &columns, 0, &mut Remarks::default()) {
            let batch = batch?;
            for row in 0..batch.rows {
                let mark = batch.lines.iter().rfind(|mark| mark.row <= row).unwrap();
                let cell = |array: &arrow_array::ArrayRef| {
                    let cell = array.as_string::<i32>().value(row);
                    assert_eq!(array.is_null(row), cell.is_empty());
                    cell.into()
                };
                rows.push((mark.line + row - mark.row, batch.arrays.iter().map(cell).collect()));
            }
        }
        assert_eq!((rows.len() - before) as u64, span.rows);
    }
    Ok(rows)
}

fn spelled(cell: &str, syntax: Syntax, always_quoted: bool) -> String {
    let protected = |special: &[u8], escape: u8| {
        let letter = |letter: char| match letter.is_ascii() && special.contains(&(letter as u8)) {
            true => format!("{}{letter}", char::from(escape)),
            false => letter.into(),
        };
        cell.chars().map(letter).collect::<String>()
    };
    let separators = [syntax.delimiter, b'\n', b'\r'];
    let is_bare = !always_quoted
        && !syntax.is_quoted(cell.as_bytes())
        && !cell.bytes().any(|byte| separators.contains(&byte));
    match (syntax.quote, syntax.escape) {
        (Some(quote), escape) if !is_bare => {
            let escape = escape.unwrap_or(quote);
            format!("{0}{1}{0}", char::from(quote), protected(&[quote, escape], escape))
        }
        (None, Some(escape)) => protected(&[&separators[..], &[escape]].concat(), escape),
        _ => cell.into(),
    }
}

#[test]
fn written_cells_come_back_with_their_lines() {
    const WORDS: [&str; 12] = [
        "a",
        "42",
        "é",
        ",",
        "\"",
        "'",
        "\\",
        " ",
        "a text that is longer than one move of the copy",
        "\t",
        "\n",
        "\r\n",
    ];
    for seed in 0..250 {
        let mut random = Random::seed_from_u64(seed);
        let syntax = SYNTAXES[seed as usize % SYNTAXES.len()];
        let most_words = if (syntax.quote, syntax.escape) == (None, None) { 9 } else { WORDS.len() };
        let words = &WORDS[..random.random_range(2..=most_words)];
        let width = random.random_range(1..6);
        let always_quoted = random.random_bool(0.3);
        let line_break = *["\n", "\r\n", "\r"].choose(&mut random).unwrap();
        let mut text = String::new();
        let mut rows: Vec<Row> = Vec::new();
        for _ in 0..random.random_range(1..40) {
            let mut cell =
                || (0..random.random_range(0..4)).map(|_| *words.choose(&mut random).unwrap()).collect();
            let mut cells: Vec<String> = (0..width).map(|_| cell()).collect();
            cells[random.random_range(0..width)].push('x');
            text += &line_break.repeat(usize::from(!text.is_empty()) + usize::from(random.random_bool(0.1)));
            rows.push((1 + breaks(text.as_bytes()), cells.iter().map(|cell| cell.clone().into()).collect()));
            let cells: Vec<_> = cells.iter().map(|cell| spelled(cell, syntax, always_quoted)).collect();
            text += &cells.join(&char::from(syntax.delimiter).to_string());
        }
        text += &line_break.repeat(random.random_range(0..3));
        for piece_bytes in [random.random_range(1..64), random.random_range(64..400), 1 << 20] {
            assert_eq!(
                read(text.as_bytes(), syntax, width, piece_bytes).unwrap(),
                rows,
                "seed {seed}, {piece_bytes}"
            );
        }
    }
}

#[test]
fn any_bytes_are_read_as_the_slow_parser_reads_them() {
    const WIDTH: usize = 24;
    const WORDS: [&str; 14] =
        ["abc", "defghij", ",", "\t", "\n", "\r\n", "\r", " ", ",\"a,\nb\",", "x\"", "\"\"", "\\", "\"", "'"];
    let mut accepted = 0;
    for seed in 0..1000 {
        let mut random = Random::seed_from_u64(seed);
        let syntax = SYNTAXES[seed as usize % SYNTAXES.len()];
        let words = &WORDS[..random.random_range(8..=WORDS.len())];
        let mut text: String =
            (0..random.random_range(0..80)).map(|_| *words.choose(&mut random).unwrap()).collect();
        text.push('.');
        let text = text.as_bytes();
        let records = syntax.records(text).filter(|record| !syntax.is_empty_row(&text[record.span.clone()]));
        let row = |record: syntax::Record| {
            let mut cells: Vec<_> = record.cells.iter().map(|cell| syntax.content(cell)).collect();
            cells.resize(WIDTH, Vec::new());
            (1 + record.line, cells)
        };
        let fault = syntax.records(text).find_map(|record| record.fault);
        match (read(text, syntax, WIDTH, random.random_range(1..200)), fault) {
            (Ok(rows), None) => {
                assert_eq!(rows, records.map(row).collect::<Vec<_>>(), "seed {seed}");
                accepted += 1;
            }
            (Err(error), Some((_, quote))) => {
                let place = syntax.place(&text[..quote], 1);
                assert!(error.to_string().starts_with(&format!("{place}: a quote")), "seed {seed}: {error}");
            }
            (outcome, _) => panic!("seed {seed}: {outcome:?}"),
        }
    }
    assert!((500..950).contains(&accepted), "{accepted}");
}
