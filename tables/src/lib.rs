//! Users' tables: reading them, mapping their key columns to exact `u64` keys, and writing joined rows.
//!
//! ```text
//! Opened -> Table -> Keys -> (the engine's pairs) -> Rows -> Writer
//! ```
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod annotation;
mod keys;
mod names;
mod narrow;
mod read;
mod rows;
mod stored;
mod table;
mod write;

pub use keys::{Comparison, KeyType, Keys};
pub use read::{Dialect, Header, Opened, Remainder, is_table};
pub use rows::{Kind, Rows};
pub use stored::Stored;
pub use table::Table;
pub use write::{Codec, Format, Selection, Writer};

/// Tells the user of something that was skipped or assumed.
pub type Notify<'a> = &'a (dyn Fn(String) + Sync);

/// Sets the number of threads that decode and encode, unless they have started already.
pub fn limit_threads(threads: usize) {
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let _ = rayon::ThreadPoolBuilder::new().num_threads(threads.min(cpus)).build_global();
}

/// An error in what was asked for, not in the data.
#[derive(Debug)]
pub struct Unanswerable(pub String);

impl std::fmt::Display for Unanswerable {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Unanswerable {}
