//! `index.html`: one file, with no script and nothing to fetch.

use super::claims::{self, Block, Entry, Table};
use super::{Machine, Section, describe};
use crate::claims::{Assessment, RULE, Verdict};
use crate::results::{Check, State, Status};
use crate::sockets;
use crate::survey::Finding;
use crate::units::{self, counted, distinct, one_line};

pub const OPENING: &str = "<!DOCTYPE html>\n<!-- Written by ljcoord. -->\n";

/// The answers of a socket study come first, and then verdicts. Results without any lead with their figures, and have their ratios at the end.
pub(super) fn page(machines: &[Machine], assessments: &[Assessment], sections: &[Section]) -> String {
    let mut html = format!(
        "{OPENING}<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
         <title>ljcoord experiments</title><style>\n{}</style></head><body>\n<h1>ljcoord experiments</h1>\n",
        include_str!("style.css")
    );
    html.extend(machines.iter().map(|machine| tally(machine, machines.len() > 1)));
    html.extend(machines.iter().map(|machine| socket_answers(machine, machines.len() > 1)));
    let claims = claims_section(machines, assessments);
    let figures = figure_sections(machines, sections);
    if assessments.iter().any(Assessment::has_votes) {
        html.extend([claims, setups(machines), figures]);
    } else {
        let reasons = distinct(assessments.iter().filter_map(claims::why_untested));
        html.extend(reasons.iter().map(|why| element("p", why)));
        html.extend([figures, claims, setups(machines)]);
    }
    html + "</body></html>\n"
}

fn socket_answers(machine: &Machine, named: bool) -> String {
    let answers = sockets::answers(machine.results);
    if answers.is_empty() {
        return String::new();
    }
    let mut html =
        element("h2", &format!("The sockets of {}", if named { &machine.name } else { "this machine" }))
            + "\n";
    html += &element("p", &claims::caption(&machine.results.setup));
    html.extend(
        answers.iter().map(|own| format!("<p><b>{}</b> {}</p>\n", own.question, escape(&own.answer))),
    );
    let findings = machine.results.survey.iter().flat_map(|survey| survey.findings());
    let row = |own: Finding| [own.check, own.found, own.remedy.unwrap_or_default()].map(Entry::Text).into();
    let findings = Table { headings: vec!["check", "found", "remedy"], rows: findings.map(row).collect() };
    html + &format!("<details><summary>All that doctor found</summary>{}</details>\n", table(&findings))
}

fn figure_sections(machines: &[Machine], sections: &[Section]) -> String {
    let mut html = String::from("<h2>Experiments</h2>\n<nav>");
    for (number, section) in sections.iter().enumerate() {
        html += &format!("<a href=\"#e{number}\">{}</a> ", escape(&section.plan.name));
    }
    html += "</nav>\n";
    for (number, Section { plan, figures }) in sections.iter().enumerate() {
        html += &format!("<h2 id=\"e{number}\">{}</h2>\n{}", escape(&plan.title), element("p", &plan.about));
        for figure in figures {
            html += &format!(
                "<figure role=\"img\" aria-label=\"{}\">{}<figcaption>figures/{}</figcaption></figure>\n",
                escape(&figure.title),
                figure.svg,
                figure.file
            );
        }
        for machine in machines {
            html += &exceptions(machine, &plan.name, machines.len() > 1, figures.is_empty());
        }
    }
    html
}

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;")];
    entities.iter().fold(one_line(text), |text, (from, to)| text.replace(*from, to))
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

fn cells<T: AsRef<str>>(tag: &str, texts: impl IntoIterator<Item = T>) -> String {
    texts.into_iter().map(|text| element(tag, text.as_ref())).collect()
}

/// A paragraph that counts the points in each state. It is highlighted if any failed or is unfinished.
fn tally(machine: &Machine, named: bool) -> String {
    let points = machine.results.plans.iter().flat_map(|plan| &plan.points);
    let statuses: Vec<_> = points.map(|point| machine.results.state(point).status()).collect();
    let count = |status: Status| {
        let points = statuses.iter().filter(|other| **other == status).count();
        format!("{} {}", counted(points, "point"), status.name())
    };
    let counts: Vec<_> = distinct(statuses.iter().copied()).into_iter().map(count).collect();
    let incomplete = statuses.contains(&Status::Failed) || statuses.contains(&Status::Unfinished);
    let class = if incomplete { "alarm" } else { "small" };
    let name = if named { format!("{}: ", escape(&machine.name)) } else { String::new() };
    format!("<p class=\"{class}\">{name}{}.</p>\n", counts.join(", "))
}

fn claims_section(machines: &[Machine], assessments: &[Assessment]) -> String {
    if assessments.iter().all(|assessment| assessment.claims.is_empty()) {
        return String::new();
    }
    let judged = assessments.iter().any(Assessment::has_votes);
    let mut html = format!(
        "<h2>{}</h2>\n<p>From Sabek and Kraska, <i>The Case for Learned In-Memory Joins</i>. The ratios are those \
         of ljcoord's implementations on these inputs, not of the authors' code.</p>\n",
        if judged { "The paper's claims" } else { "Ratios beside the paper's, without verdicts" }
    );
    for (machine, assessment) in machines.iter().zip(assessments) {
        if assessment.claims.is_empty() {
            continue;
        }
        if machines.len() > 1 {
            html += &element("h3", &machine.name);
        }
        html += &element("p", &claims::caption(&machine.results.setup));
        // Without any verdict, the top of the page has said this.
        html.extend(claims::why_untested(assessment).filter(|_| judged).map(|why| element("p", &why)));
        html.extend(claims::blocks(assessment).iter().map(|block| match block {
            Block::Paragraph(text) => element("p", text),
            Block::Table(rows) => table(rows),
        }));
        html += &format!(
            "<details><summary>Every ratio, with its 95% confidence interval</summary>{}</details>\n",
            table(&claims::case_table(assessment))
        );
    }
    html.extend(judged.then(|| format!("<p class=\"small\">{RULE}</p>\n")));
    html
}

fn table(Table { headings, rows }: &Table) -> String {
    let cell = |entry: &Entry| {
        let class = match entry {
            Entry::Text(text) => return element("td", text),
            Entry::Verdict(Verdict::Reproduced) => "reproduced",
            Entry::Verdict(Verdict::Partly | Verdict::FarAbove) => "partly",
            Entry::Verdict(Verdict::NotReproduced) => "not-reproduced",
            Entry::Verdict(Verdict::Undecided) => "undecided",
            Entry::Verdict(Verdict::NotTested) => "untested",
        };
        format!("<td class=\"{class}\">{}</td>", entry.text())
    };
    let mut html = format!("<table class=\"claims\"><tr>{}</tr>\n", cells("th", headings));
    html.extend(rows.iter().map(|row| format!("<tr>{}</tr>\n", row.iter().map(cell).collect::<String>())));
    html + "</table>\n"
}

/// The table of setups, with a row for each fact and a column for each machine.
fn setups(machines: &[Machine]) -> String {
    let facts = |machine: &Machine| {
        let results = machine.results;
        let setup = &machine.results.setup;
        let points = || results.plans.iter().flat_map(|plan| &plan.points);
        let samples = || points().flat_map(|point| results.state(point).samples());
        let checks: Vec<_> = points()
            .filter(|point| !results.state(point).samples().is_empty())
            .filter_map(|point| results.check(point))
            .collect();
        let count =
            |how: Check| format!("{} {}", checks.iter().filter(|check| **check == how).count(), how.name());
        let mut facts = vec![("results", machine.name.clone())];
        facts.extend(setup.identity());
        facts.extend([
            (
                "last-level cache",
                setup
                    .llc_bytes
                    .map_or("unknown".into(), |bytes| units::rounded(bytes as f64 / 1048576.0) + " MiB"),
            ),
            ("pages given", super::notes::pages(samples()).unwrap_or_default()),
            ("SIMD path", distinct(samples().filter_map(|sample| sample.simd.as_deref())).join("/")),
            ("result timed", super::notes::timed(samples()).join(", ")),
            ("answers", [Check::Verified, Check::Agreed, Check::Unchecked].map(count).join(", ")),
        ]);
        facts
    };
    let columns: Vec<_> = machines.iter().map(facts).collect();
    let mut html = String::from("<h2>Setup</h2>\n<table>");
    for (row, (name, _)) in columns[0].iter().enumerate() {
        html += &format!(
            "<tr>{}{}</tr>\n",
            element("th", name),
            cells("td", columns.iter().map(|column| &column[row].1))
        );
    }
    html + "</table>\n"
}

/// The points that a figure lacks, by reason, and those that failed before they succeeded.
fn exceptions(machine: &Machine, experiment: &str, named: bool, open: bool) -> String {
    let name = if named { format!("{}: ", machine.name) } else { String::new() };
    let Some(plan) = machine.results.plan(experiment) else {
        return format!("<p class=\"small\">{}not run.</p>\n", escape(&name));
    };
    let exception = |point| match machine.results.state(point) {
        State::Measured(_) => Some((Status::Measured, machine.results.last_error(point)?.to_string())),
        state => Some((state.status(), state.reason().to_string())),
    };
    let found: Vec<_> = plan.points.iter().filter_map(|point| Some((exception(point)?, point))).collect();
    let mut html = String::new();
    for kind @ (status, why) in distinct(found.iter().map(|(kind, _)| kind)) {
        let points: Vec<_> =
            found.iter().filter(|(other, _)| other == kind).map(|(_, point)| describe(point)).collect();
        let state = if *status == Status::Measured { "measured after a failure" } else { status.name() };
        html += &format!(
            "<details{}{}>{}<ul>{}</ul></details>\n",
            if open || *status == Status::Failed { " open" } else { "" },
            if *status == Status::Skipped { "" } else { " class=\"alarm\"" },
            element("summary", &format!("{name}{} {state}: {why}", counted(points.len(), "point"))),
            cells("li", &points)
        );
    }
    html
}
