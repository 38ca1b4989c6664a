//! `ljcoord experiment`.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use indicatif::DecimalBytes;
use serde_json::json;

use crate::cli::Experiment;
use crate::plan::{self, Plan, Planner};
use crate::report::{self, Machine};
use crate::results::{Record, State};
use crate::setup::Setup;
use crate::store::Store;
use crate::sweep::{Scale, Sweep};
use crate::units::{self, counted, one_line};
use crate::{BadUsage, Outcome, Runner, builtin, measure, sosd};

const MOST_FILE_BYTES: u64 = 1 << 20;

pub fn execute(options: &Experiment, runner: &mut dyn Runner) -> Result<Outcome> {
    match options.names.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["list"] => return list(),
        ["show", name] => {
            let (name, text) = builtin::find(name)?;
            return Ok(Outcome {
                text: text.into(),
                json: json!({"name": name, "toml": text}),
                failed_points: 0,
            });
        }
        ["list" | "show", ..] => bail!(BadUsage("write `experiment list` or `experiment show NAME`".into())),
        _ => {}
    }
    let sweeps = sweeps(options)?;
    let sosd = options.sosd.as_deref().map(|folder| {
        let found = folder.canonicalize().ok().filter(|folder| sosd::found_in(folder));
        found.ok_or_else(|| {
            BadUsage(format!("{folder:?} has no SOSD file; name the folder with fb_200M_uint64 and the like"))
        })
    });
    let sosd = sosd.transpose()?;
    let (setup, algorithms) = (Setup::discover(options, runner)?, plan::algorithms(runner)?);
    let available_bytes = runner.context().available_bytes;
    let planner = Planner {
        runner,
        setup: &setup,
        algorithms: &algorithms,
        available_bytes,
        sosd: sosd.as_deref(),
        repeats: options.repeats,
    };
    let plans = sweeps.iter().map(|sweep| planner.plan(sweep)).collect::<Result<Vec<_>, _>>()?;
    if options.dry_run {
        return Ok(dry_run(&plans, &setup, available_bytes));
    }
    run(&plans, &setup, &options.out, runner)
}

fn list() -> Result<Outcome> {
    let (mut text, mut rows) = (String::new(), Vec::new());
    for (name, source) in builtin::SWEEPS {
        let Sweep { title, about, .. } = Sweep::parse(name, name, source, Scale::Default)?;
        text += &format!("{name:<17}{title}\n");
        rows.push(json!({"name": name, "title": title, "about": about}));
    }
    Ok(Outcome { text, json: rows.into(), failed_points: 0 })
}

fn sweeps(options: &Experiment) -> Result<Vec<Sweep>> {
    let mut sources = Vec::new();
    let built_in =
        |(name, text): (&str, &str)| (name.to_string(), format!("experiment {name}"), text.to_string());
    for name in &options.names {
        let path = Path::new(name);
        if name == "all" {
            sources.extend(builtin::SWEEPS.iter().copied().map(built_in));
        } else if path.extension().is_some_and(|extension| extension == "toml") {
            let stem = path.file_stem().unwrap_or_default().to_string_lossy();
            sources.push((stem.into(), name.clone(), read(path)?));
        } else {
            sources.push(built_in(builtin::find(name)?));
        }
    }
    let mut sweeps = Vec::<Sweep>::new();
    for (name, origin, text) in units::distinct(sources) {
        let taken = sweeps.iter().any(|sweep| sweep.name == name);
        ensure!(!taken, BadUsage(format!("two experiments are called {name:?}; rename the file")));
        sweeps.push(Sweep::parse(&name, &origin, &text, options.scale())?);
    }
    Ok(sweeps)
}

fn read(path: &Path) -> Result<String, BadUsage> {
    let unreadable = |why: String| BadUsage(format!("cannot read the sweep file {path:?}: {why}"));
    let file = path.metadata().map_err(|error| unreadable(error.to_string()))?;
    if !file.is_file() || file.len() > MOST_FILE_BYTES {
        return Err(unreadable("name a regular file of at most 1 MiB".into()));
    }
    std::fs::read_to_string(path).map_err(|error| unreadable(error.to_string()))
}

fn dry_run(plans: &[Plan], setup: &Setup, available_bytes: u64) -> Outcome {
    let (mut text, mut rows) = (String::new(), Vec::new());
    for plan in plans {
        text += &format!("{}\n", one_line(&plan.name));
        for point in &plan.points {
            let memory = if point.bytes == 0 { "-".into() } else { DecimalBytes(point.bytes).to_string() };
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
        DecimalBytes(bytes),
        DecimalBytes(bytes_for_all),
        DecimalBytes(available_bytes),
    );
    let json = json!({
        "schema": 1, "base_rows": setup.base_rows, "bytes": bytes, "bytes_for_all": bytes_for_all,
        "available_bytes": available_bytes, "points": rows,
    });
    Outcome { text, json, failed_points: 0 }
}

fn run(plans: &[Plan], setup: &Setup, out: &Path, runner: &mut dyn Runner) -> Result<Outcome> {
    report::claim_folder(out)?;
    let mut store = Store::open(out, setup)?;
    for plan in plans {
        if store.results.plan(&plan.name) != Some(plan) {
            store.append(Record::Plan(plan.clone()))?;
        }
    }
    let runs = measure::complete(plans, &mut store, runner)?;
    let mut outcome =
        report::write(&[Machine { name: report::folder_name(out), results: &store.results }], out)?;

    let states: Vec<_> =
        plans.iter().flat_map(|plan| &plan.points).map(|point| (point, store.results.state(point))).collect();
    let count = |name: &str| states.iter().filter(|(_, state)| state.name() == name).count();
    let (measured, skipped, failed) = (count("measured"), count("skipped"), count("failed"));
    let failure = |(point, state): &(&plan::Point, State)| match state {
        State::Failed(why) => Some(one_line(&format!("failed: {}: {why}", point.words.join(" "))) + "\n"),
        _ => None,
    };
    outcome.text = format!(
        "{}{} measured, {skipped} skipped, {failed} failed; {} this time\n{}",
        units::distinct(states.iter().filter_map(failure)).concat(),
        counted(measured, "point"),
        counted(runs, "timed run"),
        outcome.text
    );
    for (key, count) in [("measured", measured), ("skipped", skipped), ("failed", failed), ("runs", runs)] {
        outcome.json[key] = json!(count);
    }
    outcome.failed_points = failed;
    Ok(outcome)
}
