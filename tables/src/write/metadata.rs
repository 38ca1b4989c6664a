//! What a table's file says about its columns beside their types, carried over to the result's columns.
//!
//! GeoParquet and pandas each keep one JSON document for a file, with an entry for each column. The result
//! gets documents of its own, with the entries of the selected columns under their new names. What cannot
//! be carried over gets a note.

use std::collections::BTreeMap;

use arrow_schema::Field;
use ljcoord_kernels::{PerSide, Side};
use serde_json::{Map, Value, json};

use super::columns::Input;
use super::csv::has_spelling;
use super::format::Layout;
use crate::Heading;
use crate::annotation::{crs, extensions, has_unknown_type};

const GEO: &str = "geo";
const PANDAS: &str = "pandas";
const SPARK: &str = "org.apache.spark.sql.parquet.row.metadata";

/// A column of the result that has the cells of an input in their own type.
pub(super) struct Carried<'a> {
    pub name: &'a str,
    pub input: &'a Input,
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
    pub fn of_result(&self, columns: &[Carried]) -> BTreeMap<String, String> {
        let documents = [(GEO, self.geo_of(columns)), (PANDAS, self.pandas_of(columns))];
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
    fn pandas_of(&self, columns: &[Carried]) -> Option<Value> {
        let named = |Carried { name, input }: &Carried| {
            let mut entry = self.pandas_entry(input).filter(|entry| !is_categorical(entry))?.clone();
            entry["name"] = json!(name);
            entry["field_name"] = json!(name);
            Some(entry)
        };
        let entries: Vec<_> = columns.iter().filter_map(named).collect();
        let version = self.pandas.iter().find_map(|document| document["pandas_version"].as_str());
        (!entries.is_empty()).then(|| {
            json!({"index_columns": [], "column_indexes": [], "columns": entries, "pandas_version": version})
        })
    }

    /// A note on what `layout` loses of a column, if it loses anything.
    pub fn loss(&self, input: &Input, layout: Layout) -> Option<String> {
        let column = &input.description;
        if layout.is_text() {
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
