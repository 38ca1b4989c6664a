//! Finding things by name. Case, hyphens and underscores do not count.

use ljcoord_joins::{Join, Visibility, registry};

fn plain(name: &str) -> impl Iterator<Item = char> {
    name.chars().filter(|letter| !matches!(letter, '-' | '_')).flat_map(char::to_lowercase)
}

pub fn is_same(one: &str, other: &str) -> bool {
    plain(one).eq(plain(other))
}

/// The name that the fewest edits turn into `wanted`.
pub fn nearest<'a>(names: &[&'a str], wanted: &str) -> &'a str {
    let wanted: String = plain(wanted).collect();
    let distance = |name: &&str| strsim::damerau_levenshtein(&plain(name).collect::<String>(), &wanted);
    names.iter().copied().min_by_key(distance).unwrap_or_default()
}

fn unknown(names: &[&str], wanted: &str) -> String {
    format!("unknown name; did you mean '{}'? (known: {})", nearest(names, wanted), names.join(", "))
}

/// The place of `wanted` among `names`. The error suggests the nearest name.
pub fn position(names: &[&str], wanted: &str) -> Result<usize, String> {
    names.iter().position(|name| is_same(name, wanted)).ok_or_else(|| unknown(names, wanted))
}

/// One of the values to choose from.
#[derive(Clone)]
pub struct Choice<T> {
    pub name: &'static str,
    pub value: T,
    /// A hidden choice is accepted, but never suggested.
    pub visibility: Visibility,
}

/// The value that `wanted` names. The error suggests the nearest name.
pub fn choose<T: Clone>(choices: &[Choice<T>], wanted: &str) -> Result<T, String> {
    if let Some(choice) = choices.iter().find(|choice| is_same(choice.name, wanted)) {
        return Ok(choice.value.clone());
    }
    let listed = choices.iter().filter(|choice| choice.visibility == Visibility::Listed);
    Err(unknown(&listed.map(|choice| choice.name).collect::<Vec<_>>(), wanted))
}

pub fn joins() -> Vec<Choice<&'static Join>> {
    registry::JOINS
        .iter()
        .map(|&join| Choice { name: join.name, value: join, visibility: join.visibility })
        .collect()
}
