//! Handing the parcels that a stage has made to the nodes that they are addressed to.

use std::ops::Range;

use anyhow::Result;
use ljcoord_kernels::Side;
use ljcoord_protocol::Area;
use ljcoord_rows::parcel::{Entry, Keep, Pack, Publish, Receive};

use crate::attempt::Attempt;
use crate::memory::allow_decoding;

/// Cuts a table's parts into waves, each of which gives all decoding threads work. What is decoded exists twice while
/// it is published, so a large table is published a wave at a time.
pub fn waves(attempt: &mut Attempt, side: Side, columns: &[usize]) -> Result<Vec<Range<usize>>> {
    const MOST_WAVES: usize = 8;
    let (threads, _) = allow_decoding(attempt, side, columns, 0)?;
    let parts = attempt.tables.inputs[side].parts.len();
    let environment = attempt.nodes().environment();
    let all_threads = environment.geometry.threads.iter().map(|&own| own.min(threads)).sum();
    let most_waves = if environment.nodes() == 1 { 1 } else { MOST_WAVES };
    let wave_parts = parts.div_ceil(most_waves).max(1).next_multiple_of(all_threads);
    Ok((0..parts).step_by(wave_parts).map(|first| first..parts.min(first + wave_parts)).collect())
}

/// Prepares the nodes for decoding a wave, and returns the most bytes that they may hold after it.
pub fn room_for_wave(attempt: &mut Attempt, side: Side, columns: &[usize]) -> Result<u64> {
    let (_, room) = allow_decoding(attempt, side, columns, 0)?;
    let copies = attempt.nodes().environment().nodes().min(2) as u64;
    Ok(attempt.control.held_bytes().saturating_add(room / copies))
}

/// Lays the parcels that the last stage has made into `area`, and returns where each node's lie.
pub fn publish_parcels(attempt: &mut Attempt, name: &'static str, area: Area) -> Result<Vec<Vec<Entry>>> {
    let nodes = attempt.nodes();
    let by_sender = nodes.ask(name, Pack)?;
    nodes.reserve_items::<u8>(area, |node| by_sender[node].last().map_or(0, |entry| entry.bytes.end))?;
    nodes.ask(name, Publish(area))?;
    Ok(by_sender)
}

/// Delivers the parcels that the last stage has made, through an area that has not been used yet.
pub fn deliver_parcels(attempt: &mut Attempt, name: &'static str, area: Area) -> Result<()> {
    if attempt.nodes().environment().nodes() == 1 {
        return attempt.nodes().ask(name, Keep).map(drop);
    }
    let by_sender = publish_parcels(attempt, name, area)?;
    attempt.nodes().ask(name, Receive { area, by_sender }).map(drop)
}
