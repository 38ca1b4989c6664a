//! The index of a pandas frame that is a named range, which a file has only in its metadata.

use arrow_schema::{DataType, Field};
use serde::Deserialize;
use serde_json::Value;

use super::part::{Content, PartColumn, Supply};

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

/// Adds the index as a last column. A range of another length than the file is left over from a frame that
/// was filtered or cut into parts, and pandas ignores it too.
pub(super) fn add_range_index(content: &mut Content) {
    let described = content.metadata.get("pandas").and_then(|text| serde_json::from_str::<Value>(text).ok());
    let index = described.and_then(|described| RangeIndex::deserialize(&described["index_columns"][0]).ok());
    let Some(index) = index.filter(|index| index.rows() == Some(content.rows)) else { return };
    if content.columns.iter().all(|column| *column.field.name() != index.name) {
        let supply = Supply::Range { start: index.start, step: index.step };
        let field = Field::new(index.name, DataType::Int64, false);
        content.columns.push(PartColumn::new(supply, field, content.rows.saturating_mul(8)));
    }
}
