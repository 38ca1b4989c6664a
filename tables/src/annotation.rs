//! Parquet's logical types that Arrow has no data type for, kept in a field's metadata from reader to writer.
//!
//! UUID, JSON, variant, geometry and geography become Arrow's extension types for them. The others are named
//! under [`OTHER_KEY`].

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef};
use parquet::basic::{ConvertedType, EdgeInterpolationAlgorithm, LogicalType, Repetition};
use parquet::schema::types::Type;
use serde_json::{Value, json};

const VARIANT: &str = "arrow.parquet.variant";
const GEOMETRY: &str = "geoarrow.wkb";
/// The extension types that have no parameters.
const SIMPLE: [(&str, LogicalType); 2] =
    [("arrow.uuid", LogicalType::Uuid), ("arrow.json", LogicalType::Json)];

const OTHER_KEY: &str = "PARQUET:logical_type";
const OTHERS: [(&str, LogicalType); 3] =
    [("ENUM", LogicalType::Enum), ("BSON", LogicalType::Bson), ("FILE", LogicalType::File)];
/// Marks a logical type that is newer than the `parquet` crate.
const UNKNOWN: &str = "unknown";
/// Marks a geometry that was stored as bare bytes. It stays so, as the readers of such files may know no other.
const NONE: &str = "none";

/// The CRS of a Parquet geometry that names none, and the one that says that it is not known.
const DEFAULT_CRS: &str = "OGC:CRS84";
const UNKNOWN_CRS: &str = "srid:0";
const EDGES: [(&str, EdgeInterpolationAlgorithm); 5] = [
    ("spherical", EdgeInterpolationAlgorithm::SPHERICAL),
    ("vincenty", EdgeInterpolationAlgorithm::VINCENTY),
    ("thomas", EdgeInterpolationAlgorithm::THOMAS),
    ("andoyer", EdgeInterpolationAlgorithm::ANDOYER),
    ("karney", EdgeInterpolationAlgorithm::KARNEY),
];

fn name_of<T: PartialEq>(known: &[(&'static str, T)], value: &T) -> Option<&'static str> {
    known.iter().find(|(_, own)| own == value).map(|(name, _)| *name)
}

fn named<T: Clone>(known: &[(&str, T)], name: &str) -> Option<T> {
    known.iter().find(|(own, _)| *own == name).map(|(_, value)| value.clone())
}

/// `field`, which was read from `stored`, with the logical types of that and of all that is nested in it.
pub(crate) fn annotated(field: Field, stored: &Type) -> Field {
    let inner = |field: &FieldRef, stored: &Type| Arc::new(annotated((**field).clone(), stored));
    let data_type = match (field.data_type(), children(stored)) {
        (DataType::Struct(fields), own) if fields.len() == own.len() => {
            DataType::Struct(fields.iter().zip(own).map(|(field, own)| inner(field, own)).collect())
        }
        (DataType::Map(entries, is_sorted), [own]) => DataType::Map(inner(entries, own), *is_sorted),
        (DataType::List(item), _) => DataType::List(inner(item, element(stored))),
        (DataType::LargeList(item), _) => DataType::LargeList(inner(item, element(stored))),
        (DataType::FixedSizeList(item, size), _) => {
            DataType::FixedSizeList(inner(item, element(stored)), *size)
        }
        (other, _) => other.clone(),
    };
    // A repeated value that is no LIST group is both the list and its item, and its type is the item's.
    let is_list = data_type.is_list();
    let field = field.with_data_type(data_type);
    if is_list { field } else { with_logical_type(field, stored.get_basic_info().logical_type_ref()) }
}

fn children(stored: &Type) -> &[Arc<Type>] {
    if stored.is_group() { stored.get_fields() } else { &[] }
}

/// The type of a list's items, in today's layout of three levels or in an older one.
fn element(list: &Type) -> &Type {
    let info = list.get_basic_info();
    let is_group =
        info.converted_type() == ConvertedType::LIST || info.logical_type_ref() == Some(&LogicalType::List);
    let ([repeated], true) = (children(list), is_group) else { return list };
    let is_item = repeated.name() == "array" || repeated.name().ends_with("_tuple");
    match children(repeated) {
        [item] if !is_item && item.get_basic_info().repetition() != Repetition::REPEATED => item,
        _ => repeated,
    }
}

pub(crate) fn with_logical_type(mut field: Field, logical: Option<&LogicalType>) -> Field {
    let geometry = |crs: &Option<String>, edges: Option<&str>| {
        let crs = crs.as_deref().unwrap_or(DEFAULT_CRS);
        let mut metadata = json!({"crs": crs.parse().ok().filter(Value::is_object).unwrap_or(json!(crs))});
        edges.inspect(|edges| metadata["edges"] = json!(edges));
        (GEOMETRY, metadata.to_string())
    };
    let extension = match logical {
        Some(LogicalType::Variant(_)) => Some((VARIANT, String::new())),
        Some(LogicalType::Geometry(own)) => Some(geometry(&own.crs, None)),
        Some(LogicalType::Geography(own)) => {
            name_of(&EDGES, &own.algorithm.unwrap_or_default()).map(|edges| geometry(&own.crs, Some(edges)))
        }
        Some(other) => name_of(&SIMPLE, other).map(|name| (name, String::new())),
        None => None,
    };
    let other = match logical {
        Some(LogicalType::Time(time)) if time.is_adjusted_to_u_t_c => Some(("adjusted_to_utc", "")),
        Some(LogicalType::_Unknown { .. } | LogicalType::Geography(_)) if extension.is_none() => {
            Some((OTHER_KEY, UNKNOWN))
        }
        Some(other) => name_of(&OTHERS, other).map(|name| (OTHER_KEY, name)),
        None => (field.extension_type_name() == Some(GEOMETRY)).then_some((OTHER_KEY, NONE)),
    };
    field.metadata_mut().extend(other);
    if let Some((name, metadata)) = extension {
        set_extension(&mut field, name, metadata);
    }
    field
}

pub(crate) fn set_extension(field: &mut Field, name: &str, metadata: String) {
    field.metadata_mut().insert("ARROW:extension:name", name);
    field.metadata_mut().insert("ARROW:extension:metadata", metadata);
}

pub(crate) fn extension_metadata(field: &Field) -> Value {
    field.extension_type_metadata().and_then(|text| text.parse().ok()).unwrap_or_default()
}

/// The coordinate reference system of a geometry, as Parquet spells it.
pub(crate) fn crs(field: &Field) -> Option<String> {
    (field.extension_type_name() == Some(GEOMETRY)).then(|| match &extension_metadata(field)["crs"] {
        Value::Null => UNKNOWN_CRS.into(),
        Value::String(name) => name.clone(),
        document => document.to_string(),
    })
}

/// The logical type that the metadata of `field` stands for.
pub(crate) fn logical_type(field: &Field) -> Option<LogicalType> {
    if let Some(name) = field.metadata().get(OTHER_KEY) {
        return named(&OTHERS, name);
    }
    match field.extension_type_name()? {
        VARIANT => Some(LogicalType::variant(Some(1))),
        GEOMETRY => {
            let crs = crs(field).filter(|crs| crs != DEFAULT_CRS);
            Some(match extension_metadata(field)["edges"].as_str().and_then(|edges| named(&EDGES, edges)) {
                Some(edges) => LogicalType::geography(crs, Some(edges)),
                None => LogicalType::geometry(crs),
            })
        }
        name => named(&SIMPLE, name),
    }
}

/// The fields directly inside a nested type.
pub(crate) fn inner_fields(data_type: &DataType) -> &[FieldRef] {
    use DataType::*;
    match data_type {
        Struct(fields) => fields,
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => std::slice::from_ref(item),
        FixedSizeList(item, _) | Map(item, _) => std::slice::from_ref(item),
        _ => &[],
    }
}

/// Those of `field` and the fields nested in it that have an extension type.
pub(crate) fn extensions(field: &Field) -> Vec<&Field> {
    let inner = inner_fields(field.data_type()).iter().flat_map(|inner| extensions(inner));
    field.extension_type_name().map(|_| field).into_iter().chain(inner).collect()
}

pub(crate) fn has_unknown_type(field: &Field) -> bool {
    field.metadata().get(OTHER_KEY).is_some_and(|name| name == UNKNOWN)
        || inner_fields(field.data_type()).iter().any(|inner| has_unknown_type(inner))
}

pub(crate) fn is_uuid(field: &Field) -> bool {
    logical_type(field) == Some(LogicalType::Uuid) && *field.data_type() == DataType::FixedSizeBinary(16)
}

/// The name of a logical type that is no extension type, and whose values are more than their bytes.
pub(crate) fn unreadable_type(field: &Field) -> Option<&str> {
    field.metadata().get(OTHER_KEY).map(String::as_str).filter(|name| *name != "ENUM")
}

/// `own` with `change` applied to each field that is directly inside it.
pub(crate) fn with_inner(own: &DataType, change: impl Fn(&Field) -> Field) -> DataType {
    use DataType::*;
    let inner = |field: &FieldRef| Arc::new(change(field));
    match own {
        List(item) => List(inner(item)),
        LargeList(item) => LargeList(inner(item)),
        ListView(item) => ListView(inner(item)),
        LargeListView(item) => LargeListView(inner(item)),
        FixedSizeList(item, size) => FixedSizeList(inner(item), *size),
        Map(entries, is_sorted) => Map(inner(entries), *is_sorted),
        Struct(fields) => Struct(fields.iter().map(inner).collect()),
        _ => own.clone(),
    }
}
