//! Parallel loops on the current rayon pool.
//!
//! Rayon's iterators compile their splitting and stealing again for every closure, at about a tenth of a second
//! each. These loops share one copy of it, and pay with an indirect call for each task. So a task should be a
//! stretch of tuples, and not one.

use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

/// Hands one value from one thread to another.
pub struct Slot<T>(Mutex<Option<T>>);

impl<T> Slot<T> {
    pub fn empty() -> Self {
        Self(Mutex::new(None))
    }

    pub fn holding(value: T) -> Self {
        Self(Mutex::new(Some(value)))
    }

    pub fn put(&self, value: T) {
        self.replace(Some(value));
    }

    /// Panics if the slot is empty.
    pub fn take(&self) -> T {
        self.replace(None).expect("a value was put there")
    }

    fn replace(&self, value: Option<T>) -> Option<T> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), value)
    }
}

/// Lets several threads write `words` at once.
pub fn as_atomic(words: &mut [u64]) -> &[AtomicU64] {
    const { assert!(align_of::<u64>() == align_of::<AtomicU64>()) };
    // SAFETY: both types have the same layout, and nothing else can reach the words while the result lives.
    unsafe { std::slice::from_raw_parts(words.as_mut_ptr().cast(), words.len()) }
}

/// Calls `work` with each number below `count`.
pub fn each_number(count: usize, work: &(dyn Fn(usize) + Sync)) {
    (0..count).into_par_iter().for_each(work);
}

/// Calls `work` with each task. One thread lists the tasks first, so they should not be millions.
pub fn each<T: Send>(tasks: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
    let tasks: Vec<_> = tasks.into_iter().map(Slot::holding).collect();
    each_number(tasks.len(), &|number| work(tasks[number].take()));
}

/// As [`each`], and returns the outputs in the order of the tasks.
pub fn map<T: Send, O: Send>(tasks: impl IntoIterator<Item = T>, work: impl Fn(T) -> O + Sync) -> Vec<O> {
    let slots: Vec<_> = tasks.into_iter().map(|task| (Slot::holding(task), Slot::empty())).collect();
    each_number(slots.len(), &|number| slots[number].1.put(work(slots[number].0.take())));
    slots.iter().map(|(_, output)| output.take()).collect()
}

/// Sets each item to the `value` of its index. There may be any number of items.
pub fn fill<T: Send>(items: &mut [T], value: impl Fn(usize) -> T + Sync) {
    /// With so many stretches for each thread, a slow one holds up no other for long.
    const STRETCHES: usize = 32;
    let length = items.len().div_ceil(STRETCHES * rayon::current_num_threads()).max(1);
    each(items.chunks_mut(length).enumerate(), |(number, stretch)| {
        stretch.iter_mut().zip(number * length..).for_each(|(item, index)| *item = value(index));
    });
}

/// The `value` of each index below `count`.
pub fn table<T: Clone + Default + Send>(count: usize, value: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let mut items = vec![T::default(); count];
    fill(&mut items, value);
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loops_give_what_a_serial_one_gives_for_any_number_of_threads_and_tasks() {
        for threads in [1, 3] {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            for count in [0, 1, 95, 96, 97, 5000] {
                let squares: Vec<usize> = (0..count).map(|index| index * index).collect();
                assert_eq!(pool.install(|| map(0..count, |index| index * index)), squares);
                assert_eq!(pool.install(|| table(count, |index| index * index)), squares);
            }
        }
    }
}
