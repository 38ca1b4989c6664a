//! The claims and our own findings as paragraphs and tables, which the page and `claims.md` both show.

use crate::claims::{self, Assessment, Case, Judgement, Verdict, representative};
use crate::setup::Setup;
use crate::units::{self, distinct};

pub enum Block {
    Paragraph(String),
    Table(Table),
}

pub struct Table {
    pub headings: Vec<&'static str>,
    pub rows: Vec<Vec<Entry>>,
}

/// One cell of a table.
pub enum Entry {
    Text(String),
    Verdict(Verdict),
}

impl Entry {
    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::Verdict(verdict) => (*verdict).into(),
        }
    }
}

impl From<&str> for Entry {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// The sentence that names the machine, the build and the scale.
pub fn caption(setup: &Setup) -> String {
    format!(
        "{}, {}. ljcoord {} at {} scale, base size {} rows.",
        setup.cpu,
        setup.topology,
        setup.build(),
        setup.scale.name(),
        units::rows(setup.base_rows)
    )
}

/// If the results bear on claims but none has a vote, the one paragraph that says so, and why.
pub fn why_untested(assessment: &Assessment) -> Option<String> {
    let obstacles = distinct(assessment.claims.iter().flat_map(|judgement| &judgement.obstacles));
    let reasons: String = obstacles.iter().map(|obstacle| format!(" {}.", capitalised(obstacle))).collect();
    (!assessment.claims.is_empty() && !assessment.has_votes())
        .then(|| format!("The paper's claims are not tested by these results.{reasons}"))
}

fn capitalised(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// The table of claims, with verdicts if any claim has a vote, and then that of our own findings.
pub fn blocks(assessment: &Assessment) -> Vec<Block> {
    let mut blocks = Vec::new();
    let claims = &assessment.claims;
    let timed = distinct(all_cases(assessment).map(|(_, _, case)| case.result));
    if !timed.is_empty() {
        let text = format!("Timed with --result {}, and without building indexes.", timed.join(" and "));
        blocks.push(Block::Paragraph(text));
    }
    if all_cases(assessment).any(|(_, _, case)| case.guard_fired) {
        let text = "Where the guard fired, a learned hash table gave up on its model to avoid quadratic time. That \
                    dataset never votes against a claim.";
        blocks.push(Block::Paragraph(text.into()));
    }
    if assessment.has_votes() {
        let common = common_differences(claims);
        if !common.is_empty() {
            blocks.push(Block::Paragraph(format!("Unlike the paper throughout: {}.", common.join("; "))));
        }
        let text = "The votes behind these verdicts. A ratio above 1 is in favour of the claim; a single one has its 95% \
                    confidence interval in brackets. Where both sides could prefetch, with our defaults both do.";
        blocks.extend([
            Block::Table(verdict_table(claims)),
            Block::Paragraph(text.into()),
            Block::Table(vote_table(claims, &common)),
        ]);
    } else if !timed.is_empty() {
        blocks.push(Block::Table(ratio_table(claims)));
    }
    if !assessment.findings.is_empty() {
        let text = "Our own findings, which the paper does not claim. They are measured with our defaults, and a \
                    ratio above 1 has the first side ahead.";
        blocks.extend([Block::Paragraph(text.into()), Block::Table(finding_table(assessment))]);
    }
    blocks
}

/// A row for every ratio, with its confidence interval and the rows that were joined.
pub fn case_table(assessment: &Assessment) -> Table {
    let row = |(subject, preset, case): (&str, &str, &Case)| {
        let remarks: Vec<_> =
            case.unfit.into_iter().chain(case.guard_fired.then_some("guard fired")).collect();
        let rows = format!("{} × {}", units::rows(case.r_rows), units::rows(case.s_rows));
        let texts =
            [subject, preset, &case.name(), &rows, case.rival, &with_interval(case), &remarks.join("; ")];
        texts.map(Entry::from).into()
    };
    Table {
        headings: vec!["comparison", "preset", "dataset", "rows joined", "against", "ratio", "remarks"],
        rows: all_cases(assessment).map(row).collect(),
    }
}

/// Every case, after the text of its claim or finding and the name of its preset.
fn all_cases<'a>(assessment: &'a Assessment) -> impl Iterator<Item = (&'a str, &'a str, &'a Case<'a>)> {
    let claims = assessment.claims.iter().flat_map(|judgement| {
        let subject = judgement.claim.as_str();
        [(subject, "paper", &judgement.cases), (subject, "default", &judgement.defaults)]
    });
    let findings = assessment.findings.iter().map(|finding| (finding.finding, "default", &finding.cases));
    let groups = claims.chain(findings);
    groups.flat_map(|(subject, preset, cases)| cases.iter().map(move |case| (subject, preset, case)))
}

/// The differences from the paper that all claims with a ratio share.
fn common_differences<'a>(claims: &'a [Judgement]) -> Vec<&'a str> {
    let measured = || claims.iter().filter(|judgement| !judgement.cases.is_empty());
    let candidates = measured().take(1).flat_map(|judgement| &judgement.differed);
    // The claims about the page size are the only ones that set it.
    let is_shared = |text: &&String| {
        text.starts_with("pages") || measured().all(|judgement| judgement.differed.contains(text))
    };
    let common = candidates.filter(is_shared);
    common.map(String::as_str).collect()
}

fn verdict_table(claims: &[Judgement]) -> Table {
    let row = |Judgement { claim, overall, sentence, .. }: &Judgement| {
        vec![claim.as_str().into(), Entry::Verdict(*overall), sentence.as_str().into()]
    };
    Table { headings: vec!["claim", "verdict", "what we found"], rows: claims.iter().map(row).collect() }
}

fn vote_table(claims: &[Judgement], common: &[&str]) -> Table {
    let row = |judgement: &Judgement| {
        let differed = judgement.differed.iter().map(String::as_str).filter(|text| !common.contains(text));
        let mut row = ratio_row(judgement);
        row.extend([
            Entry::Verdict(judgement.direction),
            judgement.size.map_or("".into(), Entry::Verdict),
            judgement.why.as_str().into(),
            Entry::Text(differed.collect::<Vec<_>>().join("; ")),
        ]);
        row
    };
    Table {
        headings: [&RATIO_HEADINGS[..], &["direction", "size", "votes", "also differed"]].concat(),
        rows: claims.iter().map(row).collect(),
    }
}

const RATIO_HEADINGS: [&str; 4] = ["claim", "paper", "--preset paper", "our defaults"];

fn ratio_table(claims: &[Judgement]) -> Table {
    let measured =
        claims.iter().filter(|judgement| !(judgement.cases.is_empty() && judgement.defaults.is_empty()));
    Table { headings: RATIO_HEADINGS.into(), rows: measured.map(ratio_row).collect() }
}

/// The cells under [`RATIO_HEADINGS`]. A ratio from other datasets than the claim's own names them.
fn ratio_row(judgement: &Judgement) -> Vec<Entry> {
    let cell = |cases| {
        let cases = representative(cases, judgement.datasets);
        let others = datasets(&cases, |case| !judgement.datasets.contains(&case.dataset));
        let place = if others.is_empty() { others } else { format!(" on {others}") };
        let guarded = datasets(&cases, |case| case.guard_fired);
        let guard = if guarded.is_empty() { guarded } else { format!("; the guard fired on {guarded}") };
        Entry::Text(ratios(&cases) + &place + &guard)
    };
    let Judgement { claim, paper, cases, defaults, .. } = judgement;
    vec![
        claim.as_str().into(),
        paper.as_str().into(),
        cell(cases),
        if defaults.is_empty() { "".into() } else { cell(defaults) },
    ]
}

fn finding_table(assessment: &Assessment) -> Table {
    let has_outcomes = assessment.findings.iter().any(|finding| finding.outcome.is_some());
    let mut table = Table { headings: vec!["comparison", "measured here", "datasets"], rows: Vec::new() };
    table.headings.extend(has_outcomes.then_some("outcome"));
    for finding in &assessment.findings {
        let cases: Vec<_> = finding.cases.iter().collect();
        let mut row = vec![
            finding.finding.into(),
            Entry::Text(ratios(&cases)),
            Entry::Text(datasets(&cases, |_| true)),
        ];
        let outcome = finding.outcome.as_deref().or(cases.iter().find_map(|case| case.unfit));
        row.extend(has_outcomes.then(|| outcome.unwrap_or_default().into()));
        table.rows.push(row);
    }
    table
}

/// The datasets of the cases that pass `keep`, as a list in words.
fn datasets(cases: &[&Case], keep: impl Fn(&Case) -> bool) -> String {
    distinct(cases.iter().filter(|case| keep(case)).map(|case| case.dataset)).join(", ")
}

/// The least and the most ratio of several cases, or the ratio of a single one with its interval.
fn ratios(cases: &[&Case]) -> String {
    match cases {
        [] => "none".into(),
        [case] => with_interval(case),
        _ => claims::ratios(cases) + "×",
    }
}

fn with_interval(case: &Case) -> String {
    let interval =
        if case.runs > 1 { format!(" ({:.2} to {:.2})", case.low, case.high) } else { String::new() };
    format!("{:.2}×{interval}", case.ratio)
}
