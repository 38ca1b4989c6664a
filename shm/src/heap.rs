//! An allocator for a process that makes large results again and again.
//!
//! It takes its memory in huge pages and uses freed blocks again, where the C library's allocator would
//! fault each 4 KiB of each result anew.

pub use mimalloc::MiMalloc as Allocator;

/// Gives the kernel all memory that is free. The allocator does that by itself only while it is in use.
pub fn return_unused() {
    // SAFETY: both calls may come from any thread at any time, and touch no memory that is in use.
    unsafe {
        // On a thread that has never allocated, collecting would do nothing.
        libmimalloc_sys::mi_thread_init();
        libmimalloc_sys::mi_collect(true);
    }
}
