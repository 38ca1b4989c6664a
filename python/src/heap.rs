//! The module's allocator, and the thread that gives its free memory back to the kernel.
//!
//! Results are freed by other libraries, at any time, and also after their engine has ended.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use ljcoord_shm::heap::{Allocator, return_unused};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

const INTERVAL: Duration = Duration::from_secs(1);

static WAS_USED: AtomicBool = AtomicBool::new(false);

/// Keeps the free memory for a little longer, as a join is running.
pub fn note_use() {
    WAS_USED.store(true, Ordering::Relaxed);
}

/// Starts the thread, unless this process has it already.
pub fn start_returning() -> std::io::Result<()> {
    static PROCESS: AtomicU32 = AtomicU32::new(0);
    if PROCESS.swap(std::process::id(), Ordering::Relaxed) == std::process::id() {
        return Ok(());
    }
    let keep_returning = || {
        loop {
            std::thread::sleep(INTERVAL);
            if !WAS_USED.swap(false, Ordering::Relaxed) {
                return_unused();
            }
        }
    };
    std::thread::Builder::new().name("ljcoord-heap".into()).spawn(keep_returning).map(drop)
}
