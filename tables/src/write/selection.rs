//! The columns of a result, and their names.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};

use crate::{Kind, Opened, names};

/// A column of the result, and where its cells come from.
#[derive(Clone)]
pub(super) struct Selected {
    pub name: String,
    pub side: Side,
    /// The column in that side's table, or `None` for the row number.
    pub column: Option<usize>,
}

/// The columns that are written, in their order.
pub struct Selection {
    pub(super) columns: Vec<Selected>,
    /// Whether a row of the result can lack each side, whose cells are then NULL.
    pub(super) optional: PerSide<bool>,
}

impl Selection {
    fn new(columns: Vec<Selected>, kind: Kind) -> Self {
        Self { columns, optional: PerSide::from_fn(|side| kind.has_single(side.other())) }
    }

    /// The sides that have columns in the result. Semi and anti joins return only R's.
    fn sides(kind: Kind) -> impl Iterator<Item = Side> {
        Side::BOTH.into_iter().filter(move |&side| side == Side::R || kind.has_pairs())
    }

    /// Selects the row numbers in place of any cells.
    pub fn row_numbers(kind: Kind) -> Self {
        let names = PerSide { r: "r_row", s: "s_row" };
        let column = |side| Selected { name: names[side].into(), side, column: None };
        Self::new(Self::sides(kind).map(column).collect(), kind)
    }

    /// Selects the columns `wanted`, or all if that is empty. They are given by their names in the result,
    /// or as `r.NAME` and `s.NAME`.
    pub fn cells(tables: PerSide<&Opened>, wanted: &[String], kind: Kind) -> Result<Self> {
        let known = tables.map(Opened::names);
        let all = distinctly_named(Self::sides(kind).flat_map(|side| {
            let names = known[side].iter().enumerate();
            names.map(move |(column, &name)| Selected { name: name.into(), side, column: Some(column) })
        }));
        let names: Vec<_> = all.iter().map(|column| &*column.name).collect();
        let find = |wanted: &String| {
            let qualified =
                wanted.trim().split_once('.').filter(|_| names::matching(&names, wanted).is_empty());
            let at = match qualified {
                Some(("r" | "R", name)) => names::find("R", &known.r, name)?,
                Some(("s" | "S", name)) if kind.has_pairs() => {
                    known.r.len() + names::find("S", &known.s, name)?
                }
                _ => names::find("the result", &names, wanted)?,
            };
            Ok(all[at].clone())
        };
        let chosen = wanted.iter().map(find).collect::<Result<Vec<_>>>()?;
        let mut seen = HashSet::new();
        for Selected { name, .. } in &chosen {
            ensure!(
                seen.insert(name),
                Error::usage(format!("--select has {} twice; name it once", names::quoted(name)))
            );
        }
        Ok(Self::new(if wanted.is_empty() { all } else { chosen }, kind))
    }

    /// The columns of one side's table that have to be read.
    pub fn columns_of(&self, side: Side) -> Vec<usize> {
        self.columns.iter().filter(|column| column.side == side).filter_map(|column| column.column).collect()
    }
}

/// A name that an earlier column has, in any case, gets `_r` or `_s` until no other column has it.
fn distinctly_named(columns: impl Iterator<Item = Selected>) -> Vec<Selected> {
    let mut columns: Vec<_> = columns.collect();
    let mut taken: HashSet<_> = columns.iter().map(|column| column.name.to_lowercase()).collect();
    let mut seen = HashSet::new();
    for Selected { name, side, .. } in &mut columns {
        if !seen.insert(name.to_lowercase()) {
            while !taken.insert(name.to_lowercase()) {
                name.push_str(PerSide { r: "_r", s: "_s" }[*side]);
            }
        }
    }
    columns
}
