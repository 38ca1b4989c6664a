//! [`run_sweeps`] from end to end: read the sweep files, plan them, measure, and sum up.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use serde_json::json;

use crate::plan::{self, Plan, Planner};
use crate::report::{self, Machine};
use crate::results::{Record, Results, State};
use crate::setup::Setup;
use crate::store::Store;
use crate::sweep::{Scale, Sweep};
use crate::units::{self, counted, one_line};
use crate::{
    Context, Outcome, Runner, SweepEvent, SweepRequest, builtin, claims, duration, measure, schedule, sosd,
};

const MOST_FILE_BYTES: u64 = 1 << 20;
/// The name that stands for just those points of the built-in experiments that the claims compare.
const CLAIMS: &str = "claims";

/// Measures what the request's folder still lacks, and draws the report there.
///
/// A point that fails is recorded and counted in the [`Outcome`], and is no error. A mistake in the request
/// or in a sweep file is an error of the kind `Usage`, and is found before anything is measured.
pub fn run_sweeps(
    request: &SweepRequest,
    runner: &mut dyn Runner,
    on_event: &mut dyn FnMut(SweepEvent),
) -> Result<Outcome> {
    match request.names.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["list"] => return list(),
        ["show", CLAIMS] => {
            let names = claims::experiments().join(", ");
            bail!(Error::usage(format!("`{CLAIMS}` is a part of the experiments {names}; show one of those")))
        }
        ["show", name] => return show(name),
        ["list" | "show", ..] => bail!(Error::usage("write `experiment list` or `experiment show NAME`")),
        _ => {}
    }
    let sweeps = sweeps(request)?;
    let sosd = request.sosd.as_deref().map(sosd_folder).transpose()?;
    let setup = Setup::discover(request, runner)?;
    let algorithms = plan::algorithms(runner)?;
    let context = runner.context();
    let planner = Planner {
        runner,
        setup: &setup,
        algorithms: &algorithms,
        context: &context,
        sosd: sosd.as_deref(),
        repeats: request.repeats,
    };
    let mut plans = Vec::new();
    for (sweep, extent) in &sweeps {
        let mut plan = planner.plan(sweep)?;
        if *extent == Extent::ComparedPoints {
            claims::keep_compared_points(&mut plan);
        }
        plans.push(plan);
    }
    if request.dry_run {
        return Ok(dry_run(&plans, &setup, &context));
    }
    report::check_replaceable(&request.out)?;
    let mut store = Store::open(&request.out, &setup)?;
    for (plan, (_, extent)) in plans.iter().zip(&sweeps) {
        record(plan, *extent, &mut store)?;
    }
    let runs = measure::complete(&plans, &mut store, runner, on_event)?;
    let machine = Machine { name: report::folder_name(&request.out), results: &store.results };
    Ok(with_summary(report::write(&[machine], &request.out)?, &plans, &store.results, runs))
}

/// How much of a sweep is asked for.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Whole,
    ComparedPoints,
}

/// Stores a plan, unless the folder has it. A part never replaces the whole, whose figures would lose points.
fn record(plan: &Plan, extent: Extent, store: &mut Store) -> Result<()> {
    let is_covered = store.results.plan(&plan.name).is_some_and(|stored| match extent {
        Extent::Whole => json!(stored) == json!(plan),
        Extent::ComparedPoints => plan.points.iter().all(|point| {
            stored.points.iter().any(|other| other.id == point.id && other.skipped == point.skipped)
        }),
    });
    if is_covered { Ok(()) } else { store.append(Record::Plan(plan.clone())) }
}

fn list() -> Result<Outcome> {
    let mut text = String::new();
    let mut rows = Vec::new();
    for (name, source) in builtin::SWEEPS {
        let Sweep { title, about, .. } = Sweep::parse(name, name, source, Scale::Default)?;
        text += &format!("{name:<17}{title}\n");
        rows.push(json!({"name": name, "title": title, "about": about}));
    }
    Ok(Outcome { text, json: rows.into(), failed_points: 0 })
}

fn show(name: &str) -> Result<Outcome> {
    let (name, text) = builtin::find(name)?;
    Ok(Outcome { text: text.into(), json: json!({"name": name, "toml": text}), failed_points: 0 })
}

/// The absolute path of a folder that holds at least one SOSD file.
fn sosd_folder(folder: &Path) -> Result<PathBuf, Error> {
    let found = folder.canonicalize().ok().filter(|folder| sosd::found_in(folder));
    found.ok_or_else(|| {
        Error::usage(format!("{folder:?} has no SOSD file; name the folder with fb_200M_uint64 and the like"))
    })
}

/// A sweep file before it is parsed.
#[derive(PartialEq)]
struct SweepText {
    name: String,
    /// How errors name the file.
    origin: String,
    text: String,
}

/// Parses the sweeps that the request names. One that is named twice counts once.
fn sweeps(request: &SweepRequest) -> Result<Vec<(Sweep, Extent)>> {
    let mut sources = Vec::new();
    let built_in = |(name, text): (&str, &str)| SweepText {
        name: name.into(),
        origin: format!("experiment {name}"),
        text: text.into(),
    };
    for name in request.names.iter().filter(|name| *name != CLAIMS) {
        let path = Path::new(name);
        if name == "all" {
            sources.extend(builtin::SWEEPS.iter().copied().map(built_in));
        } else if path.extension().is_some_and(|extension| extension == "toml") {
            let stem = path.file_stem().unwrap_or_default().to_string_lossy();
            sources.push(SweepText { name: stem.into(), origin: name.clone(), text: read(path)? });
        } else {
            sources.push(built_in(builtin::find(name)?));
        }
    }
    let mut sweeps = Vec::<(Sweep, Extent)>::new();
    let is_taken =
        |sweeps: &[(Sweep, Extent)], name: &str| sweeps.iter().any(|(sweep, _)| sweep.name == name);
    let parse = |SweepText { name, origin, text }| Sweep::parse(&name, &origin, &text, request.scale);
    for source in units::distinct(sources) {
        let name = &source.name;
        ensure!(
            !is_taken(&sweeps, name),
            Error::usage(format!("two experiments are called {name:?}; rename the file"))
        );
        sweeps.push((parse(source)?, Extent::Whole));
    }
    if request.names.iter().any(|name| name == CLAIMS) {
        for name in claims::experiments() {
            if !is_taken(&sweeps, name) {
                sweeps.push((parse(built_in(builtin::find(name)?))?, Extent::ComparedPoints));
            }
        }
    }
    Ok(sweeps)
}

fn read(path: &Path) -> Result<String, Error> {
    let unreadable = |why: String| Error::usage(format!("cannot read the sweep file {path:?}: {why}"));
    let file = path.metadata().map_err(|error| unreadable(error.to_string()))?;
    if !file.is_file() || file.len() > MOST_FILE_BYTES {
        return Err(unreadable("name a regular file of at most 1 MiB".into()));
    }
    std::fs::read_to_string(path).map_err(|error| unreadable(error.to_string()))
}

fn dry_run(plans: &[Plan], setup: &Setup, context: &Context) -> Outcome {
    let available_bytes = context.available_bytes;
    let mut text = String::new();
    let mut rows = Vec::new();
    for plan in plans {
        text += &format!("{}\n", one_line(&plan.name));
        for point in &plan.points {
            let memory = if point.bytes == 0 { "-".into() } else { units::bytes(point.bytes) };
            let what = match &point.skipped {
                Some(why) => format!("skipped: {}: {why}", report::describe(point)),
                None => format!("{} x {}", point.repeats, point.words.join(" ")),
            };
            text += &format!("{memory:>12}  {}\n", one_line(&what));
            rows.push(json!({
                "experiment": plan.name, "words": point.words, "tags": point.tags,
                "repeats": point.repeats, "bytes": point.bytes, "skipped": point.skipped,
            }));
        }
    }
    let points = || plans.iter().flat_map(|plan| &plan.points);
    let (skipped, running): (Vec<_>, Vec<_>) = points().partition(|point| point.skipped.is_some());
    let bytes = running.iter().map(|point| point.bytes).max().unwrap_or(0);
    let bytes_for_all = points().map(|point| point.bytes).max().unwrap_or(0);
    text += &format!(
        "{} to run ({} distinct) and {} skipped; 1x is {} rows\nmemory: {} for those that run, {} for all, {} available\n",
        counted(running.len(), "point"),
        running.iter().map(|point| &point.id).collect::<HashSet<_>>().len(),
        skipped.len(),
        units::rows(setup.base_rows),
        units::bytes(bytes),
        units::bytes(bytes_for_all),
        units::bytes(available_bytes),
    );
    let visits = schedule::visits(plans, &Results::new(setup.clone()), &context.machine_flags);
    let runs: usize = visits.iter().map(Vec::len).sum();
    let seconds = duration::of_all(&visits, setup);
    text += &format!(
        "time: very roughly {} for {} with the warm-ups, estimated from the rows and the cores\n",
        duration::in_words(seconds),
        counted(runs, "run")
    );
    let json = json!({
        "schema": 1, "estimated_seconds": seconds, "base_rows": setup.base_rows, "bytes": bytes, "bytes_for_all": bytes_for_all,
        "available_bytes": available_bytes, "points": rows,
    });
    Outcome { text, json, failed_points: 0 }
}

/// Adds the failures and the counts of points and timed runs to the outcome of the report.
fn with_summary(mut outcome: Outcome, plans: &[Plan], results: &Results, runs: usize) -> Outcome {
    let mut measured = 0;
    let mut skipped = 0;
    let mut failures = Vec::new();
    for point in plans.iter().flat_map(|plan| &plan.points) {
        match results.state(point) {
            State::Measured(_) => measured += 1,
            State::Skipped(_) => skipped += 1,
            State::Failed(why) => {
                failures.push(one_line(&format!("failed: {}: {why}", point.words.join(" "))) + "\n")
            }
            State::Unfinished => {}
        }
    }
    let failed = failures.len();
    outcome.text = format!(
        "{}{} measured, {skipped} skipped, {failed} failed; {} this time\n{}",
        units::distinct(failures).concat(),
        counted(measured, "point"),
        counted(runs, "timed run"),
        outcome.text
    );
    for (key, count) in [("measured", measured), ("skipped", skipped), ("failed", failed), ("runs", runs)] {
        outcome.json[key] = json!(count);
    }
    outcome.failed_points = failed;
    outcome
}
