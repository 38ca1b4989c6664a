//! The stages that write the result's rows.
//!
//! Between [`OpenOutput`] and [`CloseOutput`], the pairs are written by [`Stream`] or by the threads of
//! [`ListToEncoders`]. [`WriteSingles`] then adds the rows that have cells of one table only.

mod direct;
mod kinds;
mod lane;
mod singles;
mod sink;
mod spool;
mod stored;
mod stream;

use std::fs::File;
use std::sync::Arc;

use anyhow::Result;
pub use direct::{AwaitEncoders, Encoders, Feeder, ListToEncoders};
pub use kinds::RowOrder;
use ljcoord_datasets::SyncPolicy;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_tables::{Format, Output, Selection, Source};
use ljcoord_worker::{Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};
pub use singles::{AppendSpooled, WriteSingles};
pub(crate) use sink::block_size_signal;
pub use sink::{Destination, PlacedGroup, Receiver, Sink};
use spool::Spool;
pub use stored::{ListToStore, SealPairs};
pub use stream::{Partners, Stream, Streamed};

use crate::allowance::Allowance;
use crate::hold::HeldChunks;
use crate::tables::Tables;
use crate::tasks::attempt;

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<OpenOutput>().add::<CloseOutput>().add::<ConfirmOutput>().add::<Stream>();
    table.add::<ListToStore>().add::<SealPairs>().add::<ListToEncoders>().add::<AwaitEncoders>();
    table.add::<WriteSingles>().add::<AppendSpooled>();
}

/// All that a thread needs to write rows.
pub struct Writing {
    pub output: Output,
    pub sink: Sink,
    /// The cells of each table that is held. The other table's source has no rows.
    pub held: PerSide<Source>,
    pub allowance: Allowance,
}

/// What only the stages need besides.
struct Opened {
    writing: Arc<Writing>,
    selection: Selection,
    /// The streamed table's rows without a partner, which come after all pairs.
    spool: Spool,
}

/// Takes the output, and prepares the held cells for gathering. A file's descriptor comes with the request.
#[derive(Clone, Serialize, Deserialize)]
pub struct OpenOutput {
    pub selection: Selection,
    pub format: Format,
    pub destination: Destination,
}

impl Stage for OpenOutput {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let file = context.descriptor.take().map(File::from).map(Arc::new);
        let StageContext { node, kept, .. } = context;
        let HeldChunks(mut chunks) = kept.take().unwrap_or_default();
        let tables = kept.get::<Tables>()?;
        let headings = tables.inputs.as_ref().map(|input| &input.heading);
        let source = |side: Side| Source::new(headings[side], std::mem::take(&mut chunks[side]));
        let spool = Spool::beside(&self.destination, tables.allowance.spooled_bytes());
        let writing = Writing {
            output: Output::new(headings, &self.selection, self.format)?,
            sink: Sink::new(file, self.destination, tables.control.clone()),
            held: node.pool.install(|| PerSide::from_fn(source)),
            allowance: tables.allowance,
        };
        kept.put(Opened { writing: Arc::new(writing), selection: self.selection, spool });
        Ok(())
    }
}

/// Asks where this node's groups lie, for the footer. The held cells stay until the peak has been taken.
#[derive(Serialize, Deserialize)]
pub struct CloseOutput;

impl Stage for CloseOutput {
    type Output = Vec<PlacedGroup>;

    fn run(self, context: &mut StageContext) -> Result<Self::Output> {
        Ok(context.kept.get::<Opened>()?.writing.sink.take_groups())
    }
}

/// Fails if a write of this node has been lost. The output is the seconds that any sync took.
#[derive(Serialize, Deserialize)]
pub struct ConfirmOutput(pub SyncPolicy);

impl Stage for ConfirmOutput {
    type Output = f64;

    fn run(self, context: &mut StageContext) -> Result<f64> {
        let Sink { file, destination, control, .. } = &context.kept.get::<Opened>()?.writing.sink;
        Ok(attempt(control, 0, || destination.confirm(file.as_deref(), self.0))?)
    }
}
