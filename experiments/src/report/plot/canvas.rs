//! Text, shapes and axes, in pixels.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::Ranged;
use plotters::coord::types::RangedCoordf64;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::style::{GREY, INK, Marker};
use crate::units::one_line;

pub type Xy = (i32, i32);

pub struct Canvas<'a>(pub DrawingArea<SVGBackend<'a>, Shift>);

#[derive(Clone, Copy)]
pub struct Font {
    pixels: f64,
    bold: bool,
    pub colour: RGBColor,
}

impl Font {
    pub const TITLE: Self = Self { pixels: 17.0, bold: true, colour: INK };
    pub const PANEL: Self = Self { pixels: 13.0, bold: true, colour: INK };
    pub const MARK: Self = Self { pixels: 11.0, bold: true, colour: INK };
    pub const LABEL: Self = Self { pixels: 12.0, bold: false, colour: INK };
    pub const SMALL: Self = Self { pixels: 11.0, bold: false, colour: INK };
    pub const NOTE: Self = Self { pixels: 11.0, bold: false, colour: GREY };

    fn style(self, anchor: HPos) -> TextStyle<'static> {
        // The SVG backend divides sizes by this.
        const BACKEND_SCALE: f64 = 1.24;
        let weight = if self.bold { FontStyle::Bold } else { FontStyle::Normal };
        let font = FontDesc::new(FontFamily::SansSerif, self.pixels * BACKEND_SCALE, weight);
        font.color(&self.colour).pos(Pos::new(anchor, VPos::Center))
    }
}

/// An estimate of the text's width in pixels. The viewer picks the typeface, so it errs on the wide side.
pub fn width_of(text: &str, font: Font) -> i32 {
    let ems = |c: char| match c {
        ' ' | ',' | '.' | ';' | ':' | '-' | '(' | ')' | 'f' | 'i' | 'j' | 'l' | 'r' | 't' => 0.38,
        'm' | 'w' | 'M' | 'W' | '\u{2000}'.. => 1.0,
        _ => 0.64,
    };
    (text.chars().map(ems).sum::<f64>() * font.pixels * if font.bold { 1.12 } else { 1.0 }).ceil() as i32
}

/// A linear axis from zero, so that lengths compare as their values do.
pub struct Axis {
    values: RangedCoordf64,
    /// Where zero and the end lie.
    pixels: Xy,
}

impl Axis {
    pub fn new(most: f64, pixels: Xy) -> Self {
        Self { values: (0.0..if most > 1e-12 { most.min(1e18) } else { 1.0 }).into(), pixels }
    }

    pub fn at(&self, value: f64) -> i32 {
        let share = (value / self.values.range().end).clamp(0.0, 1.0);
        self.pixels.0 + (share * f64::from(self.pixels.1 - self.pixels.0)).round() as i32
    }

    pub fn ticks(&self, most: usize) -> impl Iterator<Item = (i32, String)> {
        let label = |value: f64| format!("{value:.12}").parse::<f64>().unwrap_or(value).abs().to_string();
        self.values.key_points(most).into_iter().map(move |value| (self.at(value), label(value)))
    }
}

impl Canvas<'_> {
    pub fn text(&self, text: &str, at: Xy, anchor: HPos, font: Font) -> Result<()> {
        Ok(self.0.draw_text(&one_line(text), &font.style(anchor), at)?)
    }

    /// Text that loses its middle if it is wider than `room`: labels tend to differ at their ends.
    pub fn fitted(&self, text: &str, at: Xy, anchor: HPos, font: Font, room: i32) -> Result<()> {
        let chars: Vec<_> = text.chars().collect();
        let cut = |keep: usize| {
            chars[..keep].iter().chain(&['…']).chain(&chars[chars.len() - keep..]).collect::<String>()
        };
        let shorter = (0..(chars.len() / 2).min(200)).rev().map(cut);
        let text = [text.to_string()].into_iter().chain(shorter).find(|text| width_of(text, font) <= room);
        self.text(&text.unwrap_or_default(), at, anchor, font)
    }

    /// Text that is turned to read upwards, as beside a vertical axis.
    pub fn upright(&self, text: &str, centre: Xy, font: Font) -> Result<()> {
        Ok(self.0.draw_text(
            &one_line(text),
            &font.style(HPos::Center).transform(FontTransform::Rotate270),
            centre,
        )?)
    }

    pub fn fill(&self, from: Xy, to: Xy, colour: RGBColor) -> Result<()> {
        Ok(self.0.draw(&Rectangle::new([from, to], colour.filled()))?)
    }

    pub fn rule(&self, from: Xy, to: Xy, colour: RGBColor) -> Result<()> {
        Ok(self.0.draw(&PathElement::new([from, to], colour))?)
    }

    /// A line through the points, in dashes of `dash` pixels, or solid if that is 0.
    pub fn curve(&self, points: Vec<Xy>, colour: RGBColor, dash: u32) -> Result<()> {
        let stroke = colour.stroke_width(2);
        match dash {
            0 => self.0.draw(&PathElement::new(points, stroke))?,
            _ => self.0.draw(&DashedPathElement::new(points, dash, 4, stroke))?,
        }
        Ok(())
    }

    /// A horizontal or vertical error bar.
    pub fn whisker(&self, from: Xy, to: Xy, colour: RGBColor) -> Result<()> {
        if from == to {
            return Ok(());
        }
        let (dx, dy) = if from.1 == to.1 { (0, 3) } else { (3, 0) };
        self.rule(from, to, colour)?;
        [from, to].into_iter().try_for_each(|(x, y)| self.rule((x - dx, y - dy), (x + dx, y + dy), colour))
    }

    pub fn marker(&self, (x, y): Xy, marker: Marker, colour: RGBColor) -> Result<()> {
        let corners: &[Xy] = match marker {
            Marker::Circle => return Ok(self.0.draw(&Circle::new((x, y), 4, colour.filled()))?),
            Marker::Ring => return Ok(self.0.draw(&Circle::new((x, y), 5, colour.stroke_width(2)))?),
            Marker::Cross => return Ok(self.0.draw(&Cross::new((x, y), 5, colour.stroke_width(2)))?),
            Marker::Square => &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
            Marker::Diamond => &[(0, -6), (6, 0), (0, 6), (-6, 0)],
            Marker::Up => &[(0, -6), (5, 4), (-5, 4)],
            Marker::Down => &[(0, 6), (5, -4), (-5, -4)],
            Marker::Left => &[(-6, 0), (4, 5), (4, -5)],
            Marker::Right => &[(6, 0), (-4, 5), (-4, -5)],
        };
        let corners: Vec<_> = corners.iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
        Ok(self.0.draw(&Polygon::new(corners, colour.filled()))?)
    }
}
