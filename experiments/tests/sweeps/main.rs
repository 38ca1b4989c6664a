//! Sweeps on a pretended machine, whose times and answers the tests choose.

mod claims;
mod fake;
mod method;
mod new_join;
mod planning;
mod report;
mod sockets;
mod store;

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use ljcoord_errors::ErrorKind;
use ljcoord_experiments::{Outcome, Scale, SweepEvent, SweepRequest, parse_rows, redraw, run_sweeps};
use tempfile::TempDir;

use fake::Fake;

const TWO_JOINS: &str = "[[grid]]\nalgorithm = [\"blsj\", \"mway\"]\nsize = 1000\n";

/// A folder to work in, and a runner.
struct Lab {
    folder: TempDir,
    fake: Fake,
    /// The events of all sweeps so far.
    events: Vec<SweepEvent>,
}

impl Lab {
    fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), fake: Fake::default(), events: Vec::new() }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Runs an `experiment` or `report` command line. A word that starts with `./` is a path in the folder.
    fn execute(&mut self, line: &str) -> Result<Outcome> {
        let resolve = |word: &str| match word.strip_prefix("./") {
            Some(name) => self.path(name).display().to_string(),
            None => word.into(),
        };
        let (command, arguments) = line.split_once(' ').unwrap();
        let mut words = arguments.split(' ').map(resolve);
        let mut out = None;
        let mut request = SweepRequest {
            names: Vec::new(),
            out: self.path("results"),
            scale: Scale::Default,
            dry_run: false,
            sosd: None,
            base_size: None,
            repeats: None,
            seed: 1,
        };
        while let Some(word) = words.next() {
            let mut value = || words.next().unwrap();
            match word.as_str() {
                "--out" => out = Some(PathBuf::from(value())),
                "--quick" => request.scale = Scale::Quick,
                "--paper-scale" => request.scale = Scale::Paper,
                "--dry-run" => request.dry_run = true,
                "--sosd" => request.sosd = Some(value().into()),
                "--base-size" => request.base_size = Some(parse_rows(&value()).unwrap()),
                "--repeats" => request.repeats = Some(value().parse()?),
                "--seed" => request.seed = value().parse()?,
                _ => request.names.push(word),
            }
        }
        if command == "report" {
            let folders: Vec<_> = request.names.iter().map(PathBuf::from).collect();
            return redraw(&folders, out.as_deref());
        }
        request.out = out.unwrap_or(request.out);
        run_sweeps(&request, &mut self.fake, &mut |event| self.events.push(event))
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
    assert!(outcome.as_ref().is_err_and(|error| ErrorKind::of(error) == ErrorKind::Usage));
    error(outcome)
}
