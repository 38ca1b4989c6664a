//! Heat maps of a value for each pair of nodes, all on one scale.

use anyhow::Result;
use plotters::style::WHITE;
use plotters::style::text_anchor::HPos;

use super::canvas::{Axis, Canvas, Font, width_of};
use super::style::{GREY, heat};
use super::{Body, MARGIN, WIDTH};
use crate::report::matrices::{HeatMap, Matrices};
use crate::units::rounded;

const COLUMNS: usize = 3;
const SIDE: i32 = 192;
const ROW: i32 = SIDE + 76;
const SCALE: i32 = 44;

pub struct HeatMaps<'a> {
    figure: &'a Matrices,
    /// The end of the scale.
    most: f64,
}

impl<'a> HeatMaps<'a> {
    pub fn new(figure: &'a Matrices) -> Self {
        let values = figure.maps.iter().flat_map(|map| map.values.iter().flatten());
        Self { figure, most: values.copied().fold(1e-6, f64::max) }
    }

    fn map(
        &self,
        canvas: &Canvas,
        HeatMap { values, nodes, .. }: &HeatMap,
        left: i32,
        top: i32,
    ) -> Result<()> {
        let [rows, columns] = nodes.each_ref().map(|nodes| nodes.len().max(1) as i32);
        let x_of = |column: i32| left + SIDE * column / columns;
        let y_of = |row: i32| top + SIDE * row / rows;
        let gap = i32::from(rows.max(columns) <= 32);
        let fits = |&value: &f64| width_of(&rounded(value), Font::SMALL).max(20) < SIDE / rows.max(columns);
        let numbered = values.iter().flatten().all(fits);
        for (cells, row) in values.iter().zip(0..rows) {
            for (&value, column) in cells.iter().zip(0..columns) {
                let (x, y) = (x_of(column), y_of(row));
                let share = value / self.most;
                let end = (x_of(column + 1) - gap, y_of(row + 1) - gap);
                canvas.fill((x, y), end, heat(share))?;
                let mut font = Font::SMALL;
                if share > 0.5 {
                    font.colour = WHITE;
                }
                if numbered {
                    canvas.text(&rounded(value), ((x + end.0) / 2, (y + end.1) / 2), HPos::Center, font)?;
                }
            }
        }
        for (node, row) in nodes[0].iter().zip(0..).step_by((rows as usize).div_ceil(8)) {
            canvas.text(
                &node.to_string(),
                (left - 6, (y_of(row) + y_of(row + 1)) / 2),
                HPos::Right,
                Font::SMALL,
            )?;
        }
        for (node, column) in nodes[1].iter().zip(0..).step_by((columns as usize).div_ceil(8)) {
            let middle = (x_of(column) + x_of(column + 1)) / 2;
            canvas.text(&node.to_string(), (middle, top + SIDE + 10), HPos::Center, Font::SMALL)?;
        }
        canvas.text(self.figure.axes[1], (left + SIDE / 2, top + SIDE + 27), HPos::Center, Font::LABEL)?;
        canvas.upright(self.figure.axes[0], (left - 36, top + SIDE / 2), Font::LABEL)
    }

    fn scale(&self, canvas: &Canvas, left: i32, top: i32) -> Result<()> {
        const STEPS: i32 = 64;
        const STEP: i32 = 5;
        for step in 0..STEPS {
            let x = left + STEP * step;
            canvas.fill((x, top), (x + STEP, top + 14), heat(f64::from(step) / f64::from(STEPS - 1)))?;
        }
        for (x, label) in Axis::new(self.most, (left, left + STEP * STEPS)).ticks(7) {
            canvas.rule((x, top + 14), (x, top + 18), GREY)?;
            canvas.text(&label, (x, top + 27), HPos::Center, Font::SMALL)?;
        }
        canvas.text(self.figure.axes[2], (left + STEP * STEPS + 12, top + 7), HPos::Left, Font::LABEL)
    }
}

impl Body for HeatMaps<'_> {
    fn height(&self) -> i32 {
        ROW * self.figure.maps.len().div_ceil(COLUMNS) as i32 + SCALE
    }

    fn draw(&self, canvas: &Canvas, top: i32) -> Result<()> {
        let left = MARGIN + 50;
        let width = (WIDTH - 2 * MARGIN) / COLUMNS as i32;
        for (number, map) in self.figure.maps.iter().enumerate() {
            let x = left + width * (number % COLUMNS) as i32;
            let y = top + ROW * (number / COLUMNS) as i32;
            canvas.fitted(&map.title, (x, y + 12), HPos::Left, Font::PANEL, width - 54)?;
            self.map(canvas, map, x, y + 26)?;
        }
        self.scale(canvas, left, top + self.height() - SCALE)
    }
}
