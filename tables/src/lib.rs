//! Users' tables: reading them, mapping their key columns to exact `u64` keys, and writing joined rows.
//!
//! The join engine knows only tuples of a `u64` key and a row number. This crate turns the tables R and S
//! into such tuples, and turns the pairs of row numbers that the engine finds back into rows:
//!
//! ```text
//! file -> Opened -> Table -> Keys -> (key, row) tuples -> the engine
//!                     |                                       |
//!                     | cells                                 | [row of R, row of S] for each match
//!                     v                                       v
//!    output file <- Writer <----------------------------------+
//!                     ^                                       |
//!                     +---- rows without a partner <- Rows <--+
//! ```
//!
//! [`Opened`] knows a file's columns, and [`Table`] holds the cells of those that are needed. [`Keys`]
//! codes the key columns of both tables together. [`Rows`] adds what outer, semi and anti joins need
//! beyond the matches, and [`Writer`] writes the columns that a [`Selection`] names.
//!
//! # Invariants
//!
//! - A row number counts a table's data rows from 0, in the file's order. Rows whose key is NULL keep
//!   their numbers, though they yield no tuple.
//! - A key of R equals a key of S exactly when their values are equal. No key is reduced to a hash.
//! - Input that could be read in two ways is an error that names the flag to settle it. What is skipped or
//!   assumed is reported through [`Notify`]; the crate prints nothing.
//!
//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod annotation;
mod chunk;
mod keys;
mod names;
mod narrow;
mod read;
mod rows;
mod stored;
mod table;
mod write;

pub use chunk::{Chunk, ColumnHeading, Heading, LineMark};
pub use keys::{
    Comparison, DateFormat, KeyType, KeyValues, Keys, Lookup, Survey, Typing, code, note_near_matches, rank,
    show_key,
};
pub use narrow::compact;
pub use read::{
    Dialect, Header, Location, Measure, Opened, Remainder, Remarks, Symbol, Unit, is_table, pattern_covers,
};
pub use rows::{ABSENT, Kind, Rows};
pub use stored::Stored;
pub use table::Table;
pub use write::{Codec, Format, GroupInfo, GroupWriter, Output, Selection, Source, TypeSurvey, Writer};

/// Tells the user of something that was skipped or assumed.
pub type Notify<'a> = &'a (dyn Fn(String) + Sync);

/// Sets the number of threads that decode and encode, unless they have started already.
pub fn limit_threads(threads: usize) {
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let _ = rayon::ThreadPoolBuilder::new().num_threads(threads.min(cpus)).build_global();
}
