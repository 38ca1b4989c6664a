//! Figures as SVG: a heading, a body of panels, and the notes.

mod bars;
mod canvas;
mod heat_maps;
mod lines;
mod style;

use anyhow::Result;
use plotters::prelude::{IntoDrawingArea, SVGBackend, WHITE};
use plotters::style::text_anchor::HPos;

use super::chart::Chart;
use super::matrices::{self, Matrices};
use crate::figure::Kind;
use canvas::{Canvas, Font, width_of};

const WIDTH: i32 = 1000;
const MARGIN: i32 = 14;
const HEADING: i32 = 44;
const NOTE: i32 = 16;

/// What lies between the heading and the notes.
trait Body {
    fn height(&self) -> i32;
    fn draw(&self, canvas: &Canvas, top: i32) -> Result<()>;
}

pub fn draw(chart: &Chart) -> Result<String> {
    let framed = |body: &dyn Body| frame(chart.title, &chart.marks, body, &chart.notes);
    match chart.figure.kind {
        Kind::Bars | Kind::Stages | Kind::LookupSplit => framed(&bars::Bars::new(chart)),
        Kind::Lines => framed(&lines::Lines::new(chart)),
        Kind::Traffic => framed(&heat_maps::HeatMaps::new(&matrices::of_traffic(chart))),
    }
}

pub fn draw_matrices(figure: &Matrices) -> Result<String> {
    frame(&figure.title, &[], &heat_maps::HeatMaps::new(figure), &figure.notes)
}

fn frame(title: &str, marks: &[&str], body: &dyn Body, notes: &[String]) -> Result<String> {
    let notes: Vec<_> = notes.iter().flat_map(|note| wrap(note)).collect();
    let foot = HEADING + body.height() + NOTE / 2;
    let height = foot + NOTE * notes.len() as i32 + MARGIN / 2;
    let mut svg = String::new();
    {
        let canvas =
            Canvas(SVGBackend::with_string(&mut svg, (WIDTH as u32, height as u32)).into_drawing_area());
        canvas.0.fill(&WHITE)?;
        let mut right = WIDTH - MARGIN;
        for mark in marks {
            let width = width_of(mark, Font::MARK) * 5 / 4 + 16;
            canvas.fill((right - width, 10), (right, 32), style::MARK)?;
            canvas.text(mark, (right - width / 2, 21), HPos::Center, Font::MARK)?;
            right -= width + 8;
        }
        canvas.fitted(title, (MARGIN, 21), HPos::Left, Font::TITLE, right - 2 * MARGIN)?;
        body.draw(&canvas, HEADING)?;
        for (note, line) in notes.iter().zip(0..) {
            canvas.fitted(
                note,
                (MARGIN, foot + NOTE * line + NOTE / 2),
                HPos::Left,
                Font::NOTE,
                WIDTH - 2 * MARGIN,
            )?;
        }
        canvas.0.present()?;
    }
    Ok(svg)
}

/// The number of panels in a row, up to `most`: one for each machine if there are several, or else as many as
/// leave the fewest gaps.
fn columns(chart: &Chart, most: usize) -> usize {
    let panels = chart.panels.len().max(1);
    if (2..=most).contains(&chart.machines) { chart.machines } else { panels.div_ceil(panels.div_ceil(most)) }
}

fn wrap(note: &str) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in note.split_whitespace() {
        match lines.last_mut() {
            Some(line) if width_of(&format!("{line} {word}"), Font::NOTE) <= WIDTH - 2 * MARGIN => {
                *line += &format!(" {word}")
            }
            _ => lines.push(word.into()),
        }
    }
    lines
}
