//! Writing a join's rows, which arrive as pairs of row numbers.
//!
//! A file is a header, *groups* of rows in any order, and a footer. The bytes of a group do not depend on
//! where they land, so any thread of any process can make one.
//!
//! ```text
//!  Selection, Format -> Output -> header() ---------------------------------------+
//!                         |                                                       v
//!                         +-> GroupWriter: pairs, Sources -> bytes, GroupInfo -> file
//!                         +-> GroupWriter: ...                         |          ^
//!                         |                                            v          |
//!                         +-------------------------------------> footer() -------+
//! ```
//!
//! A [`GroupWriter`] cuts its pairs into batches of bounded size. [`gather`] finds the cells of a batch,
//! and the format's [`Encoder`](encoder::Encoder) adds them to the open group.

mod buffer;
mod coalesce;
mod columns;
mod content;
mod csv;
mod encoder;
mod format;
mod gather;
mod indicator;
mod inference;
mod ipc;
mod json_lines;
mod losses;
mod memory;
mod metadata;
mod naming;
mod output;
mod pandas;
mod parquet;
mod selection;
#[cfg(test)]
mod tests;
mod text;
mod times;

pub use csv::Prerendering;
pub use encoder::GroupInfo;
pub use format::{Codec, Format, FormatChoices, FormatName, ParquetEncoding};
pub use gather::Source;
pub use inference::TypeSurvey;
pub use naming::Naming;
pub use output::{GroupWriter, Output};
pub use selection::Selection;
