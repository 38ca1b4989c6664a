//! The columns of a result, and their names.

use std::collections::HashSet;

use anyhow::{Result, ensure};

use crate::{Kind, Opened, Unanswerable, names};

#[derive(Clone)]
pub(super) struct Selected {
    pub name: String,
    pub side: usize,
    /// None for the row number.
    pub column: Option<usize>,
}

pub struct Selection {
    pub(super) columns: Vec<Selected>,
    /// Whether R, and S, can be absent from a row.
    pub(super) optional: [bool; 2],
}

impl Selection {
    fn new(columns: Vec<Selected>, kind: Kind) -> Self {
        let [r_alone, s_alone] = kind.has_single();
        Self { columns, optional: [s_alone, r_alone] }
    }

    fn sides(kind: Kind) -> std::ops::Range<usize> {
        0..if kind.has_pairs() { 2 } else { 1 }
    }

    pub fn row_numbers(kind: Kind) -> Self {
        let column = |side: usize| Selected { name: ["r_row", "s_row"][side].into(), side, column: None };
        Self::new(Self::sides(kind).map(column).collect(), kind)
    }

    /// The columns `wanted`, or all if that is empty: by their names in the result, or as `r.NAME` and `s.NAME`.
    pub fn cells(tables: [&Opened; 2], wanted: &[String], kind: Kind) -> Result<Self> {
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
                Some(("r" | "R", name)) => names::find("R", &known[0], name)?,
                Some(("s" | "S", name)) if kind.has_pairs() => {
                    known[0].len() + names::find("S", &known[1], name)?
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
                Unanswerable(format!("--select has {} twice; name it once", names::quoted(name)))
            );
        }
        Ok(Self::new(if wanted.is_empty() { all } else { chosen }, kind))
    }

    /// The columns of R (0) or S (1) that have to be read.
    pub fn columns_of(&self, side: usize) -> Vec<usize> {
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
                name.push_str(["_r", "_s"][*side]);
            }
        }
    }
    columns
}
