//! From a job's options to the columns of its result.

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_tables::{Opened, Selection};

use crate::job::tables::{Columns, TableOptions};

/// The columns to write, or `None` if the rows are only counted.
pub fn selection(
    options: &TableOptions,
    opened: &PerSide<Opened>,
    keys: &PerSide<Vec<usize>>,
) -> Result<Option<Selection>> {
    let Some(output) = &options.output else { return Ok(None) };
    let coalesced = output.coalesce.then(|| keys.as_ref().map(Vec::as_slice));
    let selection = match &output.columns {
        Columns::RowNumbers => Selection::row_numbers(options.kind),
        Columns::Cells(naming) => Selection::cells(opened.as_ref(), naming, options.kind, coalesced)?,
    };
    Side::BOTH.into_iter().try_for_each(|side| opened[side].check_readable(&selection.columns_of(side)))?;
    Ok(Some(match output.path() {
        Some(_) => selection,
        None => selection.gathered_from_frames(opened.as_ref().map(Opened::heading)),
    }))
}
