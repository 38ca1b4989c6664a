//! Makes one table of parts whose columns differ harmlessly.
//!
//! ```text
//!            id      price     note
//! a.parquet  Int32   Float32   only NULLs
//! b.parquet  Int64             Utf8
//! the table  Int64   Float32   Utf8         price is NULL in the rows of b.parquet
//! ```
//!
//! Columns are matched by name, and keep the order in which they first appear. Types that cannot be
//! reconciled make an [`Obstacle`] of the column, so the table still serves a join that does not need it.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, ensure};
use arrow_schema::{DataType, Field};

use super::part::{Content, Obstacle, Part, PartColumn, Supply};
use super::widening;
use crate::names::quoted;

/// A column of the table.
pub(super) struct Column {
    pub merged: PartColumn,
    /// The part that gave the column its type.
    typed_by: usize,
}

#[derive(Default)]
pub(super) struct Union {
    pub parts: Vec<Part>,
    pub columns: Vec<Column>,
    pub metadata: BTreeMap<String, String>,
    pub rows: u64,
    /// The columns by their names in lower case. Several may share one.
    by_name: HashMap<String, Vec<usize>>,
    vacancies: Vec<Vacancy>,
}

/// A column of the table that a part stores without any value, and so with an arbitrary type.
struct Vacancy {
    part: usize,
    column: usize,
    data_type: DataType,
}

impl Union {
    pub fn add(&mut self, name: String, content: Content) -> Result<()> {
        let places = self.places(&content.columns);
        if let Some(first) = self.parts.first().filter(|_| !self.columns.is_empty()) {
            let is_stored = |column: &PartColumn| matches!(column.supply, Supply::Stored(_));
            ensure!(
                content.columns.is_empty()
                    || content
                        .columns
                        .iter()
                        .zip(&places)
                        .any(|(column, place)| is_stored(column) && place.is_some()),
                "{} and {name} have no column name in common; give the parts of one table, each with its header",
                first.name
            );
        }
        let mut supplies = vec![Supply::Missing; self.columns.len()];
        for (mut column, place) in content.columns.into_iter().zip(places) {
            column.is_vacant |= content.rows == 0;
            if let Some(obstacle) = &mut column.obstacle {
                obstacle.cause = format!("cannot read {name}: {}", obstacle.cause);
            }
            if column.is_vacant {
                let data_type = column.field.data_type().clone();
                self.vacancies.push(Vacancy {
                    part: self.parts.len(),
                    column: place.unwrap_or(self.columns.len()),
                    data_type,
                });
            }
            let supply = column.supply.clone();
            match place {
                Some(place) => {
                    supplies[place] = supply;
                    self.merge(place, column, &name);
                }
                None => {
                    supplies.push(supply);
                    let namesakes = self.by_name.entry(column.field.name().to_lowercase()).or_default();
                    namesakes.push(self.columns.len());
                    self.columns.push(Column { merged: column, typed_by: self.parts.len() });
                }
            }
        }
        for (key, value) in content.metadata {
            self.metadata.entry(key).or_insert(value);
        }
        self.rows = self.rows.saturating_add(content.rows);
        self.parts.push(Part { name, format: content.format, spans: content.spans, supplies });
        Ok(())
    }

    /// Gives every part a supply for each column, also for those that only later parts have.
    pub fn complete(&mut self) {
        for Vacancy { part, column, data_type } in self.vacancies.drain(..) {
            if data_type != *self.columns[column].merged.field.data_type() {
                self.parts[part].supplies[column] = Supply::Null;
            }
        }
        for part in &mut self.parts {
            part.supplies.resize(self.columns.len(), Supply::Missing);
            let lacking =
                self.columns.iter_mut().zip(&part.supplies).filter(|(_, own)| **own == Supply::Missing);
            lacking.for_each(|(column, _)| column.merged.field.set_nullable(true));
        }
    }

    /// The table's column for each of a part's. Equal names pair up in their order, and then those that
    /// differ only in case.
    fn places(&self, columns: &[PartColumn]) -> Vec<Option<usize>> {
        let mut places = vec![None; columns.len()];
        let mut is_taken = vec![false; self.columns.len()];
        for exactly in [true, false] {
            for (column, place) in columns.iter().zip(&mut places).filter(|(_, place)| place.is_none()) {
                let name = column.field.name();
                let fits =
                    |&at: &usize| !is_taken[at] && (!exactly || self.columns[at].merged.field.name() == name);
                *place =
                    self.by_name.get(&name.to_lowercase()).and_then(|all| all.iter().copied().find(fits));
                if let Some(at) = *place {
                    is_taken[at] = true;
                }
            }
        }
        places
    }

    /// Widens the table's column `place` to hold `own` of the part that is being added.
    fn merge(&mut self, place: usize, own: PartColumn, part_name: &str) {
        let Column { merged, typed_by } = &mut self.columns[place];
        let nullable = merged.field.is_nullable() || own.field.is_nullable();
        merged.bytes = merged.bytes.saturating_add(own.bytes);
        if own.is_vacant {
            merged.field.set_nullable(nullable);
            return;
        }
        merged.obstacle = merged.obstacle.take().or(own.obstacle);
        // The name of a partition folder has no type of its own, and takes that of a stored column.
        let field = match (merged.untyped, own.untyped) {
            _ if merged.is_vacant => Some(own.field.clone()),
            (true, false) => Some(own.field.clone()),
            (false, true) => Some(merged.field.clone()),
            _ => widening::common_field(&merged.field, &own.field),
        };
        let Some(field) = field else {
            merged.obstacle.get_or_insert(Obstacle {
                cause: format!(
                    "column {} is {} in {} but {} in {part_name}",
                    quoted(merged.field.name()),
                    type_name(&merged.field),
                    self.parts[*typed_by].name,
                    type_name(&own.field)
                ),
                remedy: "give it one type in all parts".into(),
            });
            return;
        };
        if merged.is_vacant || field.data_type() != merged.field.data_type() {
            *typed_by = self.parts.len();
        }
        merged.untyped = own.untyped && (merged.untyped || merged.is_vacant);
        merged.is_vacant = false;
        merged.field = field.with_name(merged.field.name()).with_nullable(nullable);
    }
}

fn type_name(field: &Field) -> String {
    match (field.extension_type_name(), field.extension_type_metadata()) {
        (None, _) => field.data_type().to_string(),
        (Some(name), None | Some("")) => name.into(),
        (Some(name), Some(details)) => format!("{name} {}", quoted(details)),
    }
}
