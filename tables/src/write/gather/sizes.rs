//! The sizes of cells, by which a batch is kept within its bytes before anything is copied.

use std::ops::Range;

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_buffer::ArrowNativeType;
use arrow_schema::DataType;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;

use super::{Source, Strings};
use crate::kind::{ABSENT, row_of};
use crate::write::columns::Input;
use crate::write::output::Room;

/// What a cell of varying length takes besides its content.
const OFFSET_BYTES: usize = 4;
/// Where the widest cells would allow fewer rows than this, the rows' own cells are measured.
const FEW_ROWS: usize = 1 << 10;

/// How many of the first `pairs` fit `room`. That is at least one.
pub(super) fn fitting(inputs: &[&Input], sources: PerSide<&Source>, pairs: &[Pair], room: Room) -> usize {
    let pairs = &pairs[..pairs.len().min(room.rows)];
    let column_of = |input: &Input| &sources[input.side].columns[input.column];
    let widest_row: Option<usize> = inputs.iter().map(|input| column_of(input).widest).sum();
    let certain = widest_row.map_or(0, |bytes| room.bytes / bytes.max(1));
    if certain >= pairs.len().min(FEW_ROWS) {
        return certain.min(pairs.len());
    }
    let cell_bytes = |input: &Input, pair: &Pair| match row_of(pair, input.side) {
        ABSENT => fixed_bytes(input.field.data_type()).unwrap_or(OFFSET_BYTES),
        row => {
            let (chunk, within) = sources[input.side].locate(row);
            bytes_of(&column_of(input).arrays[chunk], within as usize..within as usize + 1)
        }
    };
    let mut bytes = 0;
    let last = pairs.iter().position(|pair| {
        bytes += inputs.iter().map(|input| cell_bytes(input, pair)).sum::<usize>();
        bytes >= room.bytes
    });
    last.map_or(pairs.len(), |last| last + 1)
}

/// The bytes of each cell, if all cells of the type have the same.
fn fixed_bytes(data_type: &DataType) -> Option<usize> {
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
fn bytes_of(array: &dyn Array, rows: Range<usize>) -> usize {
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
