//! What the coordinator and its workers say to each other, and the report of a run.
//!
//! The conversation goes in rounds. The coordinator sends every worker one [`Request`], and every worker
//! sends back exactly one [`Reply`]. No worker speaks unasked, unless to say that it has panicked, so the end
//! of a round is a barrier: what any worker wrote in one round, all may read in the next.
//!
//! ```text
//! coordinator                         worker
//!     | -- Start(binding, threads) ----> |   pins its pool
//!     | <------------------ Started ---- |
//!     | -- Run(Envelope of a stage) ---> |   finds the stage's type by its name, and runs it
//!     | <------- the stage's output ---- |
//!     :                                  :
//! ```
//!
//! The protocol knows no join and no stage: an [`Envelope`] carries a stage as a name and bytes. Tuples
//! never travel in messages. They lie in [`Area`]s, laid out as the [`Geometry`] says.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod area;
pub mod frame;
mod geometry;
mod order;
pub mod raw_words;
pub mod report;
pub mod shuffle;
pub mod stage;

pub use area::{Area, AreaPart, Sharing};
pub use geometry::{Geometry, share};
pub use order::{
    Envelope, FromWorker, Introduction, Order, PairOrder, Payload, Reply, Request, SimdChoice, Start,
    Started, WorkerCpu,
};
