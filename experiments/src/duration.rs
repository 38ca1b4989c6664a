//! A rough estimate of the time that a sweep takes, from its rows and the machine's cores.
//!
//! The costs are nanoseconds of one core for a row, rounded from a sweep of 8M rows on two Zen 3 cores. They include
//! what the report's `seconds` leaves out, such as faulting memory and building indexes.

use crate::plan::{Family, Point, Preset};
use crate::schedule::Visit;
use crate::setup::Setup;
use crate::sweep::Verb;

const LOADING: f64 = 30.0;
const DEDUPLICATING: f64 = 40.0;
const VERIFYING: f64 = 50.0;
/// For a row of R.
const BUILDING_AN_INDEX: f64 = 100.0;
/// What any run takes, however small, in seconds.
const LEAST_SECONDS: f64 = 0.005;

fn joining(point: &Point) -> f64 {
    if point.preset() == Preset::Paper { 45.0 } else { 15.0 }
}

/// The estimated seconds of each turn of a visit, of which the first also loads and verifies the data.
pub fn of_turns<'a>(visit: &'a Visit, setup: &'a Setup) -> impl Iterator<Item = f64> + 'a {
    visit.iter().enumerate().map(|(number, turn)| {
        let point = &turn.point;
        let [r, s] = point.rows.map(|rows| rows as f64);
        let has = |flag: &str| point.words.iter().any(|word| word == flag);
        let loading = LOADING + if has("--dedup") { DEDUPLICATING } else { 0.0 };
        let each_row = match point.verb() {
            // Each shuffle has workers of its own, which load and partition the data again.
            Verb::Shuffle => loading + 2.0 * joining(point),
            _ if number == 0 => loading + VERIFYING + joining(point),
            _ => joining(point),
        };
        let building = if point.family() == Some(Family::Index) { BUILDING_AN_INDEX * r } else { 0.0 };
        LEAST_SECONDS + (each_row * (r + s) + building) / 1e9 / speed_up(point, setup)
    })
}

pub fn of_all(visits: &[Visit], setup: &Setup) -> f64 {
    visits.iter().flat_map(|visit| of_turns(visit, setup)).sum()
}

/// Many cores share the memory's bandwidth, so twice as many are taken to be 1.8 times as fast.
fn speed_up(point: &Point, setup: &Setup) -> f64 {
    let given =
        point.words.windows(2).find(|pair| pair[0] == "--threads").and_then(|pair| pair[1].parse().ok());
    let cores = given.unwrap_or(setup.topology.threads()).min(setup.topology.cpus()).max(1);
    1.8_f64.powf((cores as f64).log2())
}

/// A time to two digits at most: "40 seconds", "12 minutes", "3.5 hours".
pub fn in_words(seconds: f64) -> String {
    match seconds {
        ..90.0 => format!("{:.0} seconds", seconds.max(2.0)),
        ..5400.0 => format!("{:.0} minutes", seconds / 60.0),
        ..36_000.0 => format!("{:.1} hours", seconds / 3600.0),
        _ => format!("{:.0} hours", seconds / 3600.0),
    }
}
