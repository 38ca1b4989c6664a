//! The sizes of cells, by which a batch is kept within its bytes before anything is copied.

use std::ops::Range;

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_buffer::ArrowNativeType;
use arrow_schema::DataType;

use crate::arrays::Strings;

/// What a cell of varying length takes besides its content.
pub(super) const OFFSET_BYTES: usize = 4;

/// The bytes of each cell, if all cells of the type have the same.
pub(super) fn fixed_bytes(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::Null | DataType::Boolean => Some(1),
        DataType::FixedSizeBinary(bytes) => Some(*bytes as usize),
        DataType::FixedSizeList(item, items) => Some(fixed_bytes(item.data_type())? * *items as usize),
        _ => data_type.primitive_width(),
    }
}

/// The bytes of the largest cell of a chunk of a column of `data_type`, if that is quickly known.
pub(super) fn widest(array: &dyn Array, data_type: &DataType) -> Option<usize> {
    if !Strings::suits(data_type) {
        return fixed_bytes(data_type);
    }
    let values = array.as_any_dictionary_opt().map_or(array, |dictionary| dictionary.values());
    Some(Strings::of(values).longest() + OFFSET_BYTES)
}

/// The bytes of the cells `rows`. Only those of rare types are estimated, by their mean.
pub(super) fn bytes_of(array: &dyn Array, rows: Range<usize>) -> usize {
    fn of_lists<O: ArrowNativeType>(offsets: &[O], items: &dyn Array, rows: Range<usize>) -> usize {
        rows.len() * OFFSET_BYTES
            + bytes_of(items, offsets[rows.start].as_usize()..offsets[rows.end].as_usize())
    }
    if let Some(bytes) = fixed_bytes(array.data_type()) {
        return bytes * rows.len();
    }
    match array.data_type() {
        own if Strings::suits(own) => rows.len() * OFFSET_BYTES + Strings::of(array).span_of(rows).len(),
        DataType::Dictionary(keys, _) if **keys == DataType::Int32 => {
            let dictionary = array.as_dictionary::<Int32Type>();
            let keys = rows.filter_map(|row| dictionary.key(row));
            keys.map(|key| bytes_of(dictionary.values(), key..key + 1)).sum()
        }
        DataType::List(_) => {
            of_lists(array.as_list::<i32>().offsets(), array.as_list::<i32>().values(), rows)
        }
        DataType::LargeList(_) => {
            of_lists(array.as_list::<i64>().offsets(), array.as_list::<i64>().values(), rows)
        }
        DataType::Map(..) => of_lists(array.as_map().offsets(), array.as_map().entries(), rows),
        DataType::FixedSizeList(_, items) => {
            let items = *items as usize;
            bytes_of(array.as_fixed_size_list().values(), rows.start * items..rows.end * items)
        }
        DataType::Struct(_) => {
            array.as_struct().columns().iter().map(|own| bytes_of(own, rows.clone())).sum()
        }
        _ => array.get_buffer_memory_size().div_ceil(array.len().max(1)) * rows.len(),
    }
}
