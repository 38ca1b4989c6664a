//! Gathering rows straight from a frame's batches, in the columns' own types.
//!
//! The result shares with the frame what Arrow lets it share: the text of string views, dictionaries, and
//! runs of consecutive rows.

use anyhow::Result;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, UInt32Array, new_null_array};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use arrow_schema::{DataType, Field};
use arrow_select::interleave::interleave;
use arrow_select::take::take;
use ljcoord_errors::Error;

use super::{Frame, United};
use crate::ABSENT;

/// Where some rows lie in a frame. An absent row gives NULL.
pub(crate) enum Located {
    Absent {
        rows: usize,
    },
    Consecutive {
        batch: usize,
        first: usize,
        rows: usize,
    },
    Within {
        batch: usize,
        rows: UInt32Array,
    },
    /// The batch of each row and its place there. An absent row lies in a batch after the last.
    Scattered {
        places: Vec<(usize, usize)>,
        has_absent: bool,
    },
}

impl Frame {
    pub(crate) fn locate(&self, rows: impl ExactSizeIterator<Item = u64> + Clone) -> Located {
        let Some(first) = rows.clone().find(|&row| row != ABSENT) else {
            return Located::Absent { rows: rows.len() };
        };
        let directory = self.directory();
        let (batch, within) = directory.locate(first);
        let own = directory.chunks[batch].clone();
        let has_absent = rows.clone().fold(false, |found, row| found | (row == ABSENT));
        if !rows.clone().all(|row| own.contains(&row) | (row == ABSENT)) {
            let place = |row| match row {
                ABSENT => (directory.chunks.len(), 0),
                _ => {
                    let (batch, within) = directory.locate(row);
                    (batch, within as usize)
                }
            };
            return Located::Scattered { places: rows.map(place).collect(), has_absent };
        }
        // The memory of pandas can be written to, which must not change a result.
        let is_immutable = !self.schema().metadata().contains_key("pandas");
        if is_immutable && rows.clone().eq(first..first + rows.len() as u64) {
            return Located::Consecutive { batch, first: within as usize, rows: rows.len() };
        }
        let present = has_absent.then(|| rows.clone().map(|row| row != ABSENT).collect::<BooleanBuffer>());
        let within = rows.map(|row| if row == ABSENT { within } else { (row - own.start) as u32 });
        Located::Within { batch, rows: UInt32Array::new(within.collect(), present.map(NullBuffer::new)) }
    }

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
        let array = |batch: usize| self.batches()[batch].column(column);
        let Some(united) = self.dictionary(column)? else {
            let data_type = self.schema().field(column).data_type();
            return self.cells(located, data_type, |batch| array(batch).as_ref());
        };
        let keys_of = |batch: usize| array(batch).as_any_dictionary().keys();
        let keys = self.cells(located, keys_of(0).data_type(), keys_of)?;
        match located {
            Located::Absent { rows } => Ok(new_null_array(united.data_type(), *rows)),
            Located::Consecutive { batch, .. } | Located::Within { batch, .. } => {
                united.cells(&keys, |_| *batch)
            }
            Located::Scattered { places, .. } => united.cells(&keys, |place| places[place].0),
        }
    }

    /// The located cells of the arrays that `array` gives for the batches.
    fn cells<'a>(
        &self,
        located: &Located,
        data_type: &DataType,
        array: impl Fn(usize) -> &'a dyn Array,
    ) -> Result<ArrayRef> {
        Ok(match located {
            Located::Absent { rows } => new_null_array(data_type, *rows),
            Located::Consecutive { batch, first, rows } => array(*batch).slice(*first, *rows),
            Located::Within { batch, rows } => take(array(*batch), rows, None)?,
            Located::Scattered { places, has_absent } => {
                let null = has_absent.then(|| new_null_array(data_type, 1));
                let mut arrays: Vec<&dyn Array> =
                    (0..self.batches().len()).map(|batch| array(batch)).collect();
                arrays.extend(null.as_deref());
                interleave(&arrays, places)?
            }
        })
    }
}
