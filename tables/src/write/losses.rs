//! Notes on what a format cannot hold of a column's values. Those on metadata are in [`super::metadata`].
//!
//! The notes are given before any cell is read, so they go by the column's type.

use arrow_schema::{DataType, Field};

use super::content::Input;
use super::format::Layout;
use crate::annotation::inner_fields;
use crate::arrays::Strings;

/// What `layout` loses of a column that is written as `field`. `is_lone` tells whether that is the result's only
/// column and may have NULLs.
pub(super) fn notes(input: &Input, field: &Field, layout: Layout, is_lone: bool) -> Vec<String> {
    let mut losses = Vec::new();
    // A date that is coalesced with a timestamp becomes one, and so keeps its time of day.
    let is_widened = layout.keeps_types() && matches!(field.data_type(), DataType::Timestamp(..));
    if !is_widened {
        collect(&input.field, layout, &mut losses);
    }
    if is_lone && layout.is_text() && !input.is_untyped && Strings::suits(input.field.data_type()) {
        losses.push(
            "has \"\" for both NULL and an empty value, as it is the only column; .jsonl tells them apart",
        );
    }
    losses.iter().map(|loss| format!("{}, {loss}", input.description)).collect()
}

/// Adds the losses of `field` and of the fields nested in it, each once.
fn collect(field: &Field, layout: Layout, losses: &mut Vec<&str>) {
    losses.extend(of_type(field.data_type(), layout).filter(|loss| !losses.contains(loss)));
    inner_fields(field.data_type()).iter().for_each(|inner| collect(inner, layout, losses));
}

fn of_type(data_type: &DataType, layout: Layout) -> Option<&'static str> {
    match (layout, data_type) {
        (_, DataType::Dictionary(_, values)) => of_type(values, layout),
        (Layout::Parquet, DataType::Date64) => {
            Some("has 64-bit dates, which become whole days and so lose any time of day; .arrow keeps that")
        }
        (Layout::Parquet, DataType::Interval(_)) => Some(
            "has intervals, and a negative one loses its sign for most readers of Parquet; .arrow keeps it",
        ),
        (_, DataType::Timestamp(_, Some(zone))) if !layout.keeps_types() && has_rules(zone) => Some(
            "keeps its instants and their offsets but loses the name of its time zone; .parquet keeps that",
        ),
        _ => None,
    }
}

/// Whether a time zone is more than an offset, as `Europe/Paris` is.
fn has_rules(zone: &str) -> bool {
    !zone.starts_with(['+', '-']) && !zone.ends_with("UTC")
}

/// A note if the column was a dictionary whose order has a meaning, which its plain values do not show.
pub(super) fn of_order(input: &Input) -> Option<String> {
    // A field that the reader has made plain still has the mark, but shows it only for a dictionary.
    let dictionary = DataType::Dictionary(DataType::Int32.into(), input.field.data_type().clone().into());
    let was_ordered = input.field.clone().with_data_type(dictionary).dict_is_ordered()?;
    was_ordered
        .then(|| format!("{}, keeps its values but loses the order of its categories", input.description))
}
