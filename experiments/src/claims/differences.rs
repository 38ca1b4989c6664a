//! How the runs behind a verdict differed from the paper's: in data, size, threads, nodes, pages and SIMD.

use super::cases::Case;
use super::catalogue::Claim;
use super::comparison::Requirement;
use crate::plan::PAPER_THREADS;
use crate::setup::Setup;
use crate::sosd;
use crate::units::{self, counted, distinct, parse_rows, span};

const PAPER_NODES: usize = 2;

/// A phrase for each difference. `untested` are the claim's datasets that have no vote.
pub fn of(claim: &Claim, cases: &[&Case], untested: &[&str], setup: &Setup) -> Vec<String> {
    let is_generated = |case: &&&Case| !sosd::is_real(case.dataset);
    let generated: Vec<_> = cases.iter().filter(is_generated).copied().collect();
    let differences = [
        (!untested.is_empty()).then(|| format!("data: without {}", untested.join(", "))),
        (!generated.is_empty()).then(|| "data: generated keys have 64 bits (paper: 32)".into()),
        generated_size(claim, &generated),
        real_size(cases),
        threads(cases, setup),
        nodes(cases),
        pages(claim, cases),
        simd(cases),
    ];
    differences.into_iter().flatten().collect()
}

/// The paper's sizes are those before deduplication, so the rows that were asked for are compared.
fn generated_size(claim: &Claim, cases: &[&Case]) -> Option<String> {
    let asked = |case: &&Case| case.point.tag("size").and_then(parse_rows).unwrap_or(case.r_rows);
    let paper = match claim.stand_in {
        Some(_) => "the whole real dataset".into(),
        None if cases.iter().all(|case| claim.sizes.contains(&asked(case))) => return None,
        None => span([*claim.sizes.start(), *claim.sizes.end()], units::rows),
    };
    let rows = span(cases.iter().map(asked), units::rows);
    (!cases.is_empty()).then(|| format!("size: {rows} rows generated (paper: {paper})"))
}

fn real_size(cases: &[&Case]) -> Option<String> {
    let cut = cases.iter().filter(|case| sosd::is_smaller_cut(case.dataset, &case.point.words));
    let names = distinct(cut.map(|case| case.dataset));
    (!names.is_empty()).then(|| format!("size: a smaller cut of {}", names.join(", ")))
}

fn threads(cases: &[&Case], setup: &Setup) -> Option<String> {
    let counts = || cases.iter().filter_map(|case| case.run.threads);
    let sharing = counts().any(|threads| setup.is_oversubscribed_by(threads));
    let cpus = if sharing { format!(" on {}", counted(setup.topology.cpus(), "CPU")) } else { String::new() };
    let text = span(counts().map(|count| count as u64), |count| count.to_string());
    (sharing || counts().any(|count| count != PAPER_THREADS))
        .then(|| format!("threads: {text}{cpus} (paper: {PAPER_THREADS})"))
}

fn nodes(cases: &[&Case]) -> Option<String> {
    let emulated = cases.iter().any(|case| case.run.emulated);
    let text = span(cases.iter().map(|case| case.run.workers as u64), |count| count.to_string());
    let kind = if emulated { "emulated" } else { "real" };
    (emulated || cases.iter().any(|case| case.run.workers != PAPER_NODES))
        .then(|| format!("nodes: {text} {kind} (paper: {PAPER_NODES} real)"))
}

fn pages(claim: &Claim, cases: &[&Case]) -> Option<String> {
    let huge = cases.iter().filter(|case| !case.run.has_small_pages());
    let kinds = distinct(huge.filter_map(|case| case.run.pages.as_deref()));
    (!kinds.is_empty() && claim.comparison.requirement != Requirement::HugePages)
        .then(|| format!("pages: {} (paper: 4 KiB, which --pages 4k gives)", kinds.join("/")))
}

fn simd(cases: &[&Case]) -> Option<String> {
    let paths = distinct(cases.iter().filter_map(|case| case.run.simd.as_deref()));
    paths.iter().any(|path| *path != "avx512").then(|| format!("SIMD: {} (paper: AVX-512)", paths.join("/")))
}
