//! One-way channels in shared memory, each from one thread to one thread of another process.
//!
//! A channel is a buffer and a [`Turnstile`]. The sender has the even turns, in which it fills the buffer,
//! and the receiver has the odd ones, in which it reads. Where both threads run on one core, the items
//! never leave its cache.
//!
//! ```text
//! | turnstile | bytes filled | buffer ................................ |      a region for each channel
//! ```

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use bytemuck::Pod;

use crate::{Layout, Mapping, Pages, Turnstile};

const REGION_BYTES: usize = 512 << 10;
const BUFFER_BYTES: usize = REGION_BYTES - size_of::<Header>();

/// All zero is an empty channel, at which it is the sender's turn.
#[repr(C)]
struct Header {
    turns: Turnstile,
    filled: AtomicUsize,
}

/// What this process knows of its end of a channel.
#[derive(Default)]
struct End {
    /// How often the buffer has been handed over.
    rounds: u32,
    /// The bytes that the sender has put into the buffer in this round.
    filled: usize,
}

fn locked(end: &Mutex<End>) -> MutexGuard<'_, End> {
    end.lock().unwrap_or_else(PoisonError::into_inner)
}

/// One process sends on a channel and one receives. Both use one type of item, whose size divides 64.
pub struct Channels {
    segment: Mapping,
    senders: Vec<Mutex<End>>,
    receivers: Vec<Mutex<End>>,
}

impl Channels {
    /// The number of items that fill a buffer, which is then handed to the receiver.
    pub const fn capacity<T>() -> usize {
        BUFFER_BYTES / size_of::<T>()
    }

    pub fn create(count: usize) -> Result<(OwnedFd, Self)> {
        let (descriptor, segment) = Mapping::create(&vec![REGION_BYTES; count], Pages::Small, false)?;
        Ok((descriptor, Self::within(segment)))
    }

    pub fn map(descriptor: &OwnedFd, count: usize) -> Result<Self> {
        Mapping::map(descriptor, Layout::new(&vec![REGION_BYTES; count], Pages::Small)).map(Self::within)
    }

    fn within(segment: Mapping) -> Self {
        let ends = || (0..segment.layout().regions()).map(|_| Mutex::default()).collect();
        Self { senders: ends(), receivers: ends(), segment }
    }

    fn header(&self, channel: usize) -> &Header {
        // SAFETY: the region is mapped, aligned and at first zero, and its start is only used as a header.
        unsafe { &*self.segment.address(self.segment.layout().region(channel).start).cast() }
    }

    fn buffer(&self, channel: usize) -> *mut u8 {
        self.segment.address(self.segment.layout().region(channel).start + size_of::<Header>())
    }

    /// Waits while the receiver is busy. Returns `false` if the channel has been closed.
    #[must_use]
    pub fn send<T: Pod>(&self, channel: usize, items: &[T]) -> bool {
        let mut end = locked(&self.senders[channel]);
        let mut bytes: &[u8] = bytemuck::cast_slice(items);
        while !bytes.is_empty() {
            if !self.header(channel).turns.wait(2 * end.rounds) {
                return false;
            }
            // SAFETY: the buffer is mapped, it is the sender's turn, and this thread holds the sender's end.
            let buffer = unsafe { std::slice::from_raw_parts_mut(self.buffer(channel), BUFFER_BYTES) };
            let (now, later) = bytes.split_at(bytes.len().min(BUFFER_BYTES - end.filled));
            buffer[end.filled..][..now.len()].copy_from_slice(now);
            end.filled += now.len();
            bytes = later;
            if end.filled == BUFFER_BYTES {
                self.hand_over(channel, &mut end);
            }
        }
        true
    }

    fn hand_over(&self, channel: usize, end: &mut End) {
        let header = self.header(channel);
        header.filled.store(std::mem::take(&mut end.filled), Ordering::Relaxed);
        end.rounds += 1;
        header.turns.pass();
    }

    /// Returns once the receivers have read all that was sent on `channels`, or have closed them.
    pub fn flush(&self, channels: std::ops::Range<usize>) {
        for channel in channels.clone() {
            let mut end = locked(&self.senders[channel]);
            if end.filled > 0 {
                self.hand_over(channel, &mut end);
            }
        }
        for channel in channels {
            let _ = self.header(channel).turns.wait(2 * locked(&self.senders[channel]).rounds);
        }
    }

    /// Waits for the next buffer, and shows it to `visit`. Returns `false` if the channel is closed first.
    pub fn receive<T: Pod>(&self, channel: usize, visit: impl FnOnce(&[T]) -> Result<()>) -> Result<bool> {
        let mut end = locked(&self.receivers[channel]);
        let header = self.header(channel);
        if !header.turns.wait(2 * end.rounds + 1) {
            return Ok(false);
        }
        let filled = header.filled.load(Ordering::Relaxed).min(BUFFER_BYTES);
        // SAFETY: the buffer is mapped, and nobody writes it until this thread passes the turn on.
        visit(bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(self.buffer(channel), filled) }))?;
        end.rounds += 1;
        header.turns.pass();
        Ok(true)
    }

    /// Ends all sending and receiving on `channels`, in every process. What has not been flushed is lost.
    pub fn close(&self, channels: std::ops::Range<usize>) {
        channels.for_each(|channel| self.header(channel).turns.close());
    }

    pub fn close_all(&self) {
        self.close(0..self.senders.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_items_arrive_in_order_and_closing_frees_both_ends() {
        let (_, channels) = Channels::create(2).unwrap();
        let (sending, receiving) = (&channels, &channels);
        let sent: Vec<[u64; 2]> = (0..100_000).map(|number| [number, !number]).collect();
        let mut received: Vec<[u64; 2]> = Vec::new();
        let mut keep = |items: &[[u64; 2]]| {
            received.extend(items);
            Ok(())
        };
        std::thread::scope(|scope| {
            scope.spawn(|| while receiving.receive(1, &mut keep).unwrap() {});
            assert!(sent.chunks(4099).all(|items| sending.send(1, items)));
            sending.flush(0..2);
            // Nobody receives on the other channel.
            let blocked = scope.spawn(|| sending.send(0, &sent));
            receiving.close_all();
            assert!(!blocked.join().unwrap());
        });
        assert!(received == sent);
    }
}
