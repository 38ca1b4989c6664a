//! The names of the result's columns, and the columns that the words of `--select` mean.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::{PerSide, Side};

use crate::names;

/// What the user says about the result's columns. The default is all columns of both tables.
#[derive(Clone, Default, PartialEq)]
pub struct Naming {
    /// Names in the result, `r.NAME` and `s.NAME`, or `r.*`, `s.*` and `*` for many columns at once.
    pub wanted: Vec<String>,
    /// What a column of S gets in place of `_s` if an earlier column has its name.
    pub suffix: Option<String>,
    /// The name of a further column that tells which of the tables each row comes from.
    pub indicator: Option<String>,
}

impl Naming {
    /// The suffix where none is given.
    pub const SUFFIX: &str = "_s";
}

/// A column that the result could have, under the name that it has there.
pub(super) struct Candidate {
    pub name: String,
    /// The table and the column in it. The indicator has none.
    pub place: Option<(Side, usize)>,
    /// For a key of S that is coalesced, the key of R that stands for it.
    merged_into: Option<usize>,
}

impl Candidate {
    fn side(&self) -> Option<Side> {
        self.place.map(|(side, _)| side)
    }
}

/// What one word of `--select` means.
enum Meaning<'a> {
    One(&'a Candidate),
    /// All columns of one table, or of both.
    Star(Option<Side>),
}

pub(super) struct Candidates<'a> {
    /// The names that the tables have. One that has no columns in the result has none here.
    known: PerSide<Vec<&'a str>>,
    /// The columns of R, those of S, and last the keys of S that are coalesced.
    all: Vec<Candidate>,
    indicator: Option<Candidate>,
}

impl<'a> Candidates<'a> {
    /// `merged_into` gives the key of R that stands for a column of S, if there is one.
    pub fn new(
        known: PerSide<Vec<&'a str>>,
        naming: &Naming,
        merged_into: impl Fn(usize) -> Option<usize>,
    ) -> Self {
        let places = Side::BOTH.into_iter().flat_map(|side| (0..known[side].len()).map(move |at| (side, at)));
        let candidate = |(side, column): (Side, usize)| Candidate {
            name: known[side][column].into(),
            place: Some((side, column)),
            merged_into: merged_into(column).filter(|_| side == Side::S),
        };
        let mut all: Vec<_> = places.map(candidate).collect();
        all.sort_by_key(|own| own.merged_into.is_some());
        name_distinctly(&mut all, PerSide { r: "_r", s: naming.suffix.as_deref().unwrap_or(Naming::SUFFIX) });
        let indicator =
            naming.indicator.clone().map(|name| Candidate { name, place: None, merged_into: None });
        Self { known, all, indicator }
    }

    /// The columns that are written, in their order. The indicator comes last unless `wanted` names it.
    pub fn chosen(&self, wanted: &[String]) -> Result<Vec<&Candidate>> {
        let wanted = names::rejoined(wanted, |wanted| self.meaning(wanted).is_ok());
        let mut meanings = wanted.iter().map(|wanted| self.meaning(wanted)).collect::<Result<Vec<_>>>()?;
        if meanings.is_empty() {
            meanings.push(Meaning::Star(None));
        }
        let mut taken = HashSet::new();
        for meaning in &meanings {
            if let Meaning::One(own) = meaning {
                ensure!(
                    taken.insert(identity(own.place)),
                    Error::usage(format!("--select has {} twice; name it once", names::quoted(&own.name)))
                );
            }
        }
        let has_all_of_r = meanings.iter().any(|own| matches!(own, Meaning::Star(None | Some(Side::R))));
        let mut chosen = Vec::new();
        for meaning in meanings {
            match meaning {
                Meaning::One(own) => chosen.push(own),
                Meaning::Star(side) => chosen.extend(self.others(side, has_all_of_r, &mut taken)),
            }
        }
        chosen.extend(self.indicator.iter().filter(|_| !taken.contains(&None)));
        check_distinct(&chosen)?;
        Ok(chosen)
    }

    /// The columns that a star adds to those `taken`, so that `id,r.*` moves `id` to the front. A coalesced
    /// key of S is among them only if R's key, which stands for it, is not written.
    fn others(
        &self,
        side: Option<Side>,
        has_all_of_r: bool,
        taken: &mut HashSet<Identity>,
    ) -> Vec<&Candidate> {
        let is_written = |key: usize| has_all_of_r || taken.contains(&identity(Some((Side::R, key))));
        let is_meant = |own: &&Candidate| {
            (side.is_none() || own.side() == side) && !own.merged_into.is_some_and(is_written)
        };
        let mut others: Vec<_> = self.all.iter().filter(is_meant).collect();
        others.retain(|own| taken.insert(identity(own.place)));
        others.sort_by_key(|own| identity(own.place));
        others
    }

    /// A star stands for many columns only where no column is called so.
    fn meaning(&self, wanted: &str) -> Result<Meaning<'_>> {
        self.find(wanted).map(Meaning::One).or_else(|unknown| match wanted.trim() {
            "*" => Ok(Meaning::Star(None)),
            "r.*" | "R.*" => Ok(Meaning::Star(Some(Side::R))),
            "s.*" | "S.*" if !self.known.s.is_empty() => Ok(Meaning::Star(Some(Side::S))),
            _ => Err(unknown),
        })
    }

    /// The column that has the name `wanted` in the result, or after `r.` or `s.` in its table.
    fn find(&self, wanted: &str) -> Result<&Candidate> {
        let shown: Vec<_> = self.all.iter().filter(|own| own.merged_into.is_none()).collect();
        let names: Vec<_> = shown.iter().map(|own| &*own.name).collect();
        if let Some(indicator) = self.indicator.as_ref().filter(|own| own.name == wanted.trim())
            && !names.contains(&wanted)
        {
            return Ok(indicator);
        }
        let qualified = wanted.trim().split_once('.').filter(|_| names::matching(&names, wanted).is_empty());
        let (side, name) = match qualified {
            Some(("r" | "R", name)) => (Side::R, name),
            Some(("s" | "S", name)) if !self.known.s.is_empty() => (Side::S, name),
            _ => return Ok(shown[names::find("the result", &names, wanted)?]),
        };
        let place = Some((side, names::find(side.name(), &self.known[side], name)?));
        Ok(self.all.iter().find(|own| own.place == place).expect("every column is a candidate"))
    }
}

/// A candidate's place in a form that can be hashed and sorted.
type Identity = Option<(usize, usize)>;

fn identity(place: Option<(Side, usize)>) -> Identity {
    place.map(|(side, column)| (side as usize, column))
}

/// A name that an earlier column has, in any case, gets its side's suffix until no other column has it.
fn name_distinctly(columns: &mut [Candidate], suffixes: PerSide<&str>) {
    let mut taken: HashSet<_> = columns.iter().map(|column| column.name.to_lowercase()).collect();
    let mut seen = HashSet::new();
    for column in columns {
        let suffix = column.side().map_or("", |side| suffixes[side]);
        if !seen.insert(column.name.to_lowercase()) && !suffix.is_empty() {
            while !taken.insert(column.name.to_lowercase()) {
                column.name.push_str(suffix);
            }
        }
    }
}

/// Names can still clash if the suffix is empty, or if a table has a column with the indicator's name.
fn check_distinct(chosen: &[&Candidate]) -> Result<()> {
    let mut seen = HashSet::new();
    let Some(second) = chosen.iter().find(|own| !seen.insert(own.name.to_lowercase())) else { return Ok(()) };
    let is_indicator =
        |own: &&Candidate| own.place.is_none() && own.name.to_lowercase() == second.name.to_lowercase();
    let remedy = if chosen.iter().any(is_indicator) {
        "give the indicator another name with --indicator=NAME"
    } else {
        "give a --suffix that is not empty"
    };
    let name = names::quoted(&second.name);
    Err(Error::usage(format!("the result would have two columns named {name}; {remedy}")).into())
}
