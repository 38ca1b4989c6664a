//! Gathering rows straight from a frame's batches, in the columns' own types.
//!
//! The result shares with the frame what Arrow lets it share: dictionaries, runs of consecutive rows, and the
//! text of string views where its rows use most of that.

use anyhow::Result;
use arrow_array::{Array, ArrayRef, UInt32Array, new_empty_array, new_null_array};
use arrow_schema::{DataType, Field};
use arrow_select::interleave::interleave;
use arrow_select::take::take;
use ljcoord_errors::Error;

use super::dictionary::{Coded, is_dictionary};
use super::nesting::contains;
use super::views::{is_view, tightened};
use super::{Frame, Located, strings};

impl Frame {
    /// `None` unless the column has a dictionary, at any depth.
    fn coded(&self, column: usize) -> Result<Option<&Coded>> {
        if !contains(self.schema().field(column).data_type(), is_dictionary) {
            return Ok(None);
        }
        let take_apart = || {
            let batches = self.batches().iter().chain(&self.0.without_rows);
            Coded::new(&batches.map(|batch| batch.column(column).clone()).collect::<Vec<_>>())
        };
        let coded = self.0.coded[column].get_or_init(|| take_apart().map_err(Error::from));
        Ok(Some(coded.as_ref().map_err(Error::clone)?))
    }

    /// No rows of a column, in the type and with the dictionaries that [`Self::gather`] gives it.
    pub(crate) fn model(&self, column: usize) -> Result<ArrayRef> {
        Ok(match self.coded(column)? {
            Some(coded) => coded.model.clone(),
            None => new_empty_array(self.schema().field(column).data_type()),
        })
    }

    /// A column as [`Self::gather`] gives it.
    pub(crate) fn gathered_field(&self, column: usize) -> Result<Field> {
        Ok(self.schema().field(column).clone().with_data_type(self.model(column)?.data_type().clone()))
    }

    pub(crate) fn gather(&self, column: usize, located: &Located) -> Result<ArrayRef> {
        let coded = self.coded(column)?;
        let own_type = self.schema().field(column).data_type();
        let data_type = coded.map_or(own_type, |coded| coded.keys[0].data_type());
        let array = |batch: usize| -> &dyn Array {
            coded.map_or_else(|| self.batches()[batch].column(column), |coded| &coded.keys[batch])
        };
        let cells = tightened(match located {
            Located::Absent { rows } => new_null_array(data_type, *rows),
            Located::Consecutive { batch, first, rows } => sliced(array(*batch), *first, *rows)?,
            Located::Within { batch, rows } => taken(array(*batch), rows)?,
            Located::Scattered { places, has_absent } => {
                let arrays: Vec<_> = (0..self.batches().len()).map(array).collect();
                interleaved(&arrays, places, *has_absent)?
            }
        })?;
        match (coded, located) {
            (None, _) => Ok(cells),
            (Some(coded), Located::Absent { .. }) => coded.cells(cells, |_| 0),
            (Some(coded), Located::Consecutive { batch, .. } | Located::Within { batch, .. }) => {
                coded.cells(cells, |_| *batch)
            }
            (Some(coded), Located::Scattered { places, .. }) => coded.cells(cells, |at| places[at].0),
        }
    }
}

/// A slice of lists keeps the items of all rows, so views among those would still use all of their text.
fn sliced(array: &dyn Array, first: usize, rows: usize) -> Result<ArrayRef> {
    if array.data_type().is_nested() && contains(array.data_type(), is_view) {
        return taken(array, &UInt32Array::from_iter_values(first as u32..(first + rows) as u32));
    }
    Ok(array.slice(first, rows))
}

fn taken(array: &dyn Array, rows: &UInt32Array) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Utf8 => strings::taken::<i32>(array, rows),
        DataType::LargeUtf8 => strings::taken::<i64>(array, rows),
        _ => Ok(take(array, rows, None)?),
    }
}

fn interleaved(arrays: &[&dyn Array], places: &[(usize, usize)], has_absent: bool) -> Result<ArrayRef> {
    match arrays[0].data_type() {
        DataType::Utf8 => strings::interleaved::<i32>(arrays, places, has_absent),
        DataType::LargeUtf8 => strings::interleaved::<i64>(arrays, places, has_absent),
        own if has_absent => Ok(interleave(&[arrays, &[new_null_array(own, 1).as_ref()]].concat(), places)?),
        _ => Ok(interleave(arrays, places)?),
    }
}
