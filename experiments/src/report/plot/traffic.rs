//! Heat maps of the bytes from node to node, all on one scale.

use anyhow::Result;
use plotters::style::WHITE;
use plotters::style::text_anchor::HPos;

use super::canvas::{Axis, Canvas, Font, width_of};
use super::style::{GREY, heat};
use super::{Body, MARGIN, WIDTH};
use crate::report::chart::Chart;
use crate::sample::TrafficMatrix;
use crate::units::rounded;

const COLUMNS: usize = 3;
const SIDE: i32 = 192;
const ROW: i32 = SIDE + 76;
const SCALE: i32 = 44;

struct HeatMap<'a> {
    title: String,
    bytes: &'a TrafficMatrix,
}

pub struct Traffic<'a> {
    maps: Vec<HeatMap<'a>>,
    most_megabytes: f64,
}

impl<'a> Traffic<'a> {
    pub fn new(chart: &'a Chart) -> Self {
        let mut maps = Vec::new();
        for panel in &chart.panels {
            for (cell, run) in panel.cells.iter().filter_map(|cell| Some((cell, cell.median_run()?))) {
                let title = if panel.title.is_empty() {
                    cell.label.clone()
                } else {
                    format!("{}: {}", panel.title, cell.label)
                };
                maps.push(HeatMap { title, bytes: &run.traffic });
            }
        }
        let most = maps.iter().flat_map(|map| map.bytes.iter().flatten()).max();
        Self { most_megabytes: most.map_or(0.0, |&bytes| bytes as f64 / 1e6).max(1e-6), maps }
    }

    fn map(&self, canvas: &Canvas, bytes: &TrafficMatrix, left: i32, top: i32) -> Result<()> {
        let nodes = bytes.len().max(1) as i32;
        let edge = |node: i32| SIDE * node / nodes;
        let gap = i32::from(nodes <= 32);
        let fits = |&bytes: &u64| width_of(&rounded(bytes as f64 / 1e6), Font::SMALL).max(20) < SIDE / nodes;
        let numbered = bytes.iter().flatten().all(fits);
        for (row, from) in bytes.iter().zip(0..) {
            for (&bytes, to) in row.iter().zip(0..nodes) {
                let megabytes = bytes as f64 / 1e6;
                let x = left + edge(to);
                let y = top + edge(from);
                let share = megabytes / self.most_megabytes;
                let end = (left + edge(to + 1) - gap, top + edge(from + 1) - gap);
                canvas.fill((x, y), end, heat(share))?;
                let number = rounded(megabytes);
                let mut font = Font::SMALL;
                if share > 0.5 {
                    font.colour = WHITE;
                }
                if numbered {
                    canvas.text(&number, ((x + end.0) / 2, (y + end.1) / 2), HPos::Center, font)?;
                }
            }
        }
        for node in (0..nodes).step_by((nodes as usize).div_ceil(8)) {
            let middle = (edge(node) + edge(node + 1)) / 2;
            canvas.text(&node.to_string(), (left + middle, top + SIDE + 10), HPos::Center, Font::SMALL)?;
            canvas.text(&node.to_string(), (left - 6, top + middle), HPos::Right, Font::SMALL)?;
        }
        canvas.text("to node", (left + SIDE / 2, top + SIDE + 27), HPos::Center, Font::LABEL)?;
        canvas.upright("from node", (left - 36, top + SIDE / 2), Font::LABEL)
    }

    fn scale(&self, canvas: &Canvas, left: i32, top: i32) -> Result<()> {
        const STEPS: i32 = 64;
        const STEP: i32 = 5;
        for step in 0..STEPS {
            let x = left + STEP * step;
            canvas.fill((x, top), (x + STEP, top + 14), heat(f64::from(step) / f64::from(STEPS - 1)))?;
        }
        for (x, label) in Axis::new(self.most_megabytes, (left, left + STEP * STEPS)).ticks(7) {
            canvas.rule((x, top + 14), (x, top + 18), GREY)?;
            canvas.text(&label, (x, top + 27), HPos::Center, Font::SMALL)?;
        }
        canvas.text("bytes moved (MB)", (left + STEP * STEPS + 12, top + 7), HPos::Left, Font::LABEL)
    }
}

impl Body for Traffic<'_> {
    fn height(&self) -> i32 {
        ROW * self.maps.len().div_ceil(COLUMNS) as i32 + SCALE
    }

    fn draw(&self, canvas: &Canvas, top: i32) -> Result<()> {
        let left = MARGIN + 50;
        let width = (WIDTH - 2 * MARGIN) / COLUMNS as i32;
        for (number, HeatMap { title, bytes }) in self.maps.iter().enumerate() {
            let x = left + width * (number % COLUMNS) as i32;
            let y = top + ROW * (number / COLUMNS) as i32;
            canvas.fitted(title, (x, y + 12), HPos::Left, Font::PANEL, width - 54)?;
            self.map(canvas, bytes, x, y + 26)?;
        }
        self.scale(canvas, left, top + self.height() - SCALE)
    }
}
