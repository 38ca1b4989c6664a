//! Faults and rare states that tests bring about in a debug build.

use ljcoord_kernels::Tuple;
use ljcoord_protocol::Area;

use crate::StageContext;

/// The number of the first row of generated data, of key files and of the table S. It is 0, unless a test of a
/// debug build sets `LJCOORD_FIRST_ROW`, to reach row numbers above 2^32 without that many rows.
pub fn first_row() -> u64 {
    of_test("LJCOORD_FIRST_ROW").unwrap_or(0)
}

/// The bits of the hash by which a large table's keys are indexed. A test sets `LJCOORD_HASH_BITS` to make them collide.
pub fn hash_bits() -> u32 {
    of_test("LJCOORD_HASH_BITS").unwrap_or(64)
}

/// The most rows of a table that every node holds for itself. A test sets `LJCOORD_SMALL_ROWS` to have few rows
/// take the way of many.
pub fn most_small_rows() -> Option<u64> {
    of_test("LJCOORD_SMALL_ROWS")
}

/// The value of an environment variable, in debug builds only.
fn of_test<T: std::str::FromStr>(name: &str) -> Option<T> {
    cfg!(debug_assertions).then(|| std::env::var(name).ok()?.parse().ok()).flatten()
}

/// For the fault tests, in debug builds only: `LJCOORD_FAULT=NODE:STAGE:kill|stop|panic|rekey|renumber`.
/// The last two change the key or the payload of the node's first tuple of S.
pub fn inject(StageContext { node, areas, .. }: &mut StageContext, stage: &str) {
    let node = node.number;
    let wanted =
        || std::env::var("LJCOORD_FAULT").ok()?.strip_prefix(&format!("{node}:{stage}:")).map(String::from);
    match cfg!(debug_assertions).then(wanted).flatten().as_deref() {
        Some("panic") => panic!("injected fault"),
        Some("rekey") => areas.writing(Area::S, |s: &mut [Tuple], _| s[0].key = u64::MAX),
        Some("renumber") => areas.writing(Area::S, |s: &mut [Tuple], _| s[0].payload = u64::MAX),
        Some(signal) => ljcoord_shm::process::raise(&format!("SIG{}", signal.to_uppercase())),
        None => {}
    }
}
