//! The columns of a result, and their names.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};
use serde::{Deserialize, Serialize};

use super::TypeSurvey;
use crate::{Heading, Kind, Opened, names};

/// Where the cells of a column of the result come from.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Origin {
    RowNumber(Side),
    /// A column of that side's table.
    Cells(Side, usize),
    /// A column that is gathered straight from that side's frame, and so is never decoded.
    InFrame(Side, usize),
    /// A key column of R, and the one of S that stands in for it in rows without R.
    Coalesced(PerSide<usize>),
    /// The column that holds the [prerendered](super::Prerendering) text of so many cells, from this one on.
    Text {
        side: Side,
        column: usize,
        cells: usize,
    },
    /// A later cell of such a text.
    InText(Side),
}

impl Origin {
    /// The column of the table `side` that has to be decoded for the cells, if any.
    pub fn column_of(self, side: Side) -> Option<usize> {
        match self {
            Self::Cells(own, column) | Self::Text { side: own, column, .. } => {
                (own == side).then_some(column)
            }
            Self::Coalesced(keys) => Some(keys[side]),
            Self::RowNumber(_) | Self::InText(_) | Self::InFrame(..) => None,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Selected {
    pub name: String,
    pub origin: Origin,
}

/// The columns that are written, in their order.
#[derive(Clone, Serialize, Deserialize)]
pub struct Selection {
    pub(super) columns: Vec<Selected>,
    /// Whether a row of the result can lack each side, whose cells are then NULL.
    pub(super) optional: PerSide<bool>,
    /// What gives untyped columns their types. Empty if they stay text.
    pub(super) surveys: PerSide<TypeSurvey>,
}

/// A column of one of the tables, under the name that it has in the result.
struct Candidate {
    name: String,
    side: Side,
    column: usize,
}

impl Selection {
    fn new(columns: Vec<Selected>, kind: Kind) -> Self {
        let optional = PerSide::from_fn(|side| kind.has_single(side.other()));
        Self { columns, optional, surveys: PerSide::default() }
    }

    /// The sides that have columns in the result. Semi and anti joins return only R's.
    fn sides(kind: Kind) -> impl Iterator<Item = Side> {
        Side::BOTH.into_iter().filter(move |&side| side == Side::R || kind.has_pairs())
    }

    /// Selects the row numbers in place of any cells.
    pub fn row_numbers(kind: Kind) -> Self {
        let names = PerSide { r: "r_row", s: "s_row" };
        let column = |side| Selected { name: names[side].into(), origin: Origin::RowNumber(side) };
        Self::new(Self::sides(kind).map(column).collect(), kind)
    }

    /// Selects the columns `wanted`, or all if that is empty. They are given by their names in the result,
    /// or as `r.NAME` and `s.NAME`.
    ///
    /// With `coalesced`, which has the key columns of both tables, R's keys stand for both. S's own are then
    /// written only if they are wanted as `s.NAME`.
    pub fn cells(
        tables: PerSide<&Opened>,
        wanted: &[String],
        kind: Kind,
        coalesced: Option<PerSide<&[usize]>>,
    ) -> Result<Self> {
        let known = tables.map(Opened::names);
        let keys = coalesced.unwrap_or(PerSide::both(&[]));
        let partner = |column: usize| Some(*keys.s.get(keys.r.iter().position(|&key| key == column)?)?);
        let merged: Vec<_> = keys.r.iter().filter_map(|&key| partner(key)).collect();
        let is_merged = |own: &Candidate| own.side == Side::S && merged.contains(&own.column);

        let mut all: Vec<_> = Self::sides(kind).flat_map(|side| candidates(side, &known[side])).collect();
        all.sort_by_key(is_merged);
        name_distinctly(&mut all);
        let shown = &all[..all.partition_point(|own| !is_merged(own))];
        let chosen = if wanted.is_empty() {
            shown.iter().collect()
        } else {
            let find = |wanted: &str| find(wanted, shown, &all, &known);
            let wanted = names::rejoined(wanted, |wanted| find(wanted).is_ok());
            wanted.iter().map(|wanted| find(wanted)).collect::<Result<Vec<_>>>()?
        };

        let mut seen = HashSet::new();
        let select = |&Candidate { ref name, side, column }: &Candidate| {
            ensure!(
                seen.insert((side as usize, column)),
                Error::usage(format!("--select has {} twice; name it once", names::quoted(name)))
            );
            let origin = match partner(column).filter(|_| side == Side::R && kind.has_single(Side::S)) {
                Some(partner) => Origin::Coalesced(PerSide { r: column, s: partner }),
                None => Origin::Cells(side, column),
            };
            Ok(Selected { name: name.clone(), origin })
        };
        Ok(Self::new(chosen.into_iter().map(select).collect::<Result<_>>()?, kind))
    }

    /// The same selection for tables that have their rows' numbers in these columns.
    pub fn with_row_numbers_from(mut self, columns: PerSide<usize>) -> Self {
        for selected in &mut self.columns {
            if let Origin::RowNumber(side) = selected.origin {
                selected.origin = Origin::Cells(side, columns[side]);
            }
        }
        self
    }

    /// The same selection for a result that stays in memory, where the columns of frames keep their types.
    pub fn gathered_from_frames(mut self, headings: PerSide<&Heading>) -> Self {
        for selected in &mut self.columns {
            if let Origin::Cells(side, column) = selected.origin
                && headings[side].frame.as_ref().is_some_and(|frame| column < frame.schema().fields().len())
            {
                selected.origin = Origin::InFrame(side, column);
            }
        }
        self
    }

    /// The columns of one side's frame that are gathered without being decoded.
    pub fn frame_columns_of(&self, side: Side) -> impl Iterator<Item = usize> {
        self.columns.iter().filter_map(move |selected| match selected.origin {
            Origin::InFrame(own, column) if own == side => Some(column),
            _ => None,
        })
    }

    /// Writes untyped columns in the types that their cells allow. Each survey has to cover all rows of its
    /// table.
    pub fn infer_types(&mut self, surveys: PerSide<TypeSurvey>) {
        self.surveys = surveys;
    }

    /// The columns of one side's table that have to be read, each once.
    pub fn columns_of(&self, side: Side) -> Vec<usize> {
        let read = self.columns.iter().filter_map(|selected| selected.origin.column_of(side));
        read.collect::<BTreeSet<_>>().into_iter().collect()
    }
}

fn candidates(side: Side, names: &[&str]) -> Vec<Candidate> {
    names.iter().enumerate().map(|(column, &name)| Candidate { name: name.into(), side, column }).collect()
}

/// The column that `wanted` means: one of `shown` by its name there, or any by the name in its table.
fn find<'a>(
    wanted: &str,
    shown: &'a [Candidate],
    all: &'a [Candidate],
    known: &PerSide<Vec<&str>>,
) -> Result<&'a Candidate> {
    let names: Vec<_> = shown.iter().map(|column| &*column.name).collect();
    let qualified = wanted.trim().split_once('.').filter(|_| names::matching(&names, wanted).is_empty());
    let (side, name) = match qualified {
        Some(("r" | "R", name)) => (Side::R, name),
        Some(("s" | "S", name)) if all.iter().any(|own| own.side == Side::S) => (Side::S, name),
        _ => return Ok(&shown[names::find("the result", &names, wanted)?]),
    };
    let column = names::find(side.name(), &known[side], name)?;
    Ok(all.iter().find(|own| own.side == side && own.column == column).expect("every column is a candidate"))
}

/// A name that an earlier column has, in any case, gets `_r` or `_s` until no other column has it.
fn name_distinctly(columns: &mut [Candidate]) {
    let mut taken: HashSet<_> = columns.iter().map(|column| column.name.to_lowercase()).collect();
    let mut seen = HashSet::new();
    for Candidate { name, side, .. } in columns {
        if !seen.insert(name.to_lowercase()) {
            while !taken.insert(name.to_lowercase()) {
                name.push_str(PerSide { r: "_r", s: "_s" }[*side]);
            }
        }
    }
}
