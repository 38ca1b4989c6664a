//! Reading and comparing the parts of a JSON value.

use std::fmt::Debug;

use serde_json::Value;

#[track_caller]
pub fn items(array: &Value) -> &[Value] {
    array.as_array().unwrap_or_else(|| panic!("{array} is no array"))
}

#[track_caller]
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// The string `field` of each object in an array.
pub fn strings<'a>(array: &'a Value, field: &str) -> Vec<&'a str> {
    items(array).iter().map(|item| item[field].as_str().unwrap()).collect()
}

#[track_caller]
pub fn assert_close(actual: f64, expected: f64) {
    assert!((actual - expected).abs() <= 1e-6 * expected.abs(), "{actual} is not {expected}");
}

/// Asserts that `now` has all of `released`, in any order and among any others.
#[track_caller]
pub fn assert_includes<T: PartialEq + Debug>(now: &[T], released: &[T]) {
    for item in released {
        assert!(now.contains(item), "{item:?} is missing from {now:?}");
    }
}

/// Asserts that `actual` has each value of `expected`. Its objects may have further fields.
#[track_caller]
pub fn assert_has(actual: &Value, expected: &Value, context: &str) {
    match expected {
        Value::Object(fields) => {
            for (name, field) in fields {
                let found = actual.get(name).unwrap_or_else(|| panic!("{context}: {name} is missing"));
                assert_has(found, field, &format!("{context}: {name}"));
            }
        }
        Value::Array(elements) => {
            assert_eq!(items(actual).len(), elements.len(), "{context}: the length of {actual}");
            for (found, element) in items(actual).iter().zip(elements) {
                assert_has(found, element, context);
            }
        }
        Value::Number(expected) => assert_eq!(actual.as_f64(), expected.as_f64(), "{context}"),
        _ => assert_eq!(actual, expected, "{context}"),
    }
}
