//! What fastparquet needs of a file's pandas document, which has only the entries that the tables had.
//!
//! pyarrow takes the entries as hints, but fastparquet relies on them. It fails on a column of times that has
//! none, as one from a table that pandas did not write, and on a NULL where the entry says `int64` or `bool`.

use std::collections::BTreeMap;

use arrow_schema::{DataType, Field, TimeUnit};
use serde_json::{Value, json};

/// Amends the document in `metadata`, if there is one. `gains_nulls` tells for each of `fields` whether it may
/// have NULLs that its table has not.
pub(super) fn amend_entries(
    metadata: &mut BTreeMap<String, String>,
    fields: &[Field],
    gains_nulls: impl Iterator<Item = bool>,
) -> Option<()> {
    let text = metadata.get_mut("pandas")?;
    let mut document: Value = text.parse().ok()?;
    let entries = document["columns"].as_array_mut()?;
    for (field, gains_nulls) in fields.iter().zip(gains_nulls) {
        match entries.iter_mut().find(|entry| entry["field_name"] == **field.name()) {
            Some(entry) if gains_nulls && forbids_nulls(entry) => entry["numpy_type"] = json!("object"),
            Some(_) => {}
            None => entries.extend(entry_of_times(field)),
        }
    }
    *text = document.to_string();
    Some(())
}

/// NumPy's own integers and Booleans have no NULL. The types of pandas that do are called `Int64` or `boolean`.
fn forbids_nulls(entry: &Value) -> bool {
    let name = entry["numpy_type"].as_str().unwrap_or_default();
    ["int", "uint", "bool"].contains(&name.trim_end_matches(|letter: char| letter.is_ascii_digit()))
}

fn entry_of_times(field: &Field) -> Option<Value> {
    let (kind, unit, zone) = match field.data_type() {
        DataType::Date32 => ("date", TimeUnit::Nanosecond, None),
        DataType::Timestamp(unit, None) => ("datetime", *unit, None),
        DataType::Timestamp(unit, Some(zone)) => ("datetimetz", *unit, Some(json!({"timezone": **zone}))),
        _ => return None,
    };
    let numpy_type = match unit {
        TimeUnit::Second => "datetime64[s]",
        TimeUnit::Millisecond => "datetime64[ms]",
        TimeUnit::Microsecond => "datetime64[us]",
        TimeUnit::Nanosecond => "datetime64[ns]",
    };
    let name = field.name();
    Some(
        json!({"name": name, "field_name": name, "pandas_type": kind, "numpy_type": numpy_type, "metadata": zone}),
    )
}
