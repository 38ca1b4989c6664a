//! Sweeps on a pretended machine, whose times and answers the tests choose.

mod claims;
mod fake;
mod method;
mod planning;
mod report;
mod store;

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use ljcoord_experiments::{BadUsage, Command, Outcome, execute};
use tempfile::TempDir;

use fake::Fake;

const TWO_JOINS: &str = "[[grid]]\nalgorithm = [\"blsj\", \"mway\"]\nsize = 1000\n";

#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// A folder to work in, and a runner.
struct Lab {
    folder: TempDir,
    fake: Fake,
}

impl Lab {
    fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), fake: Fake::default() }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// A word that starts with `./` is a path in the folder.
    fn execute(&mut self, line: &str) -> Result<Outcome> {
        let word = |word: &str| word.strip_prefix("./").map_or(word.into(), |name| self.path(name));
        let words: Vec<_> = ["ljcoord"].into_iter().chain(line.split(' ')).map(word).collect();
        execute(Cli::try_parse_from(words)?.command, &mut self.fake)
    }

    /// Runs a sweep file into `out`.
    fn sweep(&mut self, toml: &str, flags: &str) -> Result<Outcome> {
        fs::write(self.path("mine.toml"), toml).unwrap();
        self.execute(format!("experiment ./mine.toml --out ./out {flags}").trim())
    }

    /// One column of the CSV file, for results whose text has no quotes or line ends of its own.
    fn column(&self, name: &str) -> Vec<String> {
        let fields = |line: &str| {
            let mut quoted = false;
            let ends = |c| {
                quoted ^= c == '"';
                c == ',' && !quoted
            };
            line.split(ends).map(|field| field.trim_matches('"').to_string()).collect::<Vec<_>>()
        };
        let rows: Vec<_> = self.read("out/results.csv").lines().map(fields).collect();
        assert!(rows.iter().all(|row| row.len() == rows[0].len()));
        let column = rows[0].iter().position(|heading| heading == name).unwrap();
        rows[1..].iter().map(|row| row[column].clone()).collect()
    }

    /// The texts of a figure, which must be well-formed.
    fn texts(&self, name: &str) -> Vec<String> {
        let svg = self.read(name);
        let document = roxmltree::Document::parse(&svg).unwrap();
        let texts = document.descendants().filter(|node| node.has_tag_name("text"));
        texts.map(|node| node.text().unwrap_or_default().trim().into()).collect()
    }
}

fn error(outcome: Result<Outcome>) -> String {
    let error = format!("{:#}", outcome.err().expect("an error"));
    assert_eq!(error.lines().count(), 1, "{error}");
    error
}

fn bad_usage(outcome: Result<Outcome>) -> String {
    assert!(outcome.as_ref().is_err_and(|error| error.is::<BadUsage>()));
    error(outcome)
}
