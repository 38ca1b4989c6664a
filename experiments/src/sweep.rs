//! Parses sweep files. Every value keeps its line, so that a mistake found later can still name it.

use std::collections::BTreeMap;

use ljcoord_errors::Error;
use serde::{Deserialize, Serialize};
use toml::{Spanned, Value};

use crate::figure::{Figure, Kind, Metric};
use crate::units::one_line;

const VERSION: u32 = 1;
/// The most timed runs that a point may ask for.
pub const MOST_REPEATS: usize = 1000;

/// How large the experiments are. It sets the base size, and picks among a sweep file's values by scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scale {
    /// Small inputs, for a first look.
    Quick,
    /// Inputs that suit this machine's cores and memory.
    Default,
    /// The paper's sizes and settings.
    Paper,
}

impl Scale {
    pub fn name(self) -> &'static str {
        match self {
            Self::Quick => "quick",
            Self::Default => "default",
            Self::Paper => "paper",
        }
    }
}

/// The subcommand that a sweep's points run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    #[default]
    Run,
    Lookup,
    Shuffle,
}

impl Verb {
    pub fn named(name: &str) -> Option<Self> {
        [Self::Run, Self::Lookup, Self::Shuffle].into_iter().find(|verb| verb.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Run => "run",
            Self::Lookup => "lookup",
            Self::Shuffle => "shuffle",
        }
    }
}

/// A sweep file, with its values chosen for one scale.
pub struct Sweep {
    pub name: String,
    /// How errors name the file.
    origin: String,
    pub title: String,
    pub about: String,
    pub verb: Verb,
    /// A point with fewer worker nodes is skipped.
    pub min_nodes: usize,
    /// Whether points may have more threads than there are CPUs, even at the paper's scale.
    pub oversubscribe: bool,
    /// The number of visits over which each point's repeats are spread.
    pub visits: usize,
    /// Whether each repeat has a seed of its own.
    pub varies_seed: bool,
    /// Whether the machine is surveyed too, and the report opens with what the results say about its sockets.
    pub survey: bool,
    pub grids: Vec<Grid>,
    pub figures: Vec<LocatedFigure>,
}

/// A figure, and the line at which the sweep file defines it.
pub struct LocatedFigure {
    pub line: usize,
    pub figure: Figure,
    /// A key for each of whose values the figure is drawn once.
    pub by: Option<String>,
}

/// One `[[grid]]` of a sweep file. Its points are all combinations of its axes' values.
pub struct Grid {
    pub line: usize,
    pub axes: Vec<Axis>,
}

/// One key of a grid, with the values that it takes.
#[derive(Clone)]
pub struct Axis {
    pub key: String,
    pub line: usize,
    pub values: Vec<Value>,
}

type Table = BTreeMap<Spanned<String>, Value>;

#[derive(Deserialize)]
struct Versioned {
    version: Option<Spanned<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    #[serde(rename = "version")]
    _version: Option<u32>,
    title: Option<String>,
    #[serde(default)]
    about: String,
    #[serde(default)]
    command: Verb,
    #[serde(default)]
    min_nodes: usize,
    #[serde(default)]
    oversubscribe: bool,
    visits: Option<std::num::NonZeroU8>,
    #[serde(default)]
    vary_seed: bool,
    #[serde(default)]
    survey: bool,
    #[serde(default)]
    options: Table,
    #[serde(default)]
    grid: Vec<Spanned<Table>>,
    #[serde(default)]
    figure: Vec<Spanned<FigureTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FigureTable {
    name: Option<String>,
    title: Option<String>,
    #[serde(default)]
    kind: Kind,
    x: Option<String>,
    y: Option<Spanned<Value>>,
    panel: Option<String>,
    by: Option<String>,
    #[serde(default)]
    only: Table,
}

impl Sweep {
    pub fn parse(name: &str, origin: &str, text: &str, scale: Scale) -> Result<Self, Error> {
        let source = Source { origin, text, scale };
        let syntax =
            |error: toml::de::Error| source.error(error.span().unwrap_or_default().start, error.message());
        // The version comes first: a later one may have keys that this one would call mistakes.
        if let Some(version) = toml::from_str::<Versioned>(text).map_err(syntax)?.version
            && *version.get_ref() != VERSION
        {
            let message = format!("this ljcoord reads sweep files of version {VERSION}; use a newer ljcoord");
            return Err(source.error(version.span().start, &message));
        }
        let file: File = toml::from_str(text).map_err(syntax)?;
        if file.grid.is_empty() {
            return Err(
                source.error(0, "there is no [[grid]]; `ljcoord experiment show fanout` prints an example")
            );
        }
        let grids =
            file.grid.iter().map(|grid| source.grid(&file.options, grid)).collect::<Result<_, _>>()?;
        let figures = file.figure.into_iter().map(|figure| source.figure(figure));
        Ok(Self {
            name: name.into(),
            origin: origin.into(),
            title: file.title.unwrap_or_else(|| name.into()),
            about: file.about,
            verb: file.command,
            min_nodes: file.min_nodes,
            oversubscribe: file.oversubscribe,
            visits: file.visits.map_or(1, |visits| visits.get().into()),
            varies_seed: file.vary_seed,
            survey: file.survey,
            grids,
            figures: figures.collect::<Result<_, _>>()?,
        })
    }

    pub fn error(&self, line: usize, message: &str) -> Error {
        located(&self.origin, line, message)
    }
}

/// A scalar as a command-line word.
pub fn word(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        other => matches!(other, Value::Boolean(true)).to_string(),
    }
}

fn located(origin: &str, line: usize, message: &str) -> Error {
    Error::usage(one_line(&format!("{origin}, line {line}: {}", message.trim())))
}

/// The text being parsed, which turns byte offsets into the lines that errors name.
struct Source<'a> {
    origin: &'a str,
    text: &'a str,
    scale: Scale,
}

impl Source<'_> {
    fn line(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    fn error(&self, offset: usize, message: &str) -> Error {
        located(self.origin, self.line(offset), message)
    }

    /// A grid's own keys override those of `[options]`.
    fn grid(&self, options: &Table, grid: &Spanned<Table>) -> Result<Grid, Error> {
        let inherited = options.iter().filter(|(key, _)| !grid.get_ref().contains_key(*key));
        let mut entries: Vec<_> = inherited.chain(grid.get_ref()).collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut axes = Vec::new();
        for (key, value) in entries {
            let offset = key.span().start;
            let key = key.get_ref().clone();
            let values = self.values(value).map_err(|why| self.error(offset, &format!("`{key}` {why}")))?;
            axes.extend(values.map(|values| Axis { key, line: self.line(offset), values }));
        }
        Ok(Grid { line: self.line(grid.span().start), axes })
    }

    /// A value, a list, or a table of those by scale. None if the key is not set at this scale.
    fn values(&self, value: &Value) -> Result<Option<Vec<Value>>, String> {
        let Value::Table(scales) = value else { return list(value).map(Some) };
        for (scale, value) in scales {
            if ![Scale::Quick, Scale::Default, Scale::Paper].iter().any(|known| known.name() == scale) {
                return Err(format!("has an unknown scale `{scale}`; use quick, default or paper"));
            }
            list(value)?;
        }
        scales.get(self.scale.name()).or(scales.get("default")).map(list).transpose()
    }

    fn figure(&self, table: Spanned<FigureTable>) -> Result<LocatedFigure, Error> {
        let offset = table.span().start;
        let FigureTable { name, title, kind, x, y, panel, by, only } = table.into_inner();
        if x.is_some() != (kind == Kind::Lines) {
            return Err(self.error(offset, "`x` and `kind = \"lines\"` go together; give both or neither"));
        }
        let mut figure = Figure { name, title, kind, x, panel, ..Figure::default() };
        if let Some(y) = y {
            let fail = |why: &str| self.error(y.span().start, &format!("`y` {why}"));
            if !matches!(kind, Kind::Bars | Kind::Lines) {
                return Err(fail("is for bars and lines; remove it"));
            }
            for value in list(y.get_ref()).map_err(|why| fail(&why))? {
                figure.y.push(
                    value
                        .try_into::<Metric>()
                        .map_err(|error| fail(&format!("has an {}", error.message())))?,
                );
            }
            if figure.y.contains(&Metric::PredictedSpeedUp) && figure.x.as_deref() != Some("threads") {
                return Err(fail("has a speed-up, which needs kind = \"lines\" and x = \"threads\""));
            }
        }
        for (key, value) in only {
            let values =
                list(&value).map_err(|why| self.error(key.span().start, &format!("`only` {why}")))?;
            figure.only.insert(key.into_inner(), values.iter().map(word).collect());
        }
        Ok(LocatedFigure { line: self.line(offset), figure, by })
    }
}

fn list(value: &Value) -> Result<Vec<Value>, String> {
    let values = value.as_array().cloned().unwrap_or_else(|| vec![value.clone()]);
    let scalar = |value: &Value| !(value.is_array() || value.is_table() || value.is_datetime());
    if values.is_empty() || !values.iter().all(scalar) {
        return Err("needs a string, a number, true or false, or a list of at least one of those".into());
    }
    Ok(values)
}
