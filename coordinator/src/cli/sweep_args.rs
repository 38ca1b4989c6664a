//! The grammar of `experiment` and `report`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use ljcoord_engine::settings::values::within;
use ljcoord_experiments::{MOST_REPEATS, Scale, SweepRequest, parse_rows};

#[derive(Subcommand)]
pub enum ExperimentCommand {
    /// Rerun the paper's experiments, or a sweep file of your own, and draw the results
    #[command(after_help = "Examples:
  ljcoord experiment list
  ljcoord --numa-nodes 2 experiment all --quick --out results
  ljcoord --numa-nodes 2 experiment claims --out verdicts
  ljcoord experiment sockets --out server
  ljcoord experiment show fanout > mine.toml; ljcoord experiment mine.toml --dry-run")]
    Experiment(ExperimentArgs),
    /// Redraw stored results, or set several machines side by side
    Report(ReportArgs),
}

#[derive(Args)]
pub struct ExperimentArgs {
    /// `all`, `claims` (just what the verdicts need), experiments by name, or sweep files (FILE.toml); or `list`, or `show NAME`
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    /// The folder for results and report; a sweep that was cut short there is resumed
    #[arg(long, value_name = "DIR", default_value = "results")]
    out: PathBuf,
    /// Small inputs, for a first look
    #[arg(long, conflicts_with = "paper_scale")]
    quick: bool,
    /// The paper's sizes and settings; --base-size shrinks the sizes in proportion
    #[arg(long)]
    paper_scale: bool,
    /// List the points with the memory and the time that they need, and run nothing
    #[arg(long)]
    dry_run: bool,
    /// A folder with the SOSD files of the face, osm and wiki datasets
    #[arg(long, value_name = "DIR")]
    sosd: Option<PathBuf>,
    /// The rows that a sweep file calls 1x [default: from the scale, the threads and the memory]
    #[arg(long, value_name = "N", value_parser = base_size)]
    base_size: Option<u64>,
    /// Timed runs of every point [default: as the sweep file says]
    #[arg(long, value_name = "N", value_parser = |text: &str| within(1..=MOST_REPEATS, text))]
    repeats: Option<usize>,
    /// Seed of the data and of the samples
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
}

#[derive(Args)]
pub struct ReportArgs {
    /// Folders that `experiment` wrote; a folder's name labels its machine
    #[arg(value_name = "DIR", required = true)]
    pub folders: Vec<PathBuf>,
    /// Where the report goes [default: the folder itself, if there is only one]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

impl ExperimentArgs {
    pub fn request(self) -> SweepRequest {
        let Self { names, out, quick, paper_scale, dry_run, sosd, base_size, repeats, seed } = self;
        let scale = match (quick, paper_scale) {
            (true, _) => Scale::Quick,
            (_, true) => Scale::Paper,
            _ => Scale::Default,
        };
        SweepRequest { names, out, scale, dry_run, sosd, base_size, repeats, seed }
    }
}

fn base_size(text: &str) -> Result<u64, &'static str> {
    parse_rows(text).filter(|&rows| rows > 0).ok_or("give from 1 to 1000G rows, such as 8M")
}
