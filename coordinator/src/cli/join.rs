//! `ljcoord join R S`, which is `run auto` with the defaults that suit a join of one's own files.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueHint};
use ljcoord_cli::args::{FlagSet, Flags};
use ljcoord_cli::{Answer, Program, Stream, commands};
use ljcoord_engine::events::Events;
use ljcoord_engine::job::settings::{R, S, SYNC};
use ljcoord_engine::job::{Job, Machine};
use ljcoord_engine::settings::{Declaration, Given};
use ljcoord_joins::AUTO;
use ljcoord_protocol::report::Workload;
use ljcoord_table_joins::settings::{self, COALESCE, OUTPUT, PAIRS};

use super::Whole;

#[derive(Args)]
#[command(
    mut_arg(OUTPUT.flag.name, |output| output.short('o')),
    after_help = "Examples:
  ljcoord join flights.csv planes.csv --on tailnum
  ljcoord join 'flights/*.parquet' planes.csv --on tailnum --how left -o joined.parquet
  ljcoord join trades.csv quotes.csv --on symbol --asof time --within 5s"
)]
pub struct JoinArgs {
    /// The left table: a Parquet, Arrow, CSV, TSV or JSON Lines file, a folder, a quoted pattern, or `-`
    #[arg(value_hint = ValueHint::AnyPath)]
    r: PathBuf,
    /// The right table
    #[arg(value_hint = ValueHint::AnyPath)]
    s: PathBuf,
    #[command(flatten)]
    options: Flags<OfJoin>,
}

struct OfJoin;

impl FlagSet for OfJoin {
    const IS_ABRIDGED: bool = true;

    fn declarations() -> Vec<Declaration> {
        [settings::all(), vec![SYNC.declaration()]].concat()
    }
}

impl JoinArgs {
    /// The job, and the settings with which `run` would do the same.
    fn job(&self) -> Result<(Job, Given)> {
        let mut given = self.options.given.clone();
        given.put(R.flag, [&self.r]);
        given.put(S.flag, [&self.s]);
        if !given.is_on(&OUTPUT) {
            given.put(OUTPUT.flag, ["-"]);
        }
        if !given.is_on(&PAIRS) {
            given.put(COALESCE.flag, ["true"]);
        }
        Ok((Job::new(&AUTO, Workload::Join, &given)?, given))
    }

    /// With `--json`, the whole report takes the place of the one line.
    pub fn answer(&self, machine: &Machine, events: &Events) -> Result<Answer> {
        let (job, given) = self.job()?;
        let Answer { json, stream, .. } = commands::run::<Whole>(machine, &job, &given, events)?;
        let [rows, r_unmatched, s_unmatched] =
            ["output_rows", "r_unmatched", "s_unmatched"].map(|field| &json[field]);
        let text = format!(
            "wrote {rows} {}; rows without a partner: {r_unmatched} in {}, {s_unmatched} in {}\n",
            if rows == 1 { "row" } else { "rows" },
            self.r.display(),
            self.s.display()
        );
        Ok(Answer { stream, text_stream: Some(Stream::StandardError), ..Answer::new(text, json) })
    }

    pub fn prepare_rank(&self, machine: &Machine, events: Events) {
        if let Ok((job, given)) = self.job() {
            Whole::prepare_rank(machine, &job, &given, events);
        }
    }
}
