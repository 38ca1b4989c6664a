//! Handing the parcels that a stage has made to the nodes that they are addressed to.

use anyhow::Result;
use ljcoord_protocol::Area;
use ljcoord_rows::parcel::{Entry, Keep, Pack, Publish, Receive};

use crate::attempt::Attempt;

/// Lays the parcels that the last stage has made into `area`, and returns where each node's lie.
pub fn publish_parcels(attempt: &mut Attempt, name: &'static str, area: Area) -> Result<Vec<Vec<Entry>>> {
    let nodes = attempt.nodes();
    let by_sender = nodes.ask(name, Pack)?;
    nodes.reserve_items::<u8>(area, |node| by_sender[node].last().map_or(0, |entry| entry.bytes.end))?;
    nodes.ask(name, Publish(area))?;
    Ok(by_sender)
}

/// Delivers the parcels that the last stage has made, through an area that has not been used yet. Returns
/// those that have travelled, which on a single node are none.
pub fn deliver_parcels(attempt: &mut Attempt, name: &'static str, area: Area) -> Result<Vec<Entry>> {
    if attempt.nodes().environment().nodes() == 1 {
        return attempt.nodes().ask(name, Keep).map(|_| Vec::new());
    }
    let by_sender = publish_parcels(attempt, name, area)?;
    let entries = by_sender.concat();
    attempt.nodes().ask(name, Receive { area, by_sender }).map(|_| entries)
}
