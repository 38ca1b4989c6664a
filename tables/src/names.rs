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

/// The names as a message lists them: quoted, and cut short if there are very many.
pub(crate) fn list(names: &[&str]) -> String {
    const MOST: usize = 100;
    let mut shown: Vec<_> = names.iter().take(MOST).map(|name| quoted(name)).collect();
    shown.extend((names.len() > MOST).then(|| format!("and {} more", names.len() - MOST)));
    shown.join(", ")
}
