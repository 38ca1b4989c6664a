//! `claims.md`: the tables of claims and findings, to paste elsewhere.

use super::Machine;
use super::claims::{self, Block, Entry, Table};
use crate::claims::Assessment;
use crate::units::one_line;

pub const OPENING: &str = "<!-- Written by ljcoord. -->\n";

pub fn page(machines: &[Machine], assessments: &[Assessment]) -> String {
    let mut text = String::from(OPENING);
    for (machine, assessment) in machines.iter().zip(assessments) {
        if machines.len() > 1 {
            text += &format!("\n### {}\n", escape(&machine.name));
        }
        text += &paragraph(&claims::caption(&machine.results.setup));
        if assessment.claims.is_empty() {
            text += &paragraph("None of these experiments tests a claim of the paper.");
        }
        text.extend(claims::why_untested(assessment).map(|why| paragraph(&why)));
        text.extend(claims::blocks(assessment).iter().map(|block| match block {
            Block::Paragraph(text) => paragraph(text),
            Block::Table(rows) => table(rows),
        }));
    }
    text
}

fn escape(text: &str) -> String {
    let escape = |c: char| ["\\`*[]<>|&".contains(c).then_some('\\'), Some(c)];
    one_line(text).chars().flat_map(escape).flatten().collect()
}

fn paragraph(text: &str) -> String {
    format!("\n{}\n", escape(text))
}

fn table(Table { headings, rows }: &Table) -> String {
    let mut text = format!("\n| {} |\n|{}\n", headings.join(" | "), "---|".repeat(headings.len()));
    for row in rows {
        text += &format!("| {} |\n", row.iter().map(Entry::text).map(escape).collect::<Vec<_>>().join(" | "));
    }
    text
}
