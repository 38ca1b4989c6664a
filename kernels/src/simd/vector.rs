//! Four tuples side by side: all that the sorting networks need from an instruction set.

use crate::format::Format;

pub type TupleOf<V> = <<V as Vector>::Format as Format>::Tuple;

/// Four lanes of one tuple each.
///
/// # Safety
/// Every method needs the instruction set of the implementing type.
pub trait Vector: Copy {
    type Format: Format;

    /// Loads `tuples[0]`, `[2]`, `[1]` and `[3]` into the four lanes. In that order AVX2 can separate keys
    /// from payloads without moving data between the 128-bit halves of a register.
    unsafe fn load(format: Self::Format, tuples: &[TupleOf<Self>; 4]) -> Self;

    /// As `load` of the reversed tuples.
    unsafe fn load_reversed(format: Self::Format, tuples: &[TupleOf<Self>; 4]) -> Self;

    /// Writes lane `i` to `out[places[i]]`.
    unsafe fn store(self, out: &mut [TupleOf<Self>], places: [usize; 4]);

    /// Writes `abcd` and `efgh` as `aecgbfdh`.
    #[inline(always)]
    unsafe fn store_interleaved(self, other: Self, out: &mut [TupleOf<Self>; 8]) {
        // SAFETY: the caller has the instruction set.
        unsafe {
            self.store(out, [0, 4, 2, 6]);
            other.store(out, [1, 5, 3, 7]);
        }
    }

    /// The lesser and the greater of each lane, and how many lanes swapped. Equal keys do not swap.
    unsafe fn exchange(self, other: Self) -> (Self, Self, usize);

    /// From `abcd` and `efgh`: `aecg` and `bfdh`.
    unsafe fn interleave_lanes(self, other: Self) -> (Self, Self);

    /// From `abcd` and `efgh`: `abef` and `cdgh`.
    unsafe fn interleave_halves(self, other: Self) -> (Self, Self);
}

/// Plain Rust, for any CPU.
#[derive(Clone, Copy)]
pub struct Portable<F: Format> {
    format: F,
    lanes: [F::Tuple; 4],
}

impl<F: Format> Vector for Portable<F> {
    type Format = F;

    #[inline(always)]
    unsafe fn load(format: F, &[a, b, c, d]: &[F::Tuple; 4]) -> Self {
        Self { format, lanes: [a, c, b, d] }
    }

    #[inline(always)]
    unsafe fn load_reversed(format: F, &[a, b, c, d]: &[F::Tuple; 4]) -> Self {
        Self { format, lanes: [d, b, c, a] }
    }

    #[inline(always)]
    unsafe fn store(self, out: &mut [F::Tuple], [a, b, c, d]: [usize; 4]) {
        [out[a], out[b], out[c], out[d]] = self.lanes;
    }

    #[inline(always)]
    unsafe fn exchange(mut self, mut other: Self) -> (Self, Self, usize) {
        let mut swaps = 0;
        for lane in 0..4 {
            let (a, b) = (self.lanes[lane], other.lanes[lane]);
            let swap = self.format.key(a) > self.format.key(b);
            (self.lanes[lane], other.lanes[lane]) = (F::select(swap, b, a), F::select(swap, a, b));
            swaps += usize::from(swap);
        }
        (self, other, swaps)
    }

    #[inline(always)]
    unsafe fn interleave_lanes(self, other: Self) -> (Self, Self) {
        let ([a, b, c, d], [e, f, g, h]) = (self.lanes, other.lanes);
        (Self { lanes: [a, e, c, g], ..self }, Self { lanes: [b, f, d, h], ..self })
    }

    #[inline(always)]
    unsafe fn interleave_halves(self, other: Self) -> (Self, Self) {
        let ([a, b, c, d], [e, f, g, h]) = (self.lanes, other.lanes);
        (Self { lanes: [a, b, e, f], ..self }, Self { lanes: [c, d, g, h], ..self })
    }
}
