//! The result's columns with their types, and how the cells of each are made.

use std::sync::Arc;

use anyhow::Result;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use ljcoord_kernels::{PerSide, Side};

use super::content::{Content, Input};
use super::format::Layout;
use super::metadata::Documents;
use super::pandas::amend_entries;
use super::selection::{Origin, Selected, Selection};
use super::{coalesce, indicator, losses};
use crate::Heading;

pub(super) struct Columns {
    /// The names and types that are written.
    pub schema: SchemaRef,
    /// An entry for each field of `schema`.
    pub contents: Vec<Content>,
    pub notes: Vec<String>,
}

impl Columns {
    pub fn new(headings: PerSide<&Heading>, selection: &Selection, layout: Layout) -> Result<Self> {
        let input = |side: Side, column: usize| {
            let heading = headings[side];
            let own = &heading.columns[column];
            let has_spelled_nulls = own.untyped && !layout.is_text();
            Input {
                side,
                column,
                field: own.field.clone(),
                is_untyped: own.untyped,
                inferred: selection.surveys[side].data_type(column).filter(|_| !layout.is_text()),
                nulls: if has_spelled_nulls { heading.nulls.clone() } else { Vec::new() },
                description: heading.describe(column),
            }
        };
        let mut fields = Vec::new();
        let mut contents = Vec::new();
        let mut notes = Vec::new();
        for Selected { name, origin } in &selection.columns {
            let (mut field, content) = match *origin {
                Origin::RowNumber(side) => {
                    (Field::new(name, DataType::Int64, false), Content::RowNumber(side))
                }
                Origin::Indicator(kind) => (indicator::field(name, layout), Content::Indicator(kind)),
                Origin::Cells(side, column) => {
                    let input = input(side, column);
                    (input.typed_field(), Content::Cells(Box::new(input)))
                }
                Origin::InFrame(side, column) => {
                    let frame = headings[side].frame.clone().expect("the selection has seen the frame");
                    (
                        frame.gathered_field(column)?,
                        Content::InFrame { input: Box::new(input(side, column)), frame },
                    )
                }
                Origin::Text { side, column, cells } => {
                    let input = input(side, column);
                    (input.field.clone(), Content::Text { input: Box::new(input), cells })
                }
                Origin::InText(side) => (Field::new(name, DataType::Utf8, true), Content::InText(side)),
                Origin::Coalesced(keys) => {
                    let mut inputs = PerSide::from_fn(|side| input(side, keys[side]));
                    let settled = selection.settled_keys.get(&keys.r).map(|key| &key.field);
                    (
                        coalesce::common_field(&mut inputs, settled, layout, &mut notes)?,
                        Content::Coalesced(Box::new(inputs)),
                    )
                }
            };
            // Parquet field ids must be unique in a file, and those of the two tables could clash.
            field.metadata_mut().remove(parquet::arrow::PARQUET_FIELD_ID_META_KEY);
            field.set_nullable(
                field.is_nullable() || content.side().is_some_and(|side| selection.optional[side]),
            );
            let data_type = layout.type_for(field.data_type());
            fields.push(field.with_name(name).with_data_type(data_type));
            contents.push(content);
        }

        let documents = Documents::new(headings);
        let is_lone = matches!(&fields[..], [only] if only.is_nullable());
        for (field, content) in fields.iter().zip(&contents) {
            for input in content.inputs() {
                notes.extend(documents.loss(input, layout).or_else(|| losses::of_order(input)));
                notes.extend(losses::notes(input, field, layout, is_lone));
            }
        }
        let mut metadata = documents.of_result(&fields, &contents);
        if layout == Layout::Parquet {
            let gains_nulls =
                contents.iter().map(|own| own.side().is_none_or(|side| selection.optional[side]));
            amend_entries(&mut metadata, &fields, gains_nulls);
        }
        Ok(Self { schema: Arc::new(Schema::new(fields).with_metadata(metadata)), contents, notes })
    }
}
