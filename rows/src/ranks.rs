//! Under MPI, whole rows go to the rank that owns their key's value, so that each rank can join on its own.
//!
//! ```text
//! a part for each thread --SplitRows--> parcels --Pack, Publish--> outbox --Gather--> inbox --StoreRows--> file
//! ```
//!
//! This repeats in rounds, so a rank has only one round's rows in memory. The file has no name, and lies in
//! the folder for temporary files. A row without a key stays with the rank that has read it.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::{ArrayRef, Int64Array};
use ljcoord_datasets::SyncPolicy;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::{Area, Sharing};
use ljcoord_tables::{Remarks, Typing};
use ljcoord_worker::{Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use crate::input::{Place, Received, arrays_of};
use crate::parcel::{self, Entry, Outgoing};
use crate::tables::Tables;
use crate::write::block_size_signal;
use crate::{Input, Part, tasks};

pub const OUTBOX: Area = Area::named("rows-out", Sharing::Owner);
pub const INBOX: Area = Area::named("rows-in", Sharing::Owner);

/// A part of received rows is complete once it has this many.
const PART_ROWS: u64 = 1 << 17;

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<SplitRows>().add::<StoreRows>();
}

/// Decodes this node's share of some parts into parcels for the owners of the rows.
#[derive(Serialize, Deserialize)]
pub struct SplitRows {
    pub side: Side,
    /// The columns that are sent besides the keys.
    pub columns: Vec<usize>,
    pub parts: Range<usize>,
}

impl Stage for SplitRows {
    type Output = Remarks;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Remarks> {
        let tables = kept.get::<Tables>()?;
        let typing = kept.get::<Typing>()?;
        let input = &tables.inputs[self.side];
        let columns = tables.with_keys(self.side, &self.columns);
        let ranks = node.geometry.nodes().len();
        let by_part = tasks::run(node, tables, tasks::own_share(node, self.parts), |part| {
            let mut parcels = Vec::new();
            let remarks = input.decode(part, &columns, &mut |chunk| {
                let owners = typing.values(self.side, &input.heading, &chunk)?.owners(ranks).into_iter();
                let owners = owners.map(|owner| if owner == u32::MAX { node.number as u32 } else { owner });
                parcels.extend(parcel::split(owners, ranks, chunk.first_row, |picked| {
                    let numbers: Int64Array = picked.unary(|row| chunk.first_row as i64 + i64::from(row));
                    let cells = arrays_of(&chunk, &columns)
                        .map(|array| Ok(arrow_select::take::take(&array, picked, None)?));
                    cells.chain([Ok(Arc::new(numbers) as ArrayRef)]).collect()
                })?);
                Ok(())
            })?;
            Ok((parcels, remarks))
        })?;
        Ok(Outgoing::keep_those_of(by_part, kept))
    }
}

/// The rows of one table that this rank has received.
struct Store {
    file: File,
    columns: Vec<usize>,
    bytes: u64,
    parts: Vec<Part>,
}

#[derive(Default)]
struct Stores(PerSide<Option<Store>>);

impl Store {
    /// Notes a parcel that follows the earlier ones in the file.
    fn add(&mut self, entry: &Entry) {
        let bytes = self.bytes..self.bytes + entry.bytes.len() as u64;
        self.bytes = bytes.end;
        match self.parts.last_mut() {
            Some(Part { rows, place: Place::Parcels(parcels), .. }) if *rows < PART_ROWS => {
                *rows += entry.rows as u64;
                parcels.push(bytes);
            }
            last => {
                let first_row = last.map_or(0, |part| part.row_numbers().end);
                self.parts.push(Part {
                    first_row,
                    rows: entry.rows as u64,
                    place: Place::Parcels(vec![bytes]),
                });
            }
        }
    }
}

fn no_room() -> String {
    let folder = std::env::temp_dir();
    format!("cannot keep the received rows in {}; set TMPDIR to a folder with room", folder.display())
}

/// Appends the parcels in the inbox to the rank's file. It runs at least once for each table.
#[derive(Serialize, Deserialize)]
pub struct StoreRows {
    pub side: Side,
    /// As in [`SplitRows`].
    pub columns: Vec<usize>,
    /// The parcels in the order in which they lie in the inbox.
    pub entries: Vec<Entry>,
}

impl Stage for StoreRows {
    type Output = ();

    fn run(self, StageContext { areas, kept, .. }: &mut StageContext) -> Result<()> {
        let mut stores: Stores = kept.take().unwrap_or_default();
        let mut store = match stores.0[self.side].take() {
            Some(store) => store,
            None => Store {
                file: tempfile::tempfile().with_context(no_room)?,
                columns: kept.get::<Tables>()?.with_keys(self.side, &self.columns),
                bytes: 0,
                parts: Vec::new(),
            },
        };
        // The parcels of one round go into the order of their rows, which the ring has rotated.
        let mut inbox: &[u8] = areas.own(INBOX);
        let in_inbox =
            |entry: Entry| (inbox.split_off(..entry.bytes.len()).expect("the plan reserves room"), entry);
        let mut parcels: Vec<_> = self.entries.into_iter().map(in_inbox).collect();
        parcels.sort_by_key(|(_, entry)| entry.address.label);
        block_size_signal()?;
        for (bytes, entry) in parcels {
            store.file.write_all(bytes).with_context(no_room)?;
            store.add(&entry);
        }
        stores.0[self.side] = Some(store);
        kept.put(stores);
        Ok(())
    }
}

/// What a rank has to join on its own, once all rows have arrived.
pub struct Share {
    pub inputs: PerSide<Input>,
    pub key_columns: PerSide<Vec<usize>>,
    pub typing: Typing,
    /// Other processes open the files through these descriptors.
    pub files: Vec<File>,
}

impl Share {
    pub fn take(StageContext { kept, .. }: &mut StageContext) -> Result<Self> {
        let Tables { inputs, key_columns, .. } = kept.take()?;
        let Stores(mut stores) = kept.take()?;
        let mut files = Vec::new();
        let mut replace = |input: Input, side| {
            let Store { file, columns, parts, .. } = stores[side].take().expect("both tables were stored");
            SyncPolicy::Auto.confirm(&file).with_context(no_room)?;
            let path = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into();
            files.push(file);
            input.replaced_by(Received { path, columns }, parts)
        };
        let inputs = PerSide { r: replace(inputs.r, Side::R)?, s: replace(inputs.s, Side::S)? };
        Ok(Self { inputs, key_columns, typing: kept.take()?, files })
    }
}
