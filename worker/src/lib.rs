//! The worker process: it holds one node's share of the data, and runs [`Stage`]s when it is told to.
//!
//! ```text
//! socket or MPI -> Dispatcher -> StageTable -> Stage::run(&mut StageContext)
//!                                                 node    the pool, the geometry, the output
//!                                                 areas   the mapped segments
//!                                                 state   what earlier stages of this run have left
//! ```
//!
//! The worker knows no join. It has the stages that all joins share: [`upkeep`] of its memory, the
//! [`scan`] of the inputs, the work on whole [`relations`], the [`shuffle`], wide [`payloads`], the [`Gather`] of whole areas,
//! and [`observe`]. The stages of the joins come in the [`StageTable`] that is given to [`serve`].
//!
//! A stage may rely on two things. All nodes have finished the stage before, so whatever that wrote can
//! be read. And a panic on any thread ends the process, so no lock is ever poisoned and no thread is left
//! waiting for another. The stages that also run [in the caller's process](StageContext::in_process) cannot
//! rely on the second.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod areas;
mod channels;
mod context;
mod dispatcher;
mod exchange;
mod faults;
mod gather;
pub mod observe;
mod outlet;
mod output;
pub mod payloads;
mod pool;
#[cfg(feature = "mpi")]
pub mod ranks;
pub mod relations;
pub mod scan;
pub mod shuffle;
mod stage;
mod state;
mod trace;
pub mod upkeep;

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
pub use areas::Areas;
pub use channels::SendPairs;
pub use context::{Node, StageContext};
pub use exchange::{Moved, NodeTraffic};
pub use faults::{first_row, hash_bits, most_small_rows};
pub use gather::Gather;
use ljcoord_protocol::report::Build;
use ljcoord_protocol::{FromWorker, Request, frame};
use ljcoord_shm::{memory, process};
pub use outlet::PairReader;
pub use output::{BufferPairs, JoinStats, Matches};
pub use pool::Pool;
pub use stage::{Stage, StageTable, envelope};
pub use state::RunState;

use crate::dispatcher::Dispatcher;
use crate::exchange::SharedMemory;

/// The number of tuples that a thread takes at a time from a node's chunk.
pub const MORSEL: usize = 1 << 16;

/// Serves the coordinator `parent` over the socket that is standard input, until it hangs up. A coordinator
/// of another build than `build` gets the greeting and nothing more, and tells the user why.
pub fn serve(parent: u32, build: Build, stages: StageTable) -> Result<()> {
    process::die_with_parent(parent)?;
    process::close_inherited_descriptors();
    memory::limit_arenas();
    let socket = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    frame::write(&socket, &build.greeting())?;
    if frame::read(&socket)? != Some(build.greeting()) {
        return Ok(());
    }
    let replies = Arc::new(Mutex::new(socket.try_clone()?));
    let send =
        move |message| frame::write(&*replies.lock().unwrap_or_else(PoisonError::into_inner), &message);
    let send_last_words = send.clone();
    // A panic on any thread ends the process, so that no other thread is left waiting for it.
    ljcoord_errors::on_panic(move |panic| {
        let _ = send_last_words(FromWorker::Panic(panic));
        process::abort_without_core()
    });
    let mut dispatcher = Dispatcher::new(stages, Rc::new(SharedMemory));
    while let Some(request) = frame::read::<Request>(&socket)? {
        let descriptor = request.has_descriptor.then(|| process::receive_fd(&socket)).transpose()?;
        send(FromWorker::Reply(dispatcher.obey(request, descriptor)))?;
    }
    Ok(())
}
