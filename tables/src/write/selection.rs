//! The columns of a result, and where their cells come from.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use ljcoord_kernels::{PerSide, Side};
use serde::{Deserialize, Serialize};

use super::TypeSurvey;
use super::naming::{Candidate, Candidates, Naming};
use crate::read::has_meaning_in_dictionary;
use crate::{ColumnHeading, Heading, Kind, Opened};

/// Where the cells of a column of the result come from.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Origin {
    RowNumber(Side),
    /// Which of the tables the row comes from, in a join of this kind.
    Indicator(Kind),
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
            Self::RowNumber(_) | Self::Indicator(_) | Self::InText(_) | Self::InFrame(..) => None,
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
    /// The types that their values give to coalesced keys, by the key's column in R.
    pub(super) settled_keys: BTreeMap<usize, ColumnHeading>,
}

impl Selection {
    fn new(columns: Vec<Selected>, kind: Kind) -> Self {
        let optional = PerSide::from_fn(|side| kind.has_single(side.other()));
        Self { columns, optional, surveys: PerSide::default(), settled_keys: BTreeMap::new() }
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

    /// Selects the columns that `naming` asks for.
    ///
    /// With `coalesced`, which has the key columns of both tables, R's keys stand for both. S's own are then
    /// written only if they are wanted as `s.NAME`.
    pub fn cells(
        tables: PerSide<&Opened>,
        naming: &Naming,
        kind: Kind,
        coalesced: Option<PerSide<&[usize]>>,
    ) -> Result<Self> {
        let known =
            PerSide { r: tables.r.names(), s: if kind.has_pairs() { tables.s.names() } else { Vec::new() } };
        let keys = coalesced.unwrap_or(PerSide::both(&[]));
        let partner = |column: usize| Some(*keys.s.get(keys.r.iter().position(|&key| key == column)?)?);
        let merged_into = |column| keys.r.iter().copied().find(|&key| partner(key) == Some(column));
        let origin = |(side, column)| match partner(column) {
            Some(partner) if side == Side::R && kind.has_single(Side::S) => {
                Origin::Coalesced(PerSide { r: column, s: partner })
            }
            _ => Origin::Cells(side, column),
        };
        let select = |own: &Candidate| Selected {
            name: own.name.clone(),
            origin: own.place.map_or(Origin::Indicator(kind), origin),
        };
        let candidates = Candidates::new(known, naming, merged_into);
        Ok(Self::new(candidates.chosen(&naming.wanted)?.into_iter().map(select).collect(), kind))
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
                && let Some(frame) = &headings[side].frame
                && frame.schema().fields().get(column).is_some_and(|field| !has_meaning_in_dictionary(field))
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
