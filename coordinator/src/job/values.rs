//! The values that settings may have, and how they are written. The flags and the library share these.

use std::ops::RangeInclusive;

use ljcoord_joins::Preset;
use ljcoord_protocol::SimdChoice;
use ljcoord_protocol::report::{Placement, ResultKind};
use ljcoord_protocol::shuffle::Transfer;
use ljcoord_shm::Pages;

// In each list of names, the default comes first.
pub const PAGES: [(&str, Pages); 3] = [("auto", Pages::Auto), ("huge", Pages::Huge), ("4k", Pages::Small)];
pub const PLACEMENTS: [(&str, Placement); 3] =
    [("local", Placement::Local), ("interleave", Placement::Interleave), ("single", Placement::Single)];
pub const SIMD: [(&str, SimdChoice); 2] = [("auto", SimdChoice::Auto), ("portable", SimdChoice::Portable)];
pub const TRANSFERS: [(&str, Transfer); 3] =
    [("pull", Transfer::Pull), ("push", Transfer::Push), ("inline", Transfer::Inline)];
pub const RESULTS: [(&str, ResultKind); 2] = [("count", ResultKind::Count), ("pairs", ResultKind::Pairs)];
pub const PRESETS: [(&str, Preset); 2] = [("default", Preset::Default), ("paper", Preset::Paper)];

pub const TIMEOUT_SECONDS: RangeInclusive<f64> = 0.001..=1e9;
pub const REPEATS: RangeInclusive<usize> = 1..=1_000_000;
pub const FANOUTS: RangeInclusive<u32> = 1..=1 << 20;
/// The range of `sigma` and of `theta`.
pub const SHAPES: RangeInclusive<f64> = 0.0..=10.0;

pub fn within<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display + Clone,
{
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

pub fn percentage(text: &str) -> Result<f64, String> {
    within(0.0..=100.0)(text.trim_end_matches('%'))
}

/// A share, as 0.25 or 25%.
pub fn share(text: &str) -> Result<f64, String> {
    if text.ends_with('%') {
        percentage(text).map(|percent| percent / 100.0)
    } else {
        within(0.0..=1.0)(text)
    }
}

pub fn size(text: &str) -> Result<usize, String> {
    let text = text.replace('_', "").to_uppercase().replace('K', "e3").replace('M', "e6").replace('G', "e9");
    let rows = text.parse::<f64>().ok().filter(|rows| (0.0..=1e12).contains(rows) && rows.fract() == 0.0);
    rows.map(|rows| rows as usize)
        .ok_or_else(|| "give a whole number of rows up to 1000G, such as 5000 or 1.5M".into())
}
