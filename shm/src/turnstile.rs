//! Lets the threads of several processes take turns, in the order of their tickets.

use std::sync::atomic::{AtomicU32, Ordering};

use nix::libc;

/// The bit of `Turnstile::serving` that says that no more turns will come.
const CLOSED: u32 = 1 << 31;

/// All zero is a turnstile at which it is the turn of ticket 0. Tickets are below 2^31.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Turnstile {
    serving: AtomicU32,
    drawn: AtomicU32,
}

impl Turnstile {
    /// The next ticket, for threads that only need to come one at a time.
    pub fn draw(&self) -> u32 {
        self.drawn.fetch_add(1, Ordering::Relaxed)
    }

    pub fn is_turn_of(&self, ticket: u32) -> bool {
        self.serving.load(Ordering::Acquire) == ticket
    }

    pub fn is_closed(&self) -> bool {
        self.serving.load(Ordering::Acquire) & CLOSED != 0
    }

    /// Waits for the turn of `ticket`. Returns `false` if the turnstile is closed first.
    #[must_use]
    pub fn wait(&self, ticket: u32) -> bool {
        loop {
            match self.serving.load(Ordering::Acquire) {
                serving if serving & CLOSED != 0 => return false,
                serving if serving == ticket => return true,
                serving => self.futex(libc::FUTEX_WAIT_BITSET, serving, bit_of(ticket)),
            }
        }
    }

    /// Ends the present turn. Only the thread whose turn it is may call this.
    pub fn pass(&self) {
        let next = self.serving.fetch_add(1, Ordering::Release) + 1;
        self.futex(libc::FUTEX_WAKE_BITSET, i32::MAX as u32, bit_of(next));
    }

    /// Ends all waiting, now and later.
    pub fn close(&self) {
        self.serving.fetch_or(CLOSED, Ordering::Release);
        self.futex(libc::FUTEX_WAKE_BITSET, i32::MAX as u32, u32::MAX);
    }

    /// Starts again at ticket 0. No thread may be using the turnstile.
    pub fn reset(&self) {
        self.serving.store(0, Ordering::Release);
        self.drawn.store(0, Ordering::Release);
    }

    fn futex(&self, operation: i32, value: u32, bits: u32) {
        // SAFETY: the word is valid and aligned, and waiting or waking does not write to it.
        unsafe {
            libc::syscall(libc::SYS_futex, self.serving.as_ptr(), operation, value, 0usize, 0usize, bits)
        };
    }
}

/// A thread sleeps on the bit of its ticket, so that the end of a turn wakes few of hundreds.
fn bit_of(ticket: u32) -> u32 {
    1 << (ticket % u32::BITS)
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[test]
    fn turns_come_in_the_order_of_the_tickets() {
        let turnstile = Turnstile::default();
        let served = Mutex::new(Vec::new());
        let take_turns = |first: u32| {
            for ticket in (first..400).step_by(40) {
                assert!(turnstile.wait(ticket));
                served.lock().unwrap().push(ticket);
                turnstile.pass();
            }
        };
        std::thread::scope(|scope| {
            (0..40).rev().for_each(|first| _ = scope.spawn(move || take_turns(first)))
        });
        assert!(served.into_inner().unwrap().into_iter().eq(0..400));
    }

    #[test]
    fn closing_ends_every_wait() {
        let turnstile = &Turnstile::default();
        std::thread::scope(|scope| {
            let waiters = [1, 2, 33].map(|ticket| scope.spawn(move || turnstile.wait(ticket)));
            turnstile.close();
            assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [false; 3]);
        });
        assert!(!turnstile.wait(0));
    }
}
