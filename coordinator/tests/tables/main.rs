//! Joins of tables, through the real binary.

mod annotations;
mod awkward;
mod coalesce;
mod formats;
mod inference;
mod inputs;
mod join_command;
mod key_remedies;
mod key_values;
mod keys;
mod kinds;
mod large;
mod many_pairs;
mod naming;
mod on_order;
mod output;
mod parquet_output;
mod parts;
mod quoting;
#[cfg(feature = "mpi")]
#[path = "../common/ranks.rs"]
mod ranks;
mod resident;
mod text_output;
mod tpch;
mod validate;
mod ways;
mod writers;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use arrow_array::{ArrayRef, RecordBatch};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::file::properties::WriterProperties;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_ljcoord");

/// Runs the same `cases` every time. It does not shrink a failure, as each step of that would start workers.
fn seeded_runner(cases: u32, seed: u64) -> TestRunner {
    let rng_seed = RngSeed::Fixed(seed);
    TestRunner::new(Config {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    })
}

/// A temporary folder in which the binary runs.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With the files `r.csv` and `s.csv`.
    fn with(r: impl AsRef<[u8]>, s: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        folder.put("r.csv", r);
        folder.put("s.csv", s);
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        sorted(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()))
    }

    /// In about three row groups.
    fn put_parquet(&self, name: &str, batch: &RecordBatch) {
        let groups = WriterProperties::builder().set_max_row_group_row_count(Some(batch.num_rows() / 3 + 1));
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(groups.build())).unwrap();
        writer.write(batch).unwrap();
        self.put(name, writer.into_inner().unwrap());
    }

    fn put_arrow(&self, name: &str, batch: &RecordBatch) {
        let mut writer = arrow_ipc::writer::FileWriter::try_new(Vec::new(), &batch.schema()).unwrap();
        let half = batch.num_rows() / 2;
        writer.write(&batch.slice(0, half)).unwrap();
        writer.write(&batch.slice(half, batch.num_rows() - half)).unwrap();
        self.put(name, writer.into_inner().unwrap());
    }

    /// In the format that the name gives. No cell of a CSV file may need quotes.
    fn put_table(&self, name: &str, table: &RecordBatch) {
        match name.rsplit('.').next() {
            Some("parquet") => self.put_parquet(name, table),
            Some("arrow") => self.put_arrow(name, table),
            _ => {
                let header = table
                    .schema()
                    .fields()
                    .iter()
                    .map(|field| field.name().clone())
                    .collect::<Vec<_>>()
                    .join("|");
                let lines = [header].into_iter().chain(spelled(std::slice::from_ref(table)));
                self.put(
                    name,
                    lines.map(|line| line.replace("NULL", "").replace('|', ",") + "\n").collect::<String>(),
                );
            }
        }
    }

    fn batches(&self, name: &str) -> Vec<RecordBatch> {
        let file = File::open(self.path(name)).unwrap();
        if name.ends_with(".arrow") {
            return arrow_ipc::reader::FileReader::try_new(file, None).unwrap().map(Result::unwrap).collect();
        }
        ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap().map(Result::unwrap).collect()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(&self.0).args(line.split_whitespace());
        command
    }

    /// Standard output and standard error of a run that succeeds.
    fn run(&self, line: &str) -> [String; 2] {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        let printed = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "{line}: {}", printed[1]);
        printed
    }

    /// The notes that come before the header. The join is then ended by closing its output.
    fn notes_before_rows(&self, line: &str) -> String {
        let mut command = self.command(&format!("{line} --output -"));
        let mut join = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        assert!(BufReader::new(join.stdout.take().unwrap()).lines().next().unwrap().unwrap().contains("_s"));
        String::from_utf8(join.wait_with_output().unwrap().stderr).unwrap()
    }

    #[cfg(feature = "mpi")]
    fn on_ranks(&self, count: usize, line: &str) -> Output {
        ranks::ranks(self.0.path(), count, line).output().unwrap()
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))[0]).unwrap()
    }

    /// The header, then the sorted lines, of a join's CSV.
    fn lines(&self, flags: &str) -> Vec<String> {
        let [rows, _] = self.run(&format!("run blsj {flags} --output -"));
        let mut lines: Vec<_> = rows.lines().map(String::from).collect();
        lines[1..].sort();
        lines
    }

    /// The sorted row numbers of a join, as in `0,1 2,0`.
    fn pairs(&self, flags: &str) -> String {
        self.lines(&format!("{flags} --pairs"))[1..].join(" ")
    }

    fn refuses(&self, line: &str, status: i32, causes: &[&str]) {
        assert_refusal(self.command(line).output().unwrap(), status, causes);
    }
}

/// Asserts the exit status, and one line of error that contains all `causes`.
fn assert_refusal(output: Output, status: i32, causes: &[&str]) {
    let error = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{causes:?}: {error}");
    let lines: Vec<_> = error.lines().filter(|line| !line.starts_with("note: ")).collect();
    assert!(lines.len() == 1 && causes.iter().all(|cause| lines[0].contains(cause)), "{causes:?}: {error}");
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    items.sort();
    items
}

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

/// Each row with its cells between bars.
fn spelled(batches: &[RecordBatch]) -> Vec<String> {
    use arrow_cast::display::{ArrayFormatter, FormatOptions};
    let options = FormatOptions::new().with_null("NULL");
    let rows = |batch: &RecordBatch| {
        let columns: Vec<_> =
            batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &options).unwrap()).collect();
        let row =
            |row| columns.iter().map(|cells| cells.value(row).to_string()).collect::<Vec<_>>().join("|");
        (0..batch.num_rows()).map(row).collect::<Vec<_>>()
    };
    batches.iter().flat_map(rows).collect()
}

/// Each algorithm's name and family.
fn algorithms() -> Vec<[String; 2]> {
    let named = |entry: &Value| ["name", "family"].map(|field| entry[field].as_str().unwrap().to_owned());
    Folder::new().json("list").as_array().unwrap().iter().map(named).collect()
}
