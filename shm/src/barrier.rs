//! A barrier for threads of several processes, on a few words of a segment.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use nix::libc;

/// One thread that has left, in `Barrier::counts`.
const LEFT: u64 = 1 << 32;

/// All zero is a barrier that nobody has come to.
#[derive(Default)]
#[repr(C)]
pub struct Barrier {
    /// The threads that wait, in the low half, and those that have left, in the high half.
    counts: AtomicU64,
    round: AtomicU32,
}

impl Barrier {
    /// Returns when each of `parties` threads has called it or has left. If one dies first, the
    /// coordinator ends the rest.
    pub fn wait(&self, parties: usize) {
        let round = self.round.load(Ordering::Acquire);
        self.arrive(1, parties);
        while self.round.load(Ordering::Acquire) == round {
            self.futex(libc::FUTEX_WAIT, round);
        }
    }

    /// Lets the others go on without the calling thread. When all have left, the barrier is as new.
    pub fn leave(&self, parties: usize) {
        self.arrive(LEFT, parties);
    }

    fn arrive(&self, count: u64, parties: usize) {
        let counts = self.counts.fetch_add(count, Ordering::AcqRel) + count;
        let waiting = counts % LEFT;
        if waiting + counts / LEFT == parties as u64 {
            // All others wait or have left, so no one else writes now.
            self.counts.store(if waiting == 0 { 0 } else { counts - waiting }, Ordering::Relaxed);
            self.round.fetch_add(1, Ordering::Release);
            self.futex(libc::FUTEX_WAKE, i32::MAX as u32);
        }
    }

    fn futex(&self, operation: i32, value: u32) {
        // SAFETY: the word is valid and aligned, and waiting or waking does not write to it.
        unsafe { libc::syscall(libc::SYS_futex, self.round.as_ptr(), operation, value, 0usize) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_thread_gets_a_round_ahead() {
        let barrier = Barrier::default();
        let calls = AtomicU32::new(0);
        let rounds = || {
            (1..=200)
                .filter(|round| {
                    calls.fetch_add(1, Ordering::SeqCst);
                    barrier.wait(4);
                    calls.load(Ordering::SeqCst) < 4 * round
                })
                .count()
        };
        let early =
            std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(rounds)).map(|t| t.join().unwrap()));
        assert_eq!(early, [0; 4]);
    }

    #[test]
    fn threads_that_leave_hold_up_no_one_and_leave_it_as_new() {
        let barrier = Barrier::default();
        std::thread::scope(|scope| {
            for rounds in [0, 3, 50, 200] {
                let barrier = &barrier;
                scope.spawn(move || {
                    (0..rounds).for_each(|_| barrier.wait(4));
                    barrier.leave(4);
                });
            }
        });
        assert_eq!(barrier.counts.into_inner(), 0);
        assert_eq!(barrier.round.into_inner(), 201);
    }
}
