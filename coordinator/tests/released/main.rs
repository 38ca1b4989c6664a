//! What version 0.1.0 released, seen from outside: through the binary and the public library alone.
//!
//! A later release may add commands, flags, values, joins, experiments and JSON fields. It may not remove
//! or rename a released one, or change its type, default or meaning. Help and error prose is not pinned.
//!
//! The files in `fixtures/printed` and `fixtures/stored`, and the figures in `fixtures/*.txt`, come from the
//! 0.1.0 binary, with the names of the CPU, the kernel and the working folder taken out. A failure here
//! is mended in the product and never by writing them anew. A later release adds fixtures of its own.

mod commands;
mod example;
mod exit_codes;
mod experiments;
mod fixture;
mod folder;
mod generators;
mod join_flags;
mod json_fields;
mod library;
mod machine_flags;
#[cfg(feature = "mpi")]
mod mpi;
mod report;
mod resident;
mod results;
mod shape;
mod shuffle;
mod sosd;
mod stages;
mod table_input;
mod table_output;
mod values;
