//! A metric over a numeric option: a line for each join, with a legend under each panel.

use std::ops::Range;

use anyhow::Result;
use plotters::style::RGBColor;
use plotters::style::text_anchor::HPos;

use super::canvas::{Axis, Canvas, Font, width_of};
use super::style::{self, GREY, GRID, Marker};
use super::{Body, MARGIN, WIDTH, columns};
use crate::figure::Metric;
use crate::report::cell::{Cell, Position};
use crate::report::chart::{Chart, Panel};
use crate::units::distinct;

const TITLE: i32 = 26;
const PLOT: i32 = 260;
const AXIS: i32 = 50;
const LEGEND_LINE: i32 = 19;
/// Room for the numbers and the title of the vertical axis.
const GUTTER: i32 = 60;
/// The sample of a line in the legend.
const SWATCH: i32 = 34;

/// How one line is drawn.
struct LineStyle {
    colour: RGBColor,
    marker: Marker,
    /// The length of a dash in pixels, or 0 for a solid line.
    dash: u32,
}

/// How the entries of a panel's legend are laid out.
struct LegendLayout {
    entry_width: i32,
    per_line: usize,
}

/// The edges of a panel's plot in pixels, and its vertical axis.
struct PlotArea {
    left: i32,
    right: i32,
    top: i32,
    bottom: i32,
    axis: Axis,
}

/// The cells of one line, which share a label.
type Series<'a> = Vec<&'a Cell<'a>>;

pub struct Lines<'a> {
    chart: &'a Chart<'a>,
    key: &'a str,
    /// Every value on the horizontal axis, rising.
    stops: Vec<Position>,
    logarithmic: bool,
    columns: usize,
}

impl<'a> Lines<'a> {
    pub fn new(chart: &'a Chart) -> Self {
        let key = chart.figure.x.as_deref().unwrap_or_default();
        let mut stops: Vec<_> = chart.cells().filter_map(|cell| cell.position(key)).collect();
        stops.sort_by(|a, b| a.value.total_cmp(&b.value));
        stops.dedup_by_key(|stop| stop.value);
        let is_wide = matches!(&stops[..], [first, _, .., last] if first.value > 0.0 && last.value >= 8.0 * first.value);
        // The ideal speed-up is a straight line only if both axes are linear.
        let logarithmic = is_wide && !chart.figure.y.contains(&Metric::PredictedSpeedUp);
        Self { chart, key, stops, logarithmic, columns: columns(chart, 3) }
    }

    fn width(&self) -> i32 {
        (WIDTH - 2 * MARGIN) / self.columns as i32
    }

    fn legend(&self) -> LegendLayout {
        let room = self.width() - GUTTER;
        let widest = self.chart.cells().map(|cell| width_of(&cell.label, Font::LABEL)).max().unwrap_or(0);
        let entry_width = (SWATCH + widest + 16).min(room);
        LegendLayout { entry_width, per_line: (room / entry_width) as usize }
    }

    fn row_height(&self) -> i32 {
        let entries = self.chart.panels.iter().map(|panel| series(panel).len()).max().unwrap_or(0);
        TITLE + PLOT + AXIS + LEGEND_LINE * entries.div_ceil(self.legend().per_line) as i32 + 8
    }

    /// Where a value lies on the horizontal axis, from 0 at the first stop to 1 at the last.
    fn share(&self, value: f64) -> f64 {
        let scaled = |value: f64| if self.logarithmic { value.ln() } else { value };
        match &self.stops[..] {
            [first, .., last] => {
                (scaled(value) - scaled(first.value)) / (scaled(last.value) - scaled(first.value))
            }
            _ => 0.5,
        }
    }

    fn axis_title(&self) -> String {
        let name = match self.key {
            "size" if self.chart.cells().any(|cell| cell.corrected_rows("size").is_some()) => {
                "rows joined (R)"
            }
            "size" => "rows of each relation",
            "r-size" => "rows of R",
            "s-size" => "rows of S",
            "duplicates" => "duplicates (% of rows)",
            "sigma" => "σ of the lognormal keys",
            "theta" => "θ of the Zipf frequencies",
            "spline-error" => "spline error bound (positions)",
            "gaps" => "gaps per key",
            "miss-ratio" => "share of lookups that miss",
            "fanout" => "fan-out (partitions)",
            "sample" => "sample (% of rows)",
            "use-nodes" | "numa-nodes" => "nodes",
            other => other,
        };
        format!("{name}{}", if self.logarithmic { ", log scale" } else { "" })
    }

    /// A join keeps its colour; its further series differ in marker and dashes.
    fn line_style(&self, cell: &Cell) -> LineStyle {
        let join = cell.point.tag("algorithm");
        let siblings = self.chart.cells().filter(|other| other.point.tag("algorithm") == join);
        let variant = distinct(siblings.map(|other| &other.label))
            .iter()
            .position(|label| **label == cell.label)
            .unwrap_or(0);
        let (colour, marker) = style::series(join, variant);
        LineStyle { colour, marker, dash: [0, 9, 3, 16][variant % 4] }
    }

    fn panel(&self, canvas: &Canvas, panel: &Panel<'a>, left: i32, top: i32) -> Result<()> {
        let right = left + self.width() - GUTTER - 26;
        let bottom = top + PLOT;
        let ideal = self.ideal(panel);
        let most = self.chart.most(panel, |cell| cell.spread(panel.metric));
        // The panels of a metric share their scale, so it has room for the ideal of each.
        let alike = self.chart.panels.iter().filter(|other| other.metric == panel.metric);
        let most = alike
            .filter_map(|other| self.ideal(other))
            .map(|ideal| ideal.end / ideal.start)
            .fold(most, f64::max);
        let axis = Axis::new(1.05 * most, (bottom, top));
        let area = PlotArea { left, right, top, bottom, axis };
        canvas.fitted(&panel.title, (left, top - TITLE / 2), HPos::Left, Font::PANEL, right - left)?;
        self.axes(canvas, panel, &area)?;
        if panel.cells.iter().all(|cell| cell.spread(panel.metric).is_none()) {
            let absence = panel.cells.first().map_or("not run", Cell::absence);
            return canvas.text(absence, ((left + right) / 2, top + PLOT / 2), HPos::Center, Font::NOTE);
        }

        if let Some(Range { start, end }) = ideal {
            let from = (self.x_of(&area, start), area.axis.at(1.0));
            let to = (self.x_of(&area, end), area.axis.at(end / start));
            canvas.curve(vec![from, to], GREY, 3)?;
            canvas.text("ideal", (to.0 - 14, to.1), HPos::Right, Font::NOTE)?;
        }
        let LegendLayout { entry_width, per_line } = self.legend();
        for (number, cells) in series(panel).into_iter().enumerate() {
            let first = cells[0];
            self.line(canvas, panel, &area, cells)?;
            let LineStyle { colour, marker, dash } = self.line_style(first);
            let x = left + entry_width * (number % per_line) as i32;
            let y = bottom + AXIS + LEGEND_LINE * (number / per_line) as i32 + 6;
            canvas.curve(vec![(x, y), (x + SWATCH - 6, y)], colour, dash)?;
            canvas.marker((x + SWATCH / 2 - 3, y), marker, colour)?;
            canvas.fitted(&first.label, (x + SWATCH, y), HPos::Left, Font::LABEL, entry_width - SWATCH)?;
        }
        Ok(())
    }

    /// For a panel of speed-ups, the threads over which the ideal one is drawn.
    fn ideal(&self, panel: &Panel) -> Option<Range<f64>> {
        let fewest = panel.fewest_threads().filter(|_| panel.metric == Metric::PredictedSpeedUp)?;
        Some(fewest as f64..self.stops.last()?.value)
    }

    /// The pixel column of a value on the horizontal axis.
    fn x_of(&self, area: &PlotArea, value: f64) -> i32 {
        area.left + 18 + (self.share(value) * f64::from(area.right - area.left - 36)).round() as i32
    }

    /// Draws both axes with their ticks and titles. A label that would overlap the one before is left out.
    fn axes(&self, canvas: &Canvas, panel: &Panel, area: &PlotArea) -> Result<()> {
        let &PlotArea { left, right, top, bottom, ref axis } = area;
        for (y, label) in axis.ticks(8) {
            canvas.rule((left - 4, y), (right, y), GRID)?;
            canvas.text(&label, (left - 7, y), HPos::Right, Font::SMALL)?;
        }
        canvas.upright(
            panel.metric.axis(self.chart.lookups),
            (left - GUTTER + 8, top + PLOT / 2),
            Font::LABEL,
        )?;
        let mut free = i32::MIN;
        for Position { value, label } in &self.stops {
            let x = self.x_of(area, *value);
            let half = width_of(label, Font::SMALL) / 2 + 2;
            canvas.rule((x, bottom), (x, bottom + 4), GREY)?;
            if x - half >= free {
                canvas.text(label, (x, bottom + 13), HPos::Center, Font::SMALL)?;
                free = x + half;
            }
        }
        canvas.fitted(
            &self.axis_title(),
            ((left + right) / 2, bottom + 31),
            HPos::Center,
            Font::LABEL,
            right - left,
        )?;
        canvas.rule((left, top), (left, bottom), GREY)?;
        canvas.rule((left, bottom), (right, bottom), GREY)?;
        Ok(())
    }

    /// Draws one series: its line, and a marker and an error bar at each point.
    fn line(&self, canvas: &Canvas, panel: &Panel, area: &PlotArea, mut cells: Series) -> Result<()> {
        let LineStyle { colour, marker, dash } = self.line_style(cells[0]);
        let axis = &area.axis;
        let place = |cell: &Cell| cell.position(self.key).map_or(0.0, |position| position.value);
        cells.sort_by(|a, b| place(a).total_cmp(&place(b)));
        let marks: Vec<_> = cells
            .iter()
            .map(|cell| Some((self.x_of(area, place(cell)), cell.spread(panel.metric)?)))
            .collect();
        // A missing point breaks the line.
        for stretch in marks.split(Option::is_none).filter(|stretch| stretch.len() > 1) {
            canvas.curve(
                stretch.iter().flatten().map(|(x, spread)| (*x, axis.at(spread.median()))).collect(),
                colour,
                dash,
            )?;
        }
        for &(x, ref spread) in marks.iter().flatten() {
            let range = spread.range();
            canvas.whisker((x, axis.at(range.least)), (x, axis.at(range.most)), colour)?;
            canvas.marker((x, axis.at(spread.median())), marker, colour)?;
        }
        Ok(())
    }
}

impl Body for Lines<'_> {
    fn height(&self) -> i32 {
        self.row_height() * self.chart.panels.len().div_ceil(self.columns) as i32
    }

    fn draw(&self, canvas: &Canvas, top: i32) -> Result<()> {
        for (number, panel) in self.chart.panels.iter().enumerate() {
            let row = (number / self.columns) as i32;
            let column = (number % self.columns) as i32;
            self.panel(
                canvas,
                panel,
                MARGIN + GUTTER + self.width() * column,
                top + TITLE + self.row_height() * row,
            )?;
        }
        Ok(())
    }
}

fn series<'a>(panel: &'a Panel) -> Vec<Series<'a>> {
    let labels = distinct(panel.cells.iter().map(|cell| &cell.label));
    labels.into_iter().map(|label| panel.cells.iter().filter(|cell| cell.label == *label).collect()).collect()
}
