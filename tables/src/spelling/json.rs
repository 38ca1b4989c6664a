//! Values as JSON, which is how JSON Lines has all its cells, and CSV its nested ones.
//!
//! | type | JSON |
//! |---|---|
//! | Booleans, integers, decimals, finite floats | as they are, with all their digits |
//! | other floats, for which JSON has no number | `"NaN"`, `"Infinity"` or `"-Infinity"` |
//! | lists | an array |
//! | structs and maps | an object, whose names for a map are the text of its keys |
//! | unions | an object with the one member that is set |
//! | text that is marked as JSON | the value that it spells |
//! | all others | a string with the text that CSV has |

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{Array, OffsetSizeTrait, downcast_run_array};
use arrow_schema::{ArrowError, DataType, Field, UnionFields};
use serde::de::IgnoredAny;

use super::{Speller, is_json, is_literal, period, speller};

type Made<'a> = Result<Speller<'a>, ArrowError>;

/// Like [`speller`], but each value is JSON on one line.
pub(crate) fn json_speller<'a>(array: &'a dyn Array, field: &Field) -> Made<'a> {
    use DataType::*;
    match field.data_type() {
        List(item) => list::<i32>(array, item),
        LargeList(item) => list::<i64>(array, item),
        ListView(item) => list_view::<i32>(array, item),
        LargeListView(item) => list_view::<i64>(array, item),
        FixedSizeList(item, size) => {
            let size = *size as usize;
            let items = or_null(array.as_fixed_size_list().values(), item)?;
            Ok(sequence(*b"[]", items, move |index| index * size..(index + 1) * size))
        }
        Struct(fields) => {
            let members =
                array.as_struct().columns().iter().zip(fields).map(|(own, field)| member(own, field));
            let members = members.collect::<Result<Vec<_>, _>>()?;
            Ok(Box::new(move |index, text| {
                enclose(*b"{}", &members, text, |member, text| member(index, text))
            }))
        }
        Map(..) => map(array),
        Union(fields, _) => union(array, fields),
        Dictionary(..) | RunEndEncoded(..) => decoded(array, field),
        own if own.is_floating() => Ok(float(speller(array, field)?)),
        own if (own.is_numeric() || *own == Boolean) && period(field).is_none() => speller(array, field),
        _ if is_literal(field) => speller(array, field),
        _ if is_json(field) => Ok(embedded(speller(array, field)?)),
        _ => Ok(string(speller(array, field)?)),
    }
}

/// `"name":`, with which a member of an object starts.
pub(crate) fn member_name(name: &str) -> Vec<u8> {
    format!("{}:", serde_json::Value::from(name)).into_bytes()
}

/// Takes the indexes of NULLs too.
fn or_null<'a>(array: &'a dyn Array, field: &Field) -> Made<'a> {
    let value = json_speller(array, field)?;
    let Some(nulls) = array.logical_nulls() else { return Ok(value) };
    Ok(Box::new(move |index, text| {
        if nulls.is_valid(index) {
            return value(index, text);
        }
        text.extend_from_slice(b"null");
        Ok(())
    }))
}

fn member<'a>(array: &'a dyn Array, field: &Field) -> Made<'a> {
    let name = member_name(field.name());
    let value = or_null(array, field)?;
    Ok(Box::new(move |index, text| {
        text.extend_from_slice(&name);
        value(index, text)
    }))
}

/// Appends `items` between two brackets, with commas between them.
fn enclose<T>(
    [open, close]: [u8; 2],
    items: impl IntoIterator<Item = T>,
    text: &mut Vec<u8>,
    spell: impl Fn(T, &mut Vec<u8>) -> Result<(), ArrowError>,
) -> Result<(), ArrowError> {
    text.push(open);
    for (at, item) in items.into_iter().enumerate() {
        if at > 0 {
            text.push(b',');
        }
        spell(item, text)?;
    }
    text.push(close);
    Ok(())
}

/// `span` tells which of the items belong to a cell.
fn sequence<'a>(
    brackets: [u8; 2],
    item: Speller<'a>,
    span: impl Fn(usize) -> Range<usize> + 'a,
) -> Speller<'a> {
    Box::new(move |index, text| enclose(brackets, span(index), text, &item))
}

fn between<O: OffsetSizeTrait>(offsets: &[O]) -> impl Fn(usize) -> Range<usize> {
    |index| offsets[index].as_usize()..offsets[index + 1].as_usize()
}

fn list<'a, O: OffsetSizeTrait>(array: &'a dyn Array, item: &Field) -> Made<'a> {
    let lists = array.as_list::<O>();
    Ok(sequence(*b"[]", or_null(lists.values(), item)?, between(lists.value_offsets())))
}

fn list_view<'a, O: OffsetSizeTrait>(array: &'a dyn Array, item: &Field) -> Made<'a> {
    let lists = array.as_list_view::<O>();
    Ok(sequence(*b"[]", or_null(lists.values(), item)?, |index| {
        let start = lists.value_offset(index).as_usize();
        start..start + lists.value_size(index).as_usize()
    }))
}

fn map(array: &dyn Array) -> Made<'_> {
    let maps = array.as_map();
    let fields = maps.entries().fields();
    let key = or_null(maps.keys(), &fields[0])?;
    let value = or_null(maps.values(), &fields[1])?;
    let entry = move |index, text: &mut Vec<u8>| {
        let start = text.len();
        key(index, text)?;
        if text[start] != b'"' {
            quote(start, text);
        }
        text.push(b':');
        value(index, text)
    };
    Ok(sequence(*b"{}", Box::new(entry), between(maps.value_offsets())))
}

fn union<'a>(array: &'a dyn Array, fields: &UnionFields) -> Made<'a> {
    let unions = array.as_union();
    let members = fields.iter().map(|(id, field)| Ok((id, member(unions.child(id), field)?)));
    let members = members.collect::<Result<Vec<_>, ArrowError>>()?;
    Ok(Box::new(move |index, text| {
        let set = members.iter().filter(|(id, _)| *id == unions.type_id(index));
        enclose(*b"{}", set, text, |(_, member), text| member(unions.value_offset(index), text))
    }))
}

/// The values of a dictionary or of runs. Readers leave these encodings inside maps and unions.
fn decoded<'a>(array: &'a dyn Array, field: &Field) -> Made<'a> {
    let (values, indexes): (_, Vec<_>) = downcast_run_array! {
        array => (array.values(), (0..array.len()).map(|at| array.get_physical_index(at)).collect()),
        _ => match array.as_any_dictionary() {
            all_null if all_null.values().is_empty() => (all_null.values(), Vec::new()),
            dictionary => (dictionary.values(), dictionary.normalized_keys()),
        }
    };
    let value = json_speller(values, &field.clone().with_data_type(values.data_type().clone()))?;
    Ok(Box::new(move |index, text| value(indexes[index], text)))
}

/// Has `amend` change each text of `speller`, which starts at the position that it is given.
fn amended<'a>(speller: Speller<'a>, amend: impl Fn(usize, &mut Vec<u8>) + 'a) -> Speller<'a> {
    Box::new(move |index, text| {
        let start = text.len();
        speller(index, text).map(|()| amend(start, text))
    })
}

fn float(speller: Speller) -> Speller {
    amended(speller, |start, text| {
        let word = match &text[start..] {
            b"NaN" => "\"NaN\"",
            b"inf" => "\"Infinity\"",
            b"-inf" => "\"-Infinity\"",
            _ => return,
        };
        text.splice(start.., word.bytes());
    })
}

/// Nothing checks a column that is marked as JSON when it is read, so a cell that is none becomes a string.
fn embedded(speller: Speller) -> Speller {
    amended(speller, |start, text| match serde_json::from_slice::<IgnoredAny>(&text[start..]) {
        // In valid JSON, a line break can only be white space between tokens.
        Ok(_) => text[start..].iter_mut().filter(|byte| b"\r\n".contains(byte)).for_each(|byte| *byte = b' '),
        Err(_) => quote(start, text),
    })
}

fn string(speller: Speller) -> Speller {
    amended(speller, quote)
}

/// Turns the end of `text`, from `start` on, into a JSON string.
fn quote(start: usize, text: &mut Vec<u8>) {
    let needs_escape = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    if text[start..].iter().fold(false, |found, &byte| found | needs_escape(byte)) {
        let content = text.split_off(start);
        serde_json::to_writer(text, &String::from_utf8_lossy(&content)).expect("memory takes any string");
    } else {
        text.insert(start, b'"');
        text.push(b'"');
    }
}
