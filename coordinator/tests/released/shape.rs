//! Comparing JSON by the paths and types of its fields, whatever their values.

use std::collections::BTreeSet;

use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Type {
    Null,
    Boolean,
    Integer,
    Float,
    String,
    Array,
    Object,
}

impl Type {
    fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(_) => Self::Boolean,
            Value::Number(number) if number.is_f64() => Self::Float,
            Value::Number(_) => Self::Integer,
            Value::String(_) => Self::String,
            Value::Array(_) => Self::Array,
            Value::Object(_) => Self::Object,
        }
    }
}

/// The types that `path` may have besides those in a fixture, as the machine decides whether it is null.
fn types_on_other_machines(path: &str) -> &'static [Type] {
    match path.rsplit('.').collect::<Vec<_>>()[..] {
        [_, "events", "counters[]", "sample", ..] => &[Type::Null, Type::Float],
        [_, "events", ..] | ["llc_bytes", ..] => &[Type::Null, Type::Integer],
        ["remedy" | "unfit", ..] => &[Type::Null, Type::String],
        _ => &[],
    }
}

/// Whether the keys of the object at `path` are the machine's node numbers, and not names of fields.
fn is_keyed_by_node(path: &str) -> bool {
    path.ends_with(".segments[].pages")
}

fn children<'a>(parents: &[&'a Value]) -> Vec<&'a Value> {
    let elements = parents.iter().filter_map(|parent| parent.as_array()).flatten();
    let members = parents.iter().filter_map(|parent| parent.as_object()).flat_map(|object| object.values());
    elements.chain(members).collect()
}

/// How the values that are at `path` now break the promise of those that were released there.
fn breaches(path: &str, released: &[&Value], now: &[&Value]) -> Vec<String> {
    if released.is_empty() {
        return Vec::new();
    }
    if now.is_empty() {
        return vec![format!("{path} is missing")];
    }
    let mut allowed: BTreeSet<_> = released.iter().map(|value| Type::of(value)).collect();
    allowed.extend(types_on_other_machines(path));
    if let Some(value) = now.iter().find(|value| !allowed.contains(&Type::of(value))) {
        return vec![format!("{path} is {value}, but was released as {allowed:?}")];
    }
    if allowed.contains(&Type::Array) || is_keyed_by_node(path) {
        return breaches(&format!("{path}[]"), &children(released), &children(now));
    }
    let names: BTreeSet<_> =
        released.iter().filter_map(|value| value.as_object()).flat_map(|object| object.keys()).collect();
    let field_breaches = |name: &String| {
        let path = format!("{path}.{name}");
        let released_fields: Vec<_> = released.iter().filter_map(|object| object.get(name)).collect();
        let fields: Vec<_> = now.iter().filter_map(|object| object.get(name)).collect();
        if released_fields.len() == released.len() && fields.len() < now.len() {
            return vec![format!("{path} is missing")];
        }
        breaches(&path, &released_fields, &fields)
    };
    names.into_iter().flat_map(field_breaches).collect()
}

/// Asserts that every field of `released` is in `now`, at the same path and with the same type.
#[track_caller]
pub fn assert_keeps_shape(now: &Value, released: &Value, context: &str) {
    let breaches = breaches("", &[released], &[now]);
    assert!(breaches.is_empty(), "{context}: {breaches:#?}");
}

#[test]
fn a_shape_may_grow_but_neither_shrink_nor_change() {
    let released = json!({"rows": 1, "stages": [{"seconds": 0.5}]});
    let judge = |now: Value| breaches("", &[&released], &[&now]);
    assert!(judge(json!({"rows": 2, "new": 1, "stages": [{"seconds": 1.5, "new": 1}]})).is_empty());
    for broken in [
        json!({"stages": [{"seconds": 0.5}]}),
        json!({"rows": "1", "stages": [{"seconds": 0.5}]}),
        json!({"rows": 1.5, "stages": [{"seconds": 0.5}]}),
        json!({"rows": 1, "stages": []}),
        json!({"rows": 1, "stages": [{"seconds": null}]}),
        json!({"rows": 1, "stages": [{"seconds": 0.5}, {"time": 0.5}]}),
    ] {
        assert_eq!(judge(broken.clone()).len(), 1, "{broken}");
    }
}
