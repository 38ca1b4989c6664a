//! Temporary files that have a name, and must not outlive the process.
//!
//! A destructor removes such a file when all goes well or an error is returned. This module covers the other
//! ends: `exit`, and the signals with which users and batch systems stop a job. Only SIGKILL leaves the file.

use std::ffi::{CString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicPtr, AtomicU32};

use nix::libc;

/// A signal handler cannot take a lock, so the paths lie in a fixed array. Whoever swaps a path out owns it.
static PATHS: [AtomicPtr<c_char>; 64] = [const { AtomicPtr::new(null_mut()) }; 64];
/// The process that has listed each path. A forked child must leave its parent's files alone.
static OWNERS: [AtomicU32; 64] = [const { AtomicU32::new(0) }; 64];

/// While this lives, its file is removed if the process ends. Dropping it leaves the file as it is.
pub struct Leftover {
    /// There is none if the array was full.
    slot: Option<usize>,
}

impl Leftover {
    pub fn watch(path: &Path) -> std::io::Result<Self> {
        static HANDLERS: Once = Once::new();
        HANDLERS.call_once(install_handlers);
        let path = CString::new(std::path::absolute(path)?.as_os_str().as_bytes())?;
        let claim = |owner: &AtomicU32| owner.compare_exchange(0, std::process::id(), SeqCst, SeqCst).is_ok();
        let slot = OWNERS.iter().position(claim);
        slot.inspect(|&slot| PATHS[slot].store(path.into_raw(), SeqCst));
        Ok(Self { slot })
    }
}

impl Drop for Leftover {
    fn drop(&mut self) {
        let Some(slot) = self.slot else { return };
        let path = PATHS[slot].swap(null_mut(), SeqCst);
        if !path.is_null() {
            // SAFETY: the pointer is from `into_raw`, and the swap has made this its only owner.
            drop(unsafe { CString::from_raw(path) });
        }
        OWNERS[slot].store(0, SeqCst);
    }
}

/// Removes all watched files, for a process that is about to end. A signal handler may call it.
pub extern "C" fn remove_all() {
    for (path, _) in PATHS.iter().zip(&OWNERS).filter(|(_, owner)| owner.load(SeqCst) == std::process::id()) {
        let path = path.swap(null_mut(), SeqCst);
        if !path.is_null() {
            // SAFETY: the pointer is a C string, and since the swap nobody else can free it.
            unsafe { libc::unlink(path) };
        }
    }
}

extern "C" fn remove_all_and_die(signal: c_int) {
    remove_all();
    // SAFETY: both calls are allowed in a handler. The signal arrives again once the handler has returned.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}

/// Only signals that would end the process get a handler. One that is ignored, as under `nohup`, or that
/// the program handles, as Python does with Ctrl-C, stays as it is.
fn install_handlers() {
    use libc::{SIGABRT, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ};
    // SAFETY: all zero is a valid `sigaction`, and both handlers make only calls that are allowed in them.
    unsafe {
        libc::atexit(remove_all);
        for signal in [SIGHUP, SIGINT, SIGQUIT, SIGABRT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ] {
            let mut action: libc::sigaction = std::mem::zeroed();
            if libc::sigaction(signal, std::ptr::null(), &mut action) == 0
                && action.sa_sigaction == libc::SIG_DFL
            {
                action.sa_sigaction = remove_all_and_die as extern "C" fn(c_int) as usize;
                libc::sigaction(signal, &action, null_mut());
            }
        }
    }
}
