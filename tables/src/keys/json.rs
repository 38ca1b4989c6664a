//! Keys that are JSON: whole values, and the members of objects that meet the fields of a struct.

use std::borrow::Cow;
use std::sync::Arc;

use arrow_array::{ArrayRef, LargeStringArray};

use super::spelling::Number;
use crate::arrays::strings;
use crate::json::{items, members, string};

/// A spelling that all equal values share, whatever their spaces, escapes, order of members and forms of
/// numbers. `None` unless the cell is one JSON value.
pub(super) fn canonical(cell: &str) -> Option<String> {
    /// Keeps the recursion within a thread's stack.
    const MOST_DEPTH: usize = 128;
    let [value] = items(cell)?[..] else { return None };
    respelled(value, MOST_DEPTH)
}

fn respelled(value: &str, depth_left: usize) -> Option<String> {
    let inner = |value| respelled(value, depth_left.checked_sub(1)?);
    Some(match value.as_bytes()[0] {
        b'{' => {
            let member = |(name, value): (String, _)| Some(format!("{name:?}:{}", inner(value)?));
            let members: Option<Vec<_>> = sorted_members(value)?.into_iter().map(member).collect();
            format!("{{{}}}", members?.join(","))
        }
        b'[' => {
            let items: Option<Vec<_>> = items(&value[1..value.len() - 1])?.into_iter().map(inner).collect();
            format!("[{}]", items?.join(","))
        }
        b'"' => serde_json::to_string(&string(value).ok()?).ok()?,
        _ => Number::parse(value).map_or(value.into(), |number| number.canonical()),
    })
}

/// The names and values of an object's members, in the order of the names.
fn sorted_members(object: &str) -> Option<Vec<(String, &str)>> {
    let mut all = Vec::new();
    let keep = |name: &str, value| {
        all.push((name.to_owned(), value));
        Ok(())
    };
    members(object, keep).ok()?;
    all.sort_by(|a, b| a.0.cmp(&b.0));
    Some(all)
}

/// Whether the cell is an object with just the members `names`, which are sorted.
pub(super) fn has_members(cell: &str, names: &[String]) -> bool {
    sorted_members(cell).is_some_and(|members| members.iter().map(|(name, _)| name).eq(names))
}

/// The member `name` of each object as untyped text, or NULL where there is none.
pub(super) fn member(objects: &ArrayRef, name: &str) -> ArrayRef {
    let text = |cell| match sorted_members(cell)?.into_iter().find(|(own, _)| own == name)?.1 {
        "null" => None,
        value if value.starts_with('"') => string(value).ok(),
        value => Some(Cow::from(value)),
    };
    Arc::new(strings(objects).map(|cell| cell.and_then(text)).collect::<LargeStringArray>())
}
