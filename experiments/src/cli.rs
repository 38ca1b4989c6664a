//! The grammar of `experiment`.

use clap::{Args, Subcommand};

#[derive(Subcommand)]
pub enum Command {
    /// Rerun the paper's experiments, or a sweep file of your own, and draw the results
    Experiment(Experiment),
}

#[derive(Args)]
pub struct Experiment {
    /// `list` or `show NAME`
    #[arg(value_name = "NAME", required = true)]
    pub(crate) names: Vec<String>,
}
