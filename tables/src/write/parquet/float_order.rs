//! The order in which a file says that the bounds of its floats are to be read.
//!
//! The `parquet` crate declares the total order of IEEE 754, which is new in the format. Polars before 1.43
//! and DataFusion before 51 refuse a file with an order that they do not know. So we declare the order that
//! the type defines, and give bounds that follow its rules.

use anyhow::{Result, ensure};
use parquet::basic::LogicalType;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::{Statistics, ValueStatistics};

use super::TAIL_BYTES;

/// An order in Thrift's compact protocol: the first field of a union, which is an empty struct, and the
/// ends of that and of the union. The total order is the second field.
const OF_TYPE: [u8; 3] = [0x1c, 0, 0];
const TOTAL: [u8; 3] = [0x2c, 0, 0];

/// Gives all `leaves` the order of their types. The crate has no setting for that, but their list is the last
/// field of a footer, and only the byte that ends the metadata lies between it and the tail.
pub(super) fn declare_type_orders(footer: &mut [u8], leaves: usize) -> Result<()> {
    let end = footer.len() - TAIL_BYTES - 1;
    let (orders, _) = footer[end - leaves * OF_TYPE.len()..end].as_chunks_mut();
    ensure!(
        orders.iter().all(|order| [OF_TYPE, TOTAL].contains(order)),
        "the parquet crate has changed the layout of its footers; write .arrow, and report this"
    );
    orders.fill(OF_TYPE);
    Ok(())
}

/// The same chunk, with bounds that hold in the order of its type. Half floats get none.
pub(super) fn with_bounds_of_type(chunk: ColumnChunkMetaData) -> Result<ColumnChunkMetaData> {
    let is_half = chunk.column_descr().logical_type_ref() == Some(&LogicalType::Float16);
    let statistics = match chunk.statistics() {
        Some(Statistics::Float(own)) => bounded(own, [-0.0, 0.0]).into(),
        Some(Statistics::Double(own)) => bounded(own, [-0.0, 0.0]).into(),
        Some(Statistics::FixedLenByteArray(own)) if is_half => unbounded(own).into(),
        _ => return Ok(chunk),
    };
    Ok(chunk.into_builder().set_statistics(statistics).build()?)
}

fn unbounded<T>(own: &ValueStatistics<T>) -> ValueStatistics<T> {
    ValueStatistics::new(None, None, None, own.null_count_opt(), false)
}

/// A bound of zero has to include both `zeros`. NaN has no place in the order, and a reader that sorts it
/// last would skip it for `x > 5` if the greatest number were 4, so a chunk with NaN gets no bounds.
fn bounded<T: Copy + PartialEq>(own: &ValueStatistics<T>, zeros: [T; 2]) -> ValueStatistics<T> {
    if own.nan_count_opt() != Some(0) {
        return unbounded(own);
    }
    let widened = |bound: Option<&T>, zero: T| bound.map(|&bound| if bound == zero { zero } else { bound });
    let min = widened(own.min_opt(), zeros[0]);
    let max = widened(own.max_opt(), zeros[1]);
    ValueStatistics::new(min, max, None, own.null_count_opt(), false).with_nan_count(Some(0))
}
