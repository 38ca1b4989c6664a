//! What a table's file says about its columns beside their types, carried over to the result's columns.
//!
//! GeoParquet and pandas each keep one JSON document for a file, with an entry for each column. The result
//! gets documents of its own, with the entries of the selected columns under their new names. What cannot
//! be carried over gets a note.

use std::collections::BTreeMap;

use arrow_schema::{DataType, Field};
use ljcoord_kernels::{PerSide, Side};
use serde_json::{Map, Value, json};

use super::content::{Content, Input};
use super::format::Layout;
use crate::Heading;
use crate::annotation::{crs, extensions, has_unknown_type};
use crate::spelling::has_spelling;

const GEO: &str = "geo";
const PANDAS: &str = "pandas";
const SPARK: &str = "org.apache.spark.sql.parquet.row.metadata";

/// A column of the result that has the cells of an input in their own type.
struct Carried<'a> {
    name: &'a str,
    input: &'a Input,
}

impl<'a> Carried<'a> {
    fn of((field, content): (&'a Field, &'a Content)) -> Option<Self> {
        let input = match content {
            Content::InFrame { input, .. } => input,
            _ => content.inputs().into_iter().find(|input| keeps_type(input, field))?,
        };
        Some(Self { name: field.name(), input })
    }
}

fn keeps_type(input: &Input, field: &Field) -> bool {
    input.field.data_type() == field.data_type()
        && input.field.extension_type_name() == field.extension_type_name()
}

/// The documents of both tables. One that is missing or no JSON is `Value::Null`, which has no entries.
pub(super) struct Documents<'a> {
    headings: PerSide<&'a Heading>,
    geo: PerSide<Value>,
    pandas: PerSide<Value>,
    spark: PerSide<Value>,
}

/// The object in the list `entries` whose `key` is the name of `field`.
fn entry<'a>(entries: &'a Value, key: &str, field: &Field) -> Option<&'a Value> {
    entries.as_array()?.iter().find(|entry| entry[key] == **field.name())
}

impl<'a> Documents<'a> {
    pub fn new(headings: PerSide<&'a Heading>) -> Self {
        let parsed = |key: &str| {
            headings.map(|heading| {
                heading.metadata.get(key).and_then(|text| text.parse().ok()).unwrap_or_default()
            })
        };
        Self { headings, geo: parsed(GEO), pandas: parsed(PANDAS), spark: parsed(SPARK) }
    }

    fn geo_entry(&self, input: &Input) -> Option<&Map<String, Value>> {
        self.geo[input.side]["columns"][input.field.name()].as_object()
    }

    fn pandas_entry(&self, input: &Input) -> Option<&Value> {
        let entries = &self.pandas[input.side]["columns"];
        entry(entries, "field_name", &input.field).or_else(|| entry(entries, "name", &input.field))
    }

    /// The keys and values for the result's file.
    pub fn of_result(&self, fields: &[Field], contents: &[Content]) -> BTreeMap<String, String> {
        let columns: Vec<_> = fields.iter().zip(contents).filter_map(Carried::of).collect();
        let documents = [(GEO, self.geo_of(&columns)), (PANDAS, self.pandas_of(fields, contents))];
        let documents = documents.into_iter().filter_map(|(key, own)| Some((key.into(), own?.to_string())));
        // A geometry may give its CRS as the key under which the file has it.
        let referred = |Carried { input, .. }: &Carried| {
            let key = crs(&input.field)?.strip_prefix("projjson:")?.to_owned();
            let value = self.headings[input.side].metadata.get(&key)?.clone();
            Some((key, value))
        };
        documents.chain(columns.iter().filter_map(referred)).collect()
    }

    fn geo_of(&self, columns: &[Carried]) -> Option<Value> {
        let geometries: Vec<_> =
            columns.iter().filter_map(|own| Some((own, self.geo_entry(own.input)?))).collect();
        let is_primary =
            |own: &&Carried| self.geo[own.input.side]["primary_column"] == **own.input.field.name();
        let primary =
            geometries.iter().map(|(own, _)| *own).find(is_primary).unwrap_or(geometries.first()?.0);
        let version =
            geometries.iter().filter_map(|(own, _)| self.geo[own.input.side]["version"].as_str()).max();
        let mut entries = Map::new();
        for (Carried { name, input }, entry) in geometries {
            let mut entry = entry.clone();
            // The box is that of the table's rows, and not of the result's.
            entry.remove("bbox");
            if let Some(covering) = entry.remove("covering").and_then(|own| renamed(own, input.side, columns))
            {
                entry.insert("covering".into(), covering);
            }
            entries.insert(name.to_string(), entry.into());
        }
        Some(
            json!({"version": version.unwrap_or("1.0.0"), "primary_column": primary.name, "columns": entries}),
        )
    }

    /// An index of a table is an ordinary column of the result.
    fn pandas_of(&self, fields: &[Field], contents: &[Content]) -> Option<Value> {
        let named = |(field, content): (&Field, &Content)| {
            let mut entry = match content {
                Content::Coalesced(keys) if has_masked_type(field) => {
                    self.pandas_entry_of_key(field, keys)?
                }
                _ => self.pandas_entry(Carried::of((field, content))?.input)?.clone(),
            };
            entry["name"] = json!(field.name());
            entry["field_name"] = json!(field.name());
            Some(entry).filter(|entry| !is_categorical(entry))
        };
        let entries: Vec<_> = fields.iter().zip(contents).filter_map(named).collect();
        let version = self.pandas.iter().find_map(|document| document["pandas_version"].as_str());
        (!entries.is_empty()).then(|| {
            json!({"index_columns": [], "column_indexes": [], "columns": entries, "pandas_version": version})
        })
    }

    /// The entry for a coalesced key of integers or Booleans. NumPy's types for those have no NULL, so pandas
    /// would make floats of integers, and round them, as soon as either table brings one.
    fn pandas_entry_of_key(&self, field: &Field, keys: &PerSide<Input>) -> Option<Value> {
        let entries = keys.as_ref().map(|key| self.pandas_entry(key));
        let type_of = |side: Side| entries[side].and_then(|entry| entry["numpy_type"].as_str());
        let is_in_numpy = |side: Side| {
            entries[side].is_some_and(|entry| entry["numpy_type"] == entry["pandas_type"])
                && has_masked_type(&keys[side].field)
        };
        let arrow_backed = Side::BOTH.into_iter().find(|&side| {
            keeps_type(&keys[side], field) && type_of(side).is_some_and(|name| name.ends_with("[pyarrow]"))
        });
        if let Some(side) = arrow_backed {
            return entries[side].cloned();
        }
        let [in_numpy, masked] = match field.data_type() {
            DataType::Boolean => ["bool".into(), "boolean".into()],
            integers => [integers.to_string().to_lowercase(), integers.to_string()],
        };
        let numpy_type = if Side::BOTH.into_iter().all(is_in_numpy) { &in_numpy } else { &masked };
        let entry = json!({"pandas_type": in_numpy, "numpy_type": numpy_type, "metadata": null});
        entries.iter().any(Option::is_some).then_some(entry)
    }

    /// A note on what `layout` loses of a column, if it loses anything.
    pub fn loss(&self, input: &Input, layout: Layout) -> Option<String> {
        let column = &input.description;
        if !layout.keeps_types() {
            let unspelled = extensions(&input.field).into_iter().find(|field| !has_spelling(field));
            let geometry = self.geo_entry(input).map(|_| "geometry");
            let kind = unspelled.and_then(Field::extension_type_name).or(geometry)?;
            return Some(format!(
                "{column}, has the type {kind}, of which text has only the stored values; .parquet keeps the type"
            ));
        }
        let in_spark = entry(&self.spark[input.side]["fields"], "name", &input.field);
        let lost = if has_unknown_type(&input.field) {
            "its Parquet logical type, which is not known"
        } else if self.pandas_entry(input).is_some_and(is_categorical) {
            "its pandas categories and their order"
        } else if in_spark.is_some_and(|entry| entry["type"]["type"] == "udt") {
            "its user-defined Spark type"
        } else if in_spark?["metadata"].as_object().is_some_and(|metadata| !metadata.is_empty()) {
            "its Spark metadata"
        } else {
            return None;
        };
        Some(format!("{column}, keeps its values but loses {lost}"))
    }
}

/// Whether pandas has two types for a column, of which only the masked one can hold NULL.
fn has_masked_type(field: &Field) -> bool {
    (field.data_type().is_integer() || *field.data_type() == DataType::Boolean)
        && field.extension_type_name().is_none()
}

fn is_categorical(pandas_entry: &Value) -> bool {
    pandas_entry["pandas_type"] == "categorical"
}

/// A geometry's `covering`, whose paths start with the name of a column, if the result has that column.
fn renamed(mut covering: Value, side: Side, columns: &[Carried]) -> Option<Value> {
    for path in covering.get_mut("bbox")?.as_object_mut()?.values_mut() {
        let root = path.get_mut(0)?;
        let column =
            columns.iter().find(|own| own.input.side == side && *root == **own.input.field.name())?;
        *root = json!(column.name);
    }
    Some(covering)
}
