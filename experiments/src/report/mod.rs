//! The report: figures, claims, a CSV file and one page that holds them.

mod cell;
mod chart;
mod claims;
mod csv;
mod html;
mod markdown;
mod matrices;
mod notes;
mod plot;
pub mod table;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use ljcoord_datasets::{SyncPolicy, write_whole};
use ljcoord_errors::Error;
use serde_json::json;

use crate::claims::Assessment;
use crate::plan::{Plan, Point};
use crate::results::Results;
use crate::units::{distinct, one_line};
use crate::{Outcome, sockets, store};
use chart::Chart;

/// One folder's results, under the name that labels them in the report.
pub struct Machine<'a> {
    pub name: String,
    pub results: &'a Results,
}

/// An experiment, as the first machine that has it planned it.
struct Section<'a> {
    plan: &'a Plan,
    figures: Vec<Drawn>,
}

/// A figure that has been saved as `figures/{file}`.
struct Drawn {
    file: String,
    title: String,
    svg: String,
}

/// Draws the stored results of `folders` side by side, each labelled with its folder's name.
///
/// The report goes to `out`, which may be left out for a single folder: the report then goes there.
pub fn redraw(folders: &[PathBuf], out: Option<&Path>) -> Result<Outcome> {
    let out = match (out, folders) {
        (Some(out), _) => out,
        (None, [folder]) => folder,
        _ => bail!(Error::usage("a report of several folders needs a folder of its own; give --out DIR")),
    };
    let results = folders.iter().map(|folder| store::read(folder)).collect::<Result<Vec<_>>>()?;
    let mut names: Vec<_> = folders.iter().map(|folder| folder_name(folder)).collect();
    if distinct(&names).len() < names.len() {
        names = folders.iter().map(|folder| folder.display().to_string()).collect();
    }
    ensure!(distinct(&names).len() == names.len(), Error::usage("a folder is named twice; name each once"));
    check_replaceable(out)?;
    let machines: Vec<_> =
        names.into_iter().zip(&results).map(|(name, results)| Machine { name, results }).collect();
    write(&machines, out)
}

pub fn folder_name(folder: &Path) -> String {
    let folder = folder.canonicalize().unwrap_or_else(|_| folder.into());
    folder.file_name().unwrap_or(folder.as_os_str()).to_string_lossy().into()
}

/// Refuses a folder in which the report would replace somebody else's files.
pub fn check_replaceable(out: &Path) -> Result<(), Error> {
    for (name, opening) in
        [("index.html", html::OPENING), ("results.csv", csv::OPENING), ("claims.md", markdown::OPENING)]
    {
        let path = out.join(name);
        let ours =
            || path.is_file() && fs::read(&path).is_ok_and(|bytes| bytes.starts_with(opening.as_bytes()));
        if path.exists() && !ours() {
            return Err(Error::usage(format!(
                "the report would replace {path:?}, which ljcoord did not write; give another --out"
            )));
        }
    }
    Ok(())
}

/// Writes all files of the report into `out`.
pub fn write(machines: &[Machine], out: &Path) -> Result<Outcome> {
    let folder = out.join("figures");
    fs::create_dir_all(&folder).with_context(|| format!("cannot make {folder:?}; give another --out"))?;
    let sections = write_figures(machines, &folder)?;
    let assessments: Vec<_> = machines.iter().map(|machine| Assessment::of(machine.results)).collect();
    let page = out.join("index.html");
    save(&out.join("results.csv"), &csv::table(machines))?;
    save(&out.join("claims.md"), &markdown::page(machines, &assessments))?;
    save(&page, &html::page(machines, &assessments, &sections))?;

    let figures = sections.iter().flat_map(|section| &section.figures);
    let figures: Vec<_> = figures.map(|figure| folder.join(&figure.file).display().to_string()).collect();
    let claims = machines.iter().zip(&assessments).map(|(machine, Assessment { claims, findings })| {
        json!({"name": machine.name, "claims": claims, "findings": findings, "answers": sockets::answers(machine.results)})
    });
    let answers =
        machines.iter().filter(|_| machines.len() == 1).flat_map(|machine| sockets::answers(machine.results));
    let answers: String =
        answers.map(|own| format!("{}\n  {}\n", own.question, one_line(&own.answer))).collect();
    let page = page.display().to_string();
    Ok(Outcome {
        text: format!("{answers}report: {}\n", one_line(&page)),
        json: json!({"schema": 1, "report": page, "figures": figures, "machines": claims.collect::<Vec<_>>()}),
        failed_points: 0,
    })
}

/// Draws every experiment's figures into `folder`. One without a measured point is left out, and its file
/// from an earlier report is removed.
fn write_figures<'a>(machines: &[Machine<'a>], folder: &Path) -> Result<Vec<Section<'a>>> {
    let mut sections = Vec::<Section>::new();
    let mut files = Vec::new();
    for plan in machines.iter().flat_map(|machine| &machine.results.plans) {
        if sections.iter().any(|section| section.plan.name == plan.name) {
            continue;
        }
        let mut figures = Vec::new();
        for (name, figure) in machines.iter().filter(|_| plan.survey).flat_map(matrices::of) {
            let file = file_name(&plan.name, Some(name), &files);
            files.push(file.clone());
            let svg = plot::draw_matrices(&figure)?;
            save(&folder.join(&file), &svg)?;
            figures.push(Drawn { file, title: figure.title, svg });
        }
        for figure in &plan.figures {
            let file = file_name(&plan.name, figure.name.as_deref(), &files);
            files.push(file.clone());
            let chart = Chart::new(machines, plan, figure);
            let path = folder.join(&file);
            if !chart.panels.is_empty() {
                let svg = plot::draw(&chart)?;
                save(&path, &svg)?;
                figures.push(Drawn { file, title: chart.title.into(), svg });
            } else if path.exists() {
                fs::remove_file(&path).with_context(|| format!("cannot remove the outdated {path:?}"))?;
            }
        }
        sections.push(Section { plan, figures });
    }
    Ok(sections)
}

fn save(path: &Path, text: &str) -> Result<()> {
    write_whole(path, SyncPolicy::Always, |file| Ok(file.write_all(text.as_bytes())?)).map(drop)
}

/// A point in the words of its sweep file.
pub fn describe(point: &Point) -> String {
    let options =
        point.tags.iter().filter(|(key, _)| !cell::DERIVED.contains(&key.as_str()) && *key != "algorithm");
    let options = options.map(|(key, value)| cell::setting(key, value));
    point.tag("algorithm").map(String::from).into_iter().chain(options).collect::<Vec<_>>().join(", ")
}

/// A name that stays inside its folder, is safe in a link, and is not yet taken.
fn file_name(experiment: &str, figure: Option<&str>, taken: &[String]) -> String {
    let stem = [experiment].into_iter().chain(figure).collect::<Vec<_>>().join("-");
    let stem: String =
        stem.chars().take(80).map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' }).collect();
    let mut name = format!("{stem}.svg");
    let mut number = 1;
    while taken.contains(&name) {
        number += 1;
        name = format!("{stem}-{number}.svg");
    }
    name
}
