//! A barrier for threads of several processes, on two words of a segment.

use std::sync::atomic::{AtomicU32, Ordering};

use nix::libc;

/// Returns when `parties` threads have called it. If one dies first, the coordinator ends the rest.
pub fn wait([arrived, round]: &[AtomicU32; 2], parties: usize) {
    let futex = |operation: i32, value: u32| {
        // SAFETY: the word is valid and aligned, and waiting or waking does not write to it.
        unsafe { libc::syscall(libc::SYS_futex, round.as_ptr(), operation, value, 0usize) };
    };
    let this_round = round.load(Ordering::Acquire);
    if arrived.fetch_add(1, Ordering::AcqRel) as usize + 1 == parties {
        arrived.store(0, Ordering::Relaxed);
        round.fetch_add(1, Ordering::Release);
        return futex(libc::FUTEX_WAKE, i32::MAX as u32);
    }
    while round.load(Ordering::Acquire) == this_round {
        futex(libc::FUTEX_WAIT, this_round);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_thread_gets_a_round_ahead() {
        let (words, calls) = (Default::default(), AtomicU32::new(0));
        let rounds = || {
            (1..=200)
                .filter(|round| {
                    calls.fetch_add(1, Ordering::SeqCst);
                    wait(&words, 4);
                    calls.load(Ordering::SeqCst) < 4 * round
                })
                .count()
        };
        let early =
            std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(rounds)).map(|t| t.join().unwrap()));
        assert_eq!(early, [0; 4]);
    }
}
