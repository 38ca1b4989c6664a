//! A guard against the panics of other crates on damaged files.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use anyhow::{Result, anyhow};
use ljcoord_errors::{Error, ErrorKind};

/// Runs a decoder on this thread. The Arrow and Parquet crates panic on some damaged files, which here
/// becomes an error and prints nothing. Any error keeps its kind, and has its message put on one line.
pub(crate) fn guarded<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    thread_local!(static GUARDED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !GUARDED.get() {
                print(panic)
            }
        }));
    });
    let before = GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(decode));
    GUARDED.set(before);
    let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("its lengths or offsets contradict each other")));
    outcome.map_err(|error| {
        let line = error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
        Error::new(ErrorKind::of(&error), line).into()
    })
}
