//! A dictionary for the integers of a group, if they repeat enough.

use ahash::AHashMap;

use super::Integer;
use crate::write::parquet::dictionary::{STEP, UNKNOWN, may_pay};

/// A table with a slot for each number in the values' range takes the place of hashing, if it has at most
/// this many slots for each value.
const SLOTS_OF_A_VALUE: u64 = 4;
/// What making a dictionary takes for each value: an id, half an entry, and its share of either table.
pub(in crate::write::parquet) const BYTES_OF_A_VALUE: usize = 40;

pub(super) struct Repeats<T> {
    /// The distinct values, in the order in which they first occur.
    pub entries: Vec<T>,
    /// For each value, its place among the entries.
    pub ids: Vec<u32>,
}

impl<T: Integer> Repeats<T> {
    /// `None` unless each value occurs twice on average. All lie between `min` and `max`.
    pub fn of(values: &[T], (min, max): (T, T)) -> Option<Self> {
        let offset = |value: T| -> u64 { value.minus(min).unsigned().into() };
        if offset(max) < SLOTS_OF_A_VALUE * values.len() as u64 {
            let mut slots = vec![UNKNOWN; offset(max) as usize + 1];
            Self::numbered(values, |value, next| {
                let slot = &mut slots[offset(value) as usize];
                // A known id is less than the next one, and `UNKNOWN` is greater.
                *slot = next.min(*slot);
                *slot
            })
        } else {
            let mut ids = AHashMap::new();
            Self::numbered(values, |value, next| *ids.entry(offset(value)).or_insert(next))
        }
    }

    /// `id_of` returns the id of a value, which for a new one is the id that it is offered.
    fn numbered(values: &[T], mut id_of: impl FnMut(T, u32) -> u32) -> Option<Self> {
        let mut entries = Vec::new();
        let mut ids = Vec::with_capacity(values.len());
        for step in values.chunks(STEP) {
            ids.extend(step.iter().map(|&value| {
                let id = id_of(value, entries.len() as u32);
                if id as usize == entries.len() {
                    entries.push(value);
                }
                id
            }));
            if !may_pay(entries.len(), ids.len()) || 2 * entries.len() > values.len() {
                return None;
            }
        }
        Some(Self { entries, ids })
    }
}
