//! The rows of `results.csv` as typed columns.

use std::path::Path;
use std::str::FromStr;

use anyhow::Result;

use super::{Machine, csv, folder_name};
use crate::store;

/// One column. An empty cell is `None`.
pub enum Cells {
    Booleans(Vec<Option<bool>>),
    Integers(Vec<Option<i64>>),
    Floats(Vec<Option<f64>>),
    Texts(Vec<Option<String>>),
}

const BOOLEANS: [&str; 3] = ["emulated", "predicted", "guard_fired"];
const INTEGERS: [&str; 10] = [
    "seed",
    "repeat",
    "index_bytes",
    "r_rows",
    "s_rows",
    "matches",
    "nodes",
    "threads",
    "shuffled_bytes",
    "tuple_bytes",
];
/// These are floats besides the columns whose names end in `seconds`.
const FLOATS: [&str; 2] = ["throughput", "mean_steps"];

/// The name and the cells of each column of a folder's results.
pub fn read_table(folder: &Path) -> Result<Vec<(String, Cells)>> {
    let results = &store::read(folder)?;
    let mut rows = csv::rows(&[Machine { name: folder_name(folder), results }]);
    let header = rows.remove(0);
    let column = |(at, name): (usize, String)| {
        let texts = rows.iter().map(|row| Some(row[at].clone()).filter(|text| !text.is_empty())).collect();
        let cells = typed(&name, texts);
        (name, cells)
    };
    Ok(header.into_iter().enumerate().map(column).collect())
}

/// A column has its type by its name, so also when it is empty. Only an option's type follows from its values.
fn typed(name: &str, texts: Vec<Option<String>>) -> Cells {
    fn parsed<T: FromStr>(is_wanted: bool, texts: &[Option<String>]) -> Option<Vec<Option<T>>> {
        let cells = texts.iter().map(|text| text.as_deref().map(str::parse).transpose().ok());
        is_wanted.then(|| cells.collect()).flatten()
    }
    let is_option = name.starts_with("option_");
    let is_integer = INTEGERS.contains(&name) || csv::EVENTS.contains(&name);
    let is_float = FLOATS.contains(&name) || name.ends_with("seconds");
    let cells = parsed(is_option || BOOLEANS.contains(&name), &texts)
        .map(Cells::Booleans)
        .or_else(|| parsed(is_option || is_integer, &texts).map(Cells::Integers))
        .or_else(|| parsed(is_option || is_float, &texts).map(Cells::Floats));
    cells.unwrap_or(Cells::Texts(texts))
}
