//! Finds columns by the names that people type, and shows names in messages.

use anyhow::{Result, bail};
use ljcoord_errors::Error;

/// Text for a one-line message: quoted, escaped and cut short.
pub(crate) fn quoted(text: &str) -> String {
    const MOST: usize = 60;
    let shown: String = text.chars().take(MOST).flat_map(char::escape_debug).collect();
    format!("'{shown}{}'", if text.chars().nth(MOST).is_some() { "..." } else { "" })
}

/// A name without its case, spaces, hyphens and underscores.
pub(crate) fn loose(name: &str) -> String {
    let counts = |letter: &char| !letter.is_whitespace() && !"_-\u{feff}\u{200b}".contains(*letter);
    name.chars().filter(counts).flat_map(char::to_lowercase).collect()
}

/// The positions of the names that equal `wanted`. If none does, those that equal it in [`loose`] form.
pub(crate) fn matching(names: &[&str], wanted: &str) -> Vec<usize> {
    let those = |same: &dyn Fn(&str) -> bool| (0..names.len()).filter(|&at| same(names[at])).collect();
    let exact: Vec<usize> = those(&|name| name == wanted);
    if exact.is_empty() { those(&|name| loose(name) == loose(wanted)) } else { exact }
}

/// The index of the column that `wanted` means, as a name or else as a position from 1. `owner` is what an
/// error calls the table.
pub(crate) fn find(owner: &str, names: &[&str], wanted: &str) -> Result<usize> {
    let position = wanted.trim().parse::<usize>().ok().filter(|at| (1..=names.len()).contains(at));
    match (&matching(names, wanted)[..], position) {
        (&[only], _) => Ok(only),
        ([], Some(position)) => Ok(position - 1),
        ([], None) => {
            bail!(Error::usage(format!("{owner} has no column {}; it has {}", quoted(wanted), list(names))))
        }
        ([first, second, ..], _) => bail!(Error::usage(format!(
            "{} could be column {} or {} of {owner}; give its position instead",
            quoted(wanted),
            first + 1,
            second + 1
        ))),
    }
}

/// Whether `wanted` means any column, by its name or its position.
pub(crate) fn is_known(names: &[&str], wanted: &str) -> bool {
    let is_position = wanted.trim().parse::<usize>().is_ok_and(|at| (1..=names.len()).contains(&at));
    is_position || !matching(names, wanted).is_empty()
}

/// Whether any of `wanted` could mean a column called `name`, whatever the other columns are. A table of one
/// column needs no name at all.
pub(crate) fn may_mean(wanted: &[String], name: &str) -> bool {
    let is_position = |wanted: &String| wanted.trim().parse::<usize>().is_ok();
    wanted.is_empty() || wanted.iter().any(is_position) || loose(&wanted.join(",")).contains(&loose(name))
}

/// Puts together again the names that were split at their own commas: `Name` and ` full` may be `Name, full`.
/// Pieces stay apart as far as that makes all of them known, and all stay apart if nothing does.
pub(crate) fn rejoined(pieces: &[String], is_known: impl Fn(&str) -> bool) -> Vec<String> {
    /// Bounds the work for a long list with an unknown name.
    const MOST_PIECES: usize = 16;
    // For each piece, where the first name ends if all names from that piece on can be known.
    let mut ends = vec![None; pieces.len()];
    for start in (0..pieces.len()).rev() {
        let fits = |&end: &usize| {
            (end == pieces.len() || Option::is_some(&ends[end])) && is_known(&pieces[start..end].join(","))
        };
        ends[start] = (start + 1..=pieces.len()).take(MOST_PIECES).find(fits);
    }
    let mut names = Vec::new();
    let mut start = 0;
    while start < pieces.len() {
        let end = ends[start].unwrap_or(start + 1);
        names.push(pieces[start..end].join(","));
        start = end;
    }
    names
}

/// The names as a message lists them: quoted, and cut short if there are very many.
pub(crate) fn list(names: &[&str]) -> String {
    const MOST: usize = 100;
    let mut shown: Vec<_> = names.iter().take(MOST).map(|name| quoted(name)).collect();
    shown.extend((names.len() > MOST).then(|| format!("and {} more", names.len() - MOST)));
    shown.join(", ")
}
