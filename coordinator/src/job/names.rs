//! Finding things by name. Case, hyphens and underscores do not count.

use ljcoord_joins::{Join, Visibility, registry};

/// One of the values to choose from.
#[derive(Clone)]
pub struct Choice<T> {
    pub name: &'static str,
    pub value: T,
    /// A hidden choice is accepted, but never suggested.
    pub visibility: Visibility,
}

pub fn listed<T>(choices: impl IntoIterator<Item = (&'static str, T)>) -> Vec<Choice<T>> {
    choices.into_iter().map(|(name, value)| Choice { name, value, visibility: Visibility::Listed }).collect()
}

/// The value that `wanted` names. The error suggests the nearest name.
pub fn choose<T: Clone>(choices: &[Choice<T>], wanted: &str) -> Result<T, String> {
    let plain = |name: &str| name.to_lowercase().replace(['-', '_'], "");
    let wanted = plain(wanted);
    if let Some(choice) = choices.iter().find(|choice| plain(choice.name) == wanted) {
        return Ok(choice.value.clone());
    }
    let listed = choices.iter().filter(|choice| choice.visibility == Visibility::Listed);
    let names: Vec<&str> = listed.map(|choice| choice.name).collect();
    let nearest = names.iter().min_by_key(|name| strsim::damerau_levenshtein(&plain(name), &wanted));
    Err(format!("unknown name; did you mean '{}'? (known: {})", nearest.unwrap_or(&""), names.join(", ")))
}

pub fn joins() -> Vec<Choice<&'static Join>> {
    registry::JOINS
        .iter()
        .map(|&join| Choice { name: join.name, value: join, visibility: join.visibility })
        .collect()
}
