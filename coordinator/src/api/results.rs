//! A sweep's stored results as a table.

use std::path::Path;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray};
use ljcoord_engine::library::{Error, public_error};
use ljcoord_experiments::{Cells, read_table};

/// The results that `ljcoord experiment` has stored in a folder, also while it still runs.
///
/// The rows and columns are those of its `results.csv`: a row for each timed run, and one for each point
/// without any. Numbers and Booleans have their types, and an empty cell is NULL.
///
/// ```
/// # let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../experiments/tests/golden");
/// let runs = ljcoord::read_results(folder)?;
/// assert!(runs["seconds"].data_type().is_floating());
/// # Ok::<(), ljcoord::Error>(())
/// ```
pub fn read_results(folder: impl AsRef<Path>) -> Result<RecordBatch, Error> {
    let column = |(name, cells)| {
        let array: ArrayRef = match cells {
            Cells::Booleans(cells) => Arc::new(BooleanArray::from(cells)),
            Cells::Integers(cells) => Arc::new(Int64Array::from(cells)),
            Cells::Floats(cells) => Arc::new(Float64Array::from(cells)),
            Cells::Texts(cells) => Arc::new(StringArray::from(cells)),
        };
        (name, array, true)
    };
    let columns = read_table(folder.as_ref()).map_err(public_error)?.into_iter().map(column);
    Ok(RecordBatch::try_from_iter_with_nullable(columns).expect("the columns are equally long"))
}
