//! What a table from pandas has only in its metadata: an index that is a named range, and the types of periods
//! and intervals where no Arrow schema was stored.

use arrow_schema::{DataType, Field};
use serde::Deserialize;
use serde_json::{Value, json};

use super::part::{Content, PartColumn, Supply};
use crate::annotation::set_extension;

const PERIOD: &str = "pandas.period";
const INTERVAL: &str = "pandas.interval";

#[derive(Deserialize)]
struct RangeIndex {
    name: String,
    start: i64,
    stop: i64,
    step: i64,
}

impl RangeIndex {
    fn rows(&self) -> Option<u64> {
        let distance = (i128::from(self.stop) - i128::from(self.start)) * i128::from(self.step.signum());
        (self.step != 0).then(|| (distance.max(0) as u64).div_ceil(self.step.unsigned_abs()))
    }
}

/// Gives the columns all that the metadata says of them.
pub(super) fn complete(content: &mut Content) {
    let document: Value =
        content.metadata.get("pandas").and_then(|text| text.parse().ok()).unwrap_or_default();
    for entry in document["columns"].as_array().into_iter().flatten() {
        let Some((name, parameters)) = entry["numpy_type"].as_str().and_then(extension) else { continue };
        let own_name = entry.get("field_name").unwrap_or(&entry["name"]);
        for PartColumn { field, .. } in content.columns.iter_mut().filter(|own| own_name == own.field.name())
        {
            let fits = matches!(
                (name, field.data_type()),
                (PERIOD, DataType::Int64) | (INTERVAL, DataType::Struct(_))
            );
            if fits && field.extension_type_name().is_none() {
                set_extension(field, name, parameters.to_string());
            }
        }
    }
    add_range_index(content, &document);
}

/// The extension type and its parameters for a type such as `period[Q-DEC]` or `interval[int64, right]`.
fn extension(numpy_type: &str) -> Option<(&'static str, Value)> {
    match numpy_type.strip_suffix(']')?.split_once('[')? {
        ("period", frequency) => Some((PERIOD, json!({"freq": frequency}))),
        ("interval", parameters) => {
            let (subtype, closed) = parameters.rsplit_once(", ")?;
            Some((INTERVAL, json!({"subtype": subtype, "closed": closed})))
        }
        _ => None,
    }
}

/// Adds the index as a last column. A range of another length than the file is left over from a frame that
/// was filtered or cut into parts, and pandas ignores it too.
fn add_range_index(content: &mut Content, document: &Value) {
    let index = RangeIndex::deserialize(&document["index_columns"][0]).ok();
    let Some(index) = index.filter(|index| index.rows() == Some(content.rows)) else { return };
    if content.columns.iter().all(|column| *column.field.name() != index.name) {
        let supply = Supply::Range { start: index.start, step: index.step };
        let field = Field::new(index.name, DataType::Int64, false);
        content.columns.push(PartColumn::new(supply, field, content.rows.saturating_mul(8)));
    }
}
