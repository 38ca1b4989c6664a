//! Picks the type of a coalesced key by its values, where the two columns' types leave that open.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, StructArray, new_null_array};
use arrow_schema::{DataType, Field, FieldRef};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};
use rayon::prelude::*;

use super::candidates;
use crate::arrays::is_text;
use crate::infinite::converted;
use crate::keys::{are_same_numbers, widened_floats};
use crate::meaning::{Meaning, WIDE_INTEGERS, stored_integers};
use crate::write::Selection;
use crate::write::selection::Origin;
use crate::{ColumnHeading, Opened, Typing};

impl Selection {
    /// Gives each coalesced key that has several possible types the first that holds all its values. This reads
    /// such key columns once more, since a file's schema is written before its rows.
    pub fn settle_keys(&mut self, tables: PerSide<&Opened>) -> Result<()> {
        for selected in &self.columns {
            let Origin::Coalesced(columns) = selected.origin else { continue };
            let keys = Keys { tables, columns, has_rows_of_r_alone: self.optional.s };
            if let Some(field) = keys.settle()? {
                self.settled_keys.insert(columns.r, ColumnHeading { field, untyped: false });
            }
        }
        Ok(())
    }

    /// Makes text of each coalesced key that one table has in hexadecimal, whose digits are not the key's bytes.
    pub fn settle_hex_keys(&mut self, typing: &Typing) {
        let text = ColumnHeading { field: Field::new("", DataType::LargeUtf8, true), untyped: false };
        self.settled_keys.extend(typing.hex_columns().map(|column| (column, text.clone())));
    }
}

/// A key column of each table.
struct Keys<'a> {
    tables: PerSide<&'a Opened>,
    columns: PerSide<usize>,
    has_rows_of_r_alone: bool,
}

impl Keys<'_> {
    fn field(&self, side: Side) -> &Field {
        &self.tables[side].heading().columns[self.columns[side]].field
    }

    /// `None` if the types alone decide.
    fn settle(&self) -> Result<Option<Field>> {
        let candidates = candidates(self.field(Side::R), self.field(Side::S));
        if candidates.len() < 2 {
            return Ok(None);
        }
        // In a right join, each key of R that is written is also one of S. Conversions among integers and floats
        // keep such a key, whereas those of decimals and digits have to be checked.
        let is_in_s = !self.has_rows_of_r_alone
            && !self.has_digits()
            && Side::BOTH.into_iter().all(|side| converts_back(self.field(side).data_type()));
        for candidate in candidates {
            if self.fits(Side::S, &candidate)? && (is_in_s || self.fits(Side::R, &candidate)?) {
                return Ok(Some(candidate));
            }
        }
        let PerSide { r, s } = PerSide::from_fn(|side| {
            format!(
                "{} ({})",
                self.tables[side].heading().describe(self.columns[side]),
                self.field(side).data_type()
            )
        });
        let refusal =
            format!("no type holds all keys of both {r} and {s} exactly; leave out --coalesce, or write CSV");
        if self.field(Side::R).data_type().is_temporal() {
            bail!(refusal)
        } else {
            bail!(Error::usage(refusal))
        }
    }

    fn has_digits(&self) -> bool {
        let has = |side: Side| {
            self.tables[side].heading().floats_are_digits() && self.field(side).data_type().is_floating()
        };
        Side::BOTH.into_iter().any(has)
    }

    /// Whether `wanted` holds all keys of one table.
    fn fits(&self, side: Side, wanted: &Field) -> Result<bool> {
        let own = self.field(side);
        if super::have_one_type(own, wanted) {
            return Ok(true);
        }
        let table = self.tables[side];
        let column = self.columns[side];
        let unit_fits = |unit| {
            let mut fits = true;
            table.decode(unit, &[column], &mut |chunk| {
                let cells = chunk.columns[column].as_ref().expect("the column was decoded");
                fits = fits
                    && recast(cells, own, wanted)
                        .is_ok_and(|recast| are_same((cells, own), (&recast, wanted), self.has_digits()));
                Ok(())
            })?;
            anyhow::Ok(fits)
        };
        let units = table.units(Vec::new())?;
        // Two frames are opened outside any pool, and a library must not start rayon's global one.
        match table.heading().frame {
            Some(_) => units.iter().try_fold(true, |fits, unit| Ok(fits && unit_fits(unit)?)),
            None => units.par_iter().map(unit_fits).try_reduce(|| true, |a, b| Ok(a && b)),
        }
    }
}

/// Whether a value that survives the way to another such type and back has not changed on the way. That is not
/// so for decimals: the float nearest to a tenth becomes 0.10, and then itself again.
fn converts_back(data_type: &DataType) -> bool {
    data_type.is_integer() || data_type.is_floating() || data_type.is_temporal()
}

/// Whether two columns have the same values. With `as_printed`, floats count as their digits.
fn are_same((a, a_field): (&ArrayRef, &Field), (b, b_field): (&ArrayRef, &Field), as_printed: bool) -> bool {
    let a = Meaning::of(a_field).values(a.clone());
    let b = Meaning::of(b_field).values(b.clone());
    if let (Some(a), Some(b)) = (a.as_struct_opt(), b.as_struct_opt()) {
        return a.fields().iter().zip(a.columns()).all(|(field, cells)| {
            let (at, other) = b.fields().find(field.name()).expect("a struct is recast by its names");
            are_same((cells, field), (b.column(at), other), as_printed)
        });
    }
    let types = [a.data_type(), b.data_type()];
    if types.iter().all(|own| own.is_numeric()) && (as_printed || !types.into_iter().all(converts_back)) {
        return are_same_numbers([&a, &b], as_printed);
    }
    if a.data_type().is_floating() {
        // The two zeros are one key, and so are all NaNs, though their bits differ.
        let [a, b] = [&a, &b].map(widened_floats);
        let is_same = |(a, b): (f64, f64)| a == b || a.is_nan() && b.is_nan();
        return a.iter().flatten().zip(b.iter().flatten()).all(is_same);
    }
    a.data_type().is_null() || converted(&b, a.data_type()).is_ok_and(|back| back.to_data() == a.to_data())
}

/// Whether a plain cast would not do to bring keys from one of these types to the other.
pub(in crate::write) fn needs_recast(own: &Field, wanted: &Field) -> bool {
    let is_special = |field: &Field| {
        field.data_type().is_nested() || matches!(Meaning::of(field), Meaning::Integer { .. })
    };
    (is_special(own) || is_special(wanted)) && ![own, wanted].iter().any(|field| is_text(field.data_type()))
}

/// The `cells` of the column `own` as the column `wanted` stores them. The fields of structs go by name.
pub(in crate::write) fn recast(cells: &ArrayRef, own: &Field, wanted: &Field) -> Result<ArrayRef> {
    if super::have_one_type(own, wanted) {
        return Ok(cells.clone());
    } else if own.data_type().is_null() {
        return Ok(new_null_array(wanted.data_type(), cells.len()));
    }
    let values = Meaning::of(own).values(cells.clone());
    match (Meaning::of(wanted), wanted.data_type(), values.as_struct_opt()) {
        (Meaning::Integer { is_signed }, ..) => {
            stored_integers(&converted(&values, WIDE_INTEGERS)?, is_signed)
        }
        (_, DataType::Struct(fields), Some(structs)) => {
            let inner = |field: &FieldRef| {
                let (at, own) = structs.fields().find(field.name()).context("a field is missing")?;
                recast(structs.column(at), own, field)
            };
            let arrays = fields.iter().map(inner).collect::<Result<_>>()?;
            let nulls = structs.nulls().cloned();
            Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls, structs.len())?))
        }
        (_, plain, _) => converted(&values, plain),
    }
}
