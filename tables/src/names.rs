//! Column names as people type them.

use anyhow::{Result, bail};

use crate::Unanswerable;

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

/// The positions of the names that are `wanted`, exactly if there are any, or else loosely.
pub(crate) fn matching(names: &[&str], wanted: &str) -> Vec<usize> {
    let those = |same: &dyn Fn(&str) -> bool| (0..names.len()).filter(|&at| same(names[at])).collect();
    let exact: Vec<usize> = those(&|name| name == wanted);
    if exact.is_empty() { those(&|name| loose(name) == loose(wanted)) } else { exact }
}

/// The column that `wanted` means: a name, or else a position from 1.
pub(crate) fn find(owner: &str, names: &[&str], wanted: &str) -> Result<usize> {
    let position = wanted.trim().parse::<usize>().ok().filter(|at| (1..=names.len()).contains(at));
    match (&matching(names, wanted)[..], position) {
        (&[only], _) => Ok(only),
        ([], Some(position)) => Ok(position - 1),
        ([], None) => {
            bail!(Unanswerable(format!("{owner} has no column {}; it has {}", quoted(wanted), list(names))))
        }
        ([first, second, ..], _) => bail!(Unanswerable(format!(
            "{} could be column {} or {} of {owner}; give its position instead",
            quoted(wanted),
            first + 1,
            second + 1
        ))),
    }
}

pub(crate) fn list(names: &[&str]) -> String {
    const MOST: usize = 100;
    let mut shown: Vec<_> = names.iter().take(MOST).map(|name| quoted(name)).collect();
    shown.extend((names.len() > MOST).then(|| format!("and {} more", names.len() - MOST)));
    shown.join(", ")
}
