//! The first cells of a column as text, for a table that is shown.

use arrow_array::ArrayRef;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use ljcoord::arrow_schema::Field;

use crate::wide;

/// The name of the column's type, and then up to `rows` cells.
pub fn column(field: &Field, arrays: &[&ArrayRef], rows: usize) -> Vec<String> {
    let kind = field.extension_type_name().map_or_else(|| field.data_type().to_string(), String::from);
    let places = arrays.iter().flat_map(|array| (0..array.len()).map(move |row| (array, row)));
    std::iter::once(kind).chain(places.take(rows).map(|(array, row)| cell(field, array, row))).collect()
}

/// Showing a table never fails, so a cell that Arrow cannot spell is a question mark.
fn cell(field: &Field, array: &ArrayRef, row: usize) -> String {
    const OPTIONS: FormatOptions = FormatOptions::new().with_null("NULL");
    let spelled = || ArrayFormatter::try_new(array, &OPTIONS).ok()?.value(row).try_to_string().ok();
    wide::digits(field, array, row).or_else(spelled).unwrap_or_else(|| "?".into())
}
