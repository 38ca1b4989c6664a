//! The members of one JSON object, with their values as they are spelled.

use std::borrow::Cow;

use anyhow::{Context, Result, bail};
use serde::de::IgnoredAny;

/// Visits the name and value of each member of the object that is all of `line`.
pub(crate) fn members<'a>(line: &'a str, mut visit: impl FnMut(&str, &'a str) -> Result<()>) -> Result<()> {
    const NO_OBJECT: &str =
        "it is not one whole JSON object; put each row on a line of its own, as `jq -c .` does";
    let after = |text: &'a str, mark: char| text.strip_prefix(mark).map(str::trim_ascii_start);
    let mut rest = after(line.trim_ascii(), '{').context(NO_OBJECT)?;
    if rest == "}" {
        return Ok(());
    }
    loop {
        let (name, tail) = split_value(rest).filter(|(name, _)| name.starts_with('"')).context(NO_OBJECT)?;
        let (value, tail) = after(tail, ':').and_then(split_value).context(NO_OBJECT)?;
        visit(&string(name)?, value)?;
        match after(tail, ',') {
            Some(next) => rest = next,
            None if tail == "}" => return Ok(()),
            None => bail!(NO_OBJECT),
        }
    }
}

/// The values that stand between the brackets of an array, or `None` if `list` is anything else.
pub(crate) fn items(list: &str) -> Option<Vec<&str>> {
    let mut items = Vec::new();
    let mut rest = list.trim_ascii();
    while !rest.is_empty() {
        let after_comma = if items.is_empty() { rest } else { rest.strip_prefix(',')?.trim_ascii_start() };
        let (item, tail) = split_value(after_comma)?;
        items.push(item);
        rest = tail;
    }
    Some(items)
}

/// The value at the start of `text`, and what follows it after any white space.
fn split_value(text: &str) -> Option<(&str, &str)> {
    /// They are no JSON, but Python writes them.
    const FLOATS: [&str; 3] = ["NaN", "Infinity", "-Infinity"];
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let len = match values.next()? {
        Ok(_) => values.byte_offset(),
        Err(_) => FLOATS.iter().find(|word| text.starts_with(**word))?.len(),
    };
    Some((&text[..len], text[len..].trim_ascii_start()))
}

/// The content of a valid JSON string.
pub(crate) fn string(spelled: &str) -> Result<Cow<'_, str>> {
    if !spelled.contains('\\') {
        return Ok(spelled[1..spelled.len() - 1].into());
    }
    let content = serde_json::from_str::<String>(spelled).ok();
    Ok(content.context("a string has half of a surrogate pair; correct or remove its \\u escape")?.into())
}
