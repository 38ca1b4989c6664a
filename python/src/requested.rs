//! Giving a result in the schema that its consumer asks for.
//!
//! The PyCapsule interface lets a consumer choose among representations of the same values, such as large strings
//! for views. A producer follows that as far as it can, keeps its own type otherwise, and refuses a schema that is
//! not about the same columns.

use arrow_array::{Array, ArrayRef, new_empty_array};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_select::concat::concat;
use ljcoord::arrow_schema::{DataType, Field, FieldRef};

/// `None` unless `wanted` can represent all values of the column.
pub fn converted(own: &Field, arrays: &[&ArrayRef], wanted: &Field) -> Option<(Field, Vec<ArrayRef>)> {
    if !is_alike(own, wanted) {
        return None;
    }
    let options = CastOptions { safe: false, ..Default::default() };
    let cast = |array: &dyn Array| cast_with_options(array, wanted.data_type(), &options).ok();
    // Even without any batch, a type that Arrow cannot cast to must not be promised.
    cast(&new_empty_array(own.data_type()))?;
    let arrays: Vec<_> = match wanted.data_type() {
        // Encoded in one piece, all batches get the same dictionary.
        DataType::Dictionary(..) if arrays.len() > 1 && own.data_type() != wanted.data_type() => {
            let whole = cast(&concat(&arrays.iter().map(|array| array.as_ref()).collect::<Vec<_>>()).ok()?)?;
            let piece = |end: &mut usize, array: &&ArrayRef| {
                *end += array.len();
                Some(whole.slice(*end - array.len(), array.len()))
            };
            arrays.iter().scan(0, piece).collect()
        }
        _ => arrays.iter().map(|array| cast(array)).collect::<Option<_>>()?,
    };
    (wanted.is_nullable() || arrays.iter().all(|array| array.null_count() == 0))
        .then(|| (wanted.clone(), arrays))
}

fn is_alike(own: &Field, wanted: &Field) -> bool {
    own.extension_type_name() == wanted.extension_type_name()
        && own.extension_type_metadata().unwrap_or("") == wanted.extension_type_metadata().unwrap_or("")
        && holds(wanted.data_type(), own.data_type())
}

/// Whether a cast from `own` to `wanted` either keeps every value or fails.
fn holds(wanted: &DataType, own: &DataType) -> bool {
    use DataType::*;
    match (wanted, own) {
        (Dictionary(_, values), _) => holds(values, own),
        (_, Dictionary(_, values)) => holds(wanted, values),
        (_, RunEndEncoded(_, values)) => holds(wanted, values.data_type()),
        (Utf8 | LargeUtf8 | Utf8View, Utf8 | LargeUtf8 | Utf8View) => true,
        (Binary | LargeBinary | BinaryView, Binary | LargeBinary | BinaryView | FixedSizeBinary(_)) => true,
        (
            List(wanted) | LargeList(wanted) | ListView(wanted) | LargeListView(wanted),
            List(own) | LargeList(own) | ListView(own) | LargeListView(own) | FixedSizeList(own, _),
        ) => is_alike(own, wanted),
        (Struct(wanted), Struct(own)) => {
            let is_same =
                |(own, wanted): (&FieldRef, &FieldRef)| own.name() == wanted.name() && is_alike(own, wanted);
            own.len() == wanted.len() && own.iter().zip(wanted).all(is_same)
        }
        (Timestamp(finer, wanted_zone), Timestamp(unit, zone)) => finer >= unit && wanted_zone == zone,
        _ if wanted.is_floating() && own.is_floating() => wanted.primitive_width() >= own.primitive_width(),
        _ => wanted == own || wanted.is_integer() && own.is_integer(),
    }
}
