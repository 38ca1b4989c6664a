//! The names of stages, as reports, traces and errors give them. Users' scripts rely on these, so none ever changes.

/// Starting the workers.
pub const START: &str = "start";
/// Mapping, faulting and freeing memory, and other upkeep between joins.
pub const SETUP: &str = "setup";
/// Writing the tuples of the relations.
pub const LOAD: &str = "load";
/// A look at the keys, to choose a join or to decide on a semi-join filter.
pub const CHOOSE: &str = "choose";
/// Building a semi-join filter, and dropping the rows that do not pass it.
pub const FILTER: &str = "filter";
/// Drawing keys for a model or for cuts.
pub const SAMPLE: &str = "sample";
/// Fitting a model.
pub const TRAIN: &str = "train";
/// Sending the models to all nodes.
pub const BROADCAST: &str = "broadcast";
/// Scattering tuples into partitions.
pub const PARTITION: &str = "partition";
/// Moving tuples to the nodes that join them.
pub const SHUFFLE: &str = "shuffle";
/// Sorting partitions or runs.
pub const SORT: &str = "sort";
/// Sorting a relation into runs, where it lies before any shuffle.
pub const SORT_RUNS: &str = "sort-runs";
/// Fetching the partitions of S that lie on the border of two nodes.
pub const OVERLAP: &str = "overlap";
/// Merging sorted runs.
pub const MERGE: &str = "merge";
/// Emptying a shared hash table.
pub const CLEAR: &str = "clear";
/// Building a hash table or an index.
pub const BUILD: &str = "build";
/// Copying an index to the other nodes, or the inputs to time a plain copy.
pub const COPY: &str = "copy";
/// Looking up the keys of S.
pub const PROBE: &str = "probe";
/// Finding the matches.
pub const JOIN: &str = "join";
/// Fetching the wide payloads of the matches.
pub const FETCH: &str = "fetch";
/// Reading partitions in place, in a study of the shuffle.
pub const READ: &str = "read";
/// Decoding the columns of tables.
pub const SCAN: &str = "scan";
/// Sending the rows of tables to the ranks that own their keys.
pub const EXCHANGE: &str = "exchange";
/// Collecting the cells of rows, or the parts of a sorted relation.
pub const GATHER: &str = "gather";
/// Encoding rows and appending them to the output.
pub const WRITE: &str = "write";
/// Counting the rows without a partner, and writing the output's footer.
pub const FINISH: &str = "finish";
/// Making sure that no write to the output was lost.
pub const SYNC: &str = "sync";
/// Splitting the time of an index's probes.
pub const PROFILE: &str = "profile";
/// Computing the answer again by a plain method.
pub const VERIFY: &str = "verify";
/// Asking the kernel where pages and threads are.
pub const AUDIT: &str = "audit";
/// Collecting what the workers have measured.
pub const REPORT: &str = "report";
