//! Tables with a slot for every key value from the least to the greatest. No key is stored or compared.
//!
//! One more slot stays empty, for probes out of range.

use std::hint::select_unpredictable as select;

use super::rows::Rows;
use super::{Head, Sides, batches, prefetch_batch};
use crate::format::Format;
use crate::scan::scan;
use crate::sink::Summary;
use crate::{grown, total_len};

/// The `width` key values from `low` on.
#[derive(Clone, Copy)]
pub(super) struct Values {
    pub low: u64,
    pub width: usize,
}

/// Joins through an array whose slots hold the keys' rows.
#[inline(always)]
pub(super) fn join_directly<F: Format, R: Rows>(
    sides: Sides<F>,
    values: Values,
    array: &mut Vec<Summary>,
    mut rows: R,
) -> R {
    let array = grown(array, values.width + 1);
    array.fill(Summary::default());
    scan(
        sides.prefetching,
        sides.build,
        #[inline(always)]
        |tuples| {
            for &tuple in tuples {
                add(
                    &mut rows,
                    &mut array[(sides.format.key(tuple) - values.low) as usize],
                    sides.format.row(tuple),
                );
            }
        },
    );
    probe(sides, values, rows, |slot| array[slot])
}

/// Joins through slots that only say where in `array` a key's rows are. That takes less of the cache where
/// most values are not keys.
#[inline(always)]
pub(super) fn join_indirectly<F: Format, H: Head, R: Rows>(
    sides: Sides<F>,
    values: Values,
    heads: &mut [H],
    array: &mut Vec<Summary>,
    mut rows: R,
) -> R {
    let array = grown(array, total_len(sides.build) + 1);
    array.fill(Summary::default());
    let mut number = 0;
    scan(
        sides.prefetching,
        sides.build,
        #[inline(always)]
        |tuples| {
            for &tuple in tuples {
                // A key's rows lie at the number of its first tuple.
                number += 1;
                let head = &mut heads[(sides.format.key(tuple) - values.low) as usize];
                let at = select(head.get() == 0, number, head.get());
                *head = H::new(at);
                add(&mut rows, &mut array[at], sides.format.row(tuple));
            }
        },
    );
    probe(sides, values, rows, |slot| array[heads[slot].get()])
}

#[inline(always)]
fn add(rows: &mut impl Rows, held: &mut Summary, row: u64) {
    *held = Summary { count: held.count + 1, sum: rows.add(*held, row) };
}

#[inline(always)]
fn probe<F: Format, R: Rows>(
    Sides { format, probe, prefetching, .. }: Sides<F>,
    Values { low, width }: Values,
    mut rows: R,
    rows_in: impl Fn(usize) -> Summary,
) -> R {
    let find = |tuple| rows_in(format.key(tuple).wrapping_sub(low).min(width as u64) as usize);
    for (batch, coming) in batches(probe) {
        prefetch_batch(prefetching, coming);
        rows.meet(batch.iter().map(|&tuple| (find(tuple), format.row(tuple))));
    }
    rows
}
