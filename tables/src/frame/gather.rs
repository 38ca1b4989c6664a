//! Gathering rows straight from a frame's batches, in the columns' own types.
//!
//! The result shares with the frame what Arrow lets it share: the text of string views, dictionaries, and
//! runs of consecutive rows.

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, UInt32Array, new_null_array};
use arrow_schema::{DataType, Field};
use arrow_select::interleave::interleave;
use arrow_select::take::take;
use ljcoord_errors::Error;

use super::{Frame, Located, United, strings};

impl Frame {
    /// `None` unless the column is a dictionary in several batches.
    fn dictionary(&self, column: usize) -> Result<Option<&United>> {
        let unite = || match self.schema().field(column).data_type() {
            DataType::Dictionary(keys, _) if self.batches().len() > 1 => {
                United::new(self.arrays(column), keys).map(Some).map_err(Error::from)
            }
            _ => Ok(None),
        };
        Ok(self.0.dictionaries[column].get_or_init(unite).as_ref().map_err(Error::clone)?.as_ref())
    }

    /// A column as [`Self::gather`] gives it.
    pub(crate) fn gathered_field(&self, column: usize) -> Result<Field> {
        let field = self.schema().field(column).clone();
        Ok(match self.dictionary(column)? {
            Some(united) => field.with_data_type(united.data_type().clone()),
            None => field,
        })
    }

    pub(crate) fn gather(&self, column: usize, located: &Located) -> Result<ArrayRef> {
        let united = self.dictionary(column)?;
        // Of a column whose dictionaries are united, the keys are gathered first.
        let array = |batch: usize| -> &dyn Array {
            let whole = self.batches()[batch].column(column);
            if united.is_some() { whole.as_any_dictionary().keys() } else { whole }
        };
        let decoded = |cells: ArrayRef, batch_of: &dyn Fn(usize) -> usize| match united {
            Some(united) => united.cells(&cells, batch_of),
            None => Ok(cells),
        };
        match located {
            Located::Absent { rows } => Ok(new_null_array(self.gathered_field(column)?.data_type(), *rows)),
            Located::Consecutive { batch, first, rows } => {
                decoded(array(*batch).slice(*first, *rows), &|_| *batch)
            }
            Located::Within { batch, rows } => decoded(taken(array(*batch), rows)?, &|_| *batch),
            Located::Scattered { places, has_absent } => {
                let arrays: Vec<_> = (0..self.batches().len()).map(array).collect();
                decoded(interleaved(&arrays, places, *has_absent)?, &|at| places[at].0)
            }
        }
    }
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
