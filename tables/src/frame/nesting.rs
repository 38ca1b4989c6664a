//! Looking into nested types and arrays alike, whether they are lists, structs, maps, unions or runs.

use anyhow::Result;
use arrow_array::{ArrayRef, make_array};
use arrow_schema::{DataType, FieldRef};

use crate::annotation::inner_fields;

/// The fields directly within a type, in the order of an array's [`children`]. A dictionary has none.
fn fields(data_type: &DataType) -> Vec<&FieldRef> {
    use DataType::*;
    match data_type {
        Union(fields, _) => fields.iter().map(|(_, field)| field).collect(),
        RunEndEncoded(ends, values) => vec![ends, values],
        other => inner_fields(other).iter().collect(),
    }
}

/// Whether the type itself, or any at some depth within it, is one that `is_sought`.
pub(super) fn contains(data_type: &DataType, is_sought: fn(&DataType) -> bool) -> bool {
    is_sought(data_type) || fields(data_type).iter().any(|field| contains(field.data_type(), is_sought))
}

/// The arrays directly within a nested array, such as the items of all lists.
pub(super) fn children(array: &ArrayRef) -> Vec<ArrayRef> {
    array.to_data().child_data().iter().cloned().map(make_array).collect()
}

/// The nested array with other children, each as long as the one that it replaces. Their types may differ.
pub(super) fn with_children(array: &ArrayRef, children: Vec<ArrayRef>) -> Result<ArrayRef> {
    use DataType::*;
    let retyped = |at: usize, field: &FieldRef| -> FieldRef {
        field.as_ref().clone().with_data_type(children[at].data_type().clone()).into()
    };
    let data_type = match array.data_type() {
        List(item) => List(retyped(0, item)),
        LargeList(item) => LargeList(retyped(0, item)),
        ListView(item) => ListView(retyped(0, item)),
        LargeListView(item) => LargeListView(retyped(0, item)),
        FixedSizeList(item, size) => FixedSizeList(retyped(0, item), *size),
        Map(entries, is_sorted) => Map(retyped(0, entries), *is_sorted),
        Struct(fields) => Struct(fields.iter().enumerate().map(|(at, field)| retyped(at, field)).collect()),
        Union(fields, mode) => Union(
            fields.iter().enumerate().map(|(at, (id, field))| (id, retyped(at, field))).collect(),
            *mode,
        ),
        RunEndEncoded(ends, values) => RunEndEncoded(ends.clone(), retyped(1, values)),
        other => other.clone(),
    };
    let children = children.iter().map(|child| child.to_data()).collect();
    Ok(make_array(array.to_data().into_builder().data_type(data_type).child_data(children).build()?))
}
