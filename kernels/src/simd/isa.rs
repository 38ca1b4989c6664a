//! The vector interface: all that kernels need from an instruction set.
//!
//! A kernel is written once, over an [`Isa`], and [`with_isa!`](super::with_isa) compiles it for each path. Its
//! functions and closures must be `#[inline(always)]`, because only inlined code gets the path's instructions.

use bytemuck::Pod;

use crate::format::Format;

/// No instruction set has more lanes.
pub(crate) const MOST_LANES: usize = 8;

/// An instruction set, with vectors of 64-bit lanes. A value of this type proves that the CPU has it, which
/// makes the methods safe.
///
/// Lanes are compared as signed numbers, as AVX2 has no other comparison. Keys are [`flipped`](Self::flipped)
/// first. The examples show four lanes, with a letter for each.
pub(crate) trait Isa: Copy {
    /// 4 or 8.
    const LANES: usize;
    type Vector: Pod;
    /// A truth value for each lane.
    type Mask: Copy;

    fn splat(self, word: u64) -> Self::Vector;
    /// All arithmetic wraps around.
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn and(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn or(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Each lane of `bits` is below 64.
    fn shift_left(self, a: Self::Vector, bits: Self::Vector) -> Self::Vector;
    fn shift_right(self, a: Self::Vector, bits: Self::Vector) -> Self::Vector;
    /// The 64-bit products of the lanes' low 32 bits.
    fn multiply_low_halves(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    fn equal(self, a: Self::Vector, b: Self::Vector) -> Self::Mask;
    fn greater(self, a: Self::Vector, b: Self::Vector) -> Self::Mask;
    /// The mask as a number, whose lowest bit is the first lane.
    fn bits(self, mask: Self::Mask) -> u32;
    /// `a` where the mask holds, and otherwise `b`.
    fn select(self, mask: Self::Mask, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// From `abcd`: `dcba`.
    fn reversed(self, a: Self::Vector) -> Self::Vector;
    /// Swaps lanes that are `distance` apart, which is a power of two. From `abcd`: `badc` at 1, and `cdab` at 2.
    fn swap_lanes(self, distance: usize, a: Self::Vector) -> Self::Vector;
    /// Brings lanes that are `distance` apart into the same lane of two vectors. From `abcd` and `efgh`: `aecg`
    /// and `bfdh` at 1, and `abef` and `cdgh` at 2.
    fn transpose(self, distance: usize, a: Self::Vector, b: Self::Vector) -> [Self::Vector; 2];

    /// From the words `aebfcgdh`: `abcd` and `efgh`.
    fn load_pairs(self, words: &[u64]) -> [Self::Vector; 2];
    /// The reverse of [`load_pairs`](Self::load_pairs).
    fn store_pairs(self, a: Self::Vector, b: Self::Vector, out: &mut [u64]);
    /// Writes the high 32 bits of each lane of `a`, and then those of `b`.
    fn store_high_halves(self, a: Self::Vector, b: Self::Vector, out: &mut [u32]);

    /// The first words of a slice.
    #[inline(always)]
    fn load(self, words: &[u64]) -> Self::Vector {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words[..Self::LANES]))
    }

    #[inline(always)]
    fn store(self, a: Self::Vector, out: &mut [u64]) {
        out[..Self::LANES].copy_from_slice(lanes(&a));
    }

    /// Writes the first lane of all four vectors, then the second, and so on.
    #[inline(always)]
    fn store_quads(self, [a, b, c, d]: [Self::Vector; 4], out: &mut [u64]) {
        let mut pairs = [[0; 2 * MOST_LANES]; 2];
        self.store_pairs(a, c, &mut pairs[0]);
        self.store_pairs(b, d, &mut pairs[1]);
        for first in [0, Self::LANES] {
            let [even, odd] = [self.load(&pairs[0][first..]), self.load(&pairs[1][first..])];
            self.store_pairs(even, odd, &mut out[2 * first..]);
        }
    }

    /// The lanes for which the mask holds, at the front. The other lanes have any value.
    #[inline(always)]
    fn compress(self, mask: Self::Mask, a: Self::Vector) -> Self::Vector {
        let mut front = [0; MOST_LANES];
        let mut len = 0;
        for (lane, &word) in lanes(&a).iter().enumerate() {
            front[len % MOST_LANES] = word;
            len += (self.bits(mask) >> lane & 1) as usize;
        }
        self.load(&front)
    }

    /// Flips the top bit, so that a signed comparison orders unsigned numbers.
    #[inline(always)]
    fn flipped(self, a: Self::Vector) -> Self::Vector {
        self.xor(a, self.splat(1 << 63))
    }

    /// `a` where the mask holds, and otherwise 0.
    #[inline(always)]
    fn keep(self, mask: Self::Mask, a: Self::Vector) -> Self::Vector {
        self.select(mask, a, self.splat(0))
    }

    /// `a` and `b`, with those lanes exchanged for which the mask holds.
    #[inline(always)]
    fn swap_if(self, mask: Self::Mask, a: Self::Vector, b: Self::Vector) -> [Self::Vector; 2] {
        [self.select(mask, b, a), self.select(mask, a, b)]
    }

    #[inline(always)]
    fn min_and_max(self, a: Self::Vector, b: Self::Vector) -> [Self::Vector; 2] {
        self.swap_if(self.greater(a, b), a, b)
    }

    #[inline(always)]
    fn high_halves(self, a: Self::Vector) -> Self::Vector {
        self.shift_right(a, self.splat(32))
    }

    #[inline(always)]
    fn multiply(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        let mixed = self.add(
            self.multiply_low_halves(self.high_halves(a), b),
            self.multiply_low_halves(a, self.high_halves(b)),
        );
        self.add(self.multiply_low_halves(a, b), self.shift_left(mixed, self.splat(32)))
    }

    /// The keys and the rows of the first tuples of a slice.
    #[inline(always)]
    fn load_tuples<F: Format>(self, format: F, tuples: &[F::Tuple]) -> [Self::Vector; 2] {
        let words = bytemuck::cast_slice(&tuples[..Self::LANES]);
        let Some(packed) = format.packed() else { return self.load_pairs(words) };
        let words = self.load(words);
        // The remainder tells the compiler that no shift is too long.
        let keys = self.shift_right(words, self.splat((packed.row_bits % 64).into()));
        [keys, self.and(words, self.splat(packed.row_mask()))]
    }
}

#[inline(always)]
pub(crate) fn lanes<V: Pod>(vector: &V) -> &[u64] {
    bytemuck::cast_slice(std::slice::from_ref(vector))
}

#[inline(always)]
pub(crate) fn sum_of_lanes<V: Pod>(vector: V) -> u64 {
    lanes(&vector).iter().copied().fold(0, u64::wrapping_add)
}

/// Defines methods of an [`Isa`] whose bodies call its intrinsics. Those must not take pointers.
macro_rules! intrinsic_methods {
    ($(fn $name:ident($isa:ident $(, $argument:ident: $type:ty)*) $(-> $output:ty)? $body:block)*) => {$(
        #[inline(always)]
        #[allow(unused_unsafe, reason = "some bodies only move words")]
        fn $name($isa $(, $argument: $type)*) $(-> $output)? {
            // SAFETY: `self` proves that the CPU has the instruction set, which is all that these intrinsics need.
            unsafe { $body }
        }
    )*};
}
pub(super) use intrinsic_methods;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::simd::{Simd, with_isa};
    use crate::testing::config;

    /// `words` are enough for four vectors.
    #[inline(always)]
    fn check<I: Isa>(isa: I, words: &[u64]) {
        let vectors = [0, 1, 2, 3].map(|number| &words[number * I::LANES..][..I::LANES]);
        let [x, y, ..] = vectors;
        let [a, b, c, d] = vectors.map(|words| isa.load(words));
        let expect = |got: I::Vector, of_lane: &dyn Fn(usize) -> u64| {
            assert_eq!(lanes(&got), (0..I::LANES).map(of_lane).collect::<Vec<_>>());
        };
        let bits = isa.and(b, isa.splat(63));
        expect(isa.add(a, b), &|lane| x[lane].wrapping_add(y[lane]));
        expect(isa.sub(a, b), &|lane| x[lane].wrapping_sub(y[lane]));
        expect(isa.multiply(a, b), &|lane| x[lane].wrapping_mul(y[lane]));
        expect(isa.or(a, b), &|lane| x[lane] | y[lane]);
        expect(isa.shift_left(a, bits), &|lane| x[lane] << (y[lane] % 64));
        expect(isa.shift_right(a, bits), &|lane| x[lane] >> (y[lane] % 64));
        expect(isa.keep(isa.equal(a, b), c), &|lane| vectors[2][lane] * u64::from(x[lane] == y[lane]));
        let [least, greatest] = isa.min_and_max(isa.flipped(a), isa.flipped(b));
        expect(isa.flipped(least), &|lane| x[lane].min(y[lane]));
        expect(isa.flipped(greatest), &|lane| x[lane].max(y[lane]));
        expect(isa.reversed(a), &|lane| x[I::LANES - 1 - lane]);
        for distance in [1, 2, 4].into_iter().filter(|&distance| distance < I::LANES) {
            expect(isa.swap_lanes(distance, a), &|lane| x[lane ^ distance]);
            let [low, high] = isa.transpose(distance, a, b);
            expect(low, &|lane| if lane & distance == 0 { x[lane] } else { y[lane - distance] });
            expect(high, &|lane| if lane & distance == 0 { x[lane + distance] } else { y[lane] });
        }

        let mask = isa.greater(a, b);
        let chosen: Vec<usize> = (0..I::LANES).filter(|&lane| x[lane] as i64 > y[lane] as i64).collect();
        assert_eq!(isa.bits(mask), chosen.iter().map(|lane| 1 << lane).sum::<u32>());
        assert!(chosen.iter().zip(lanes(&isa.compress(mask, a))).all(|(&lane, &word)| word == x[lane]));

        let [even, odd] = isa.load_pairs(words);
        expect(even, &|lane| words[2 * lane]);
        expect(odd, &|lane| words[2 * lane + 1]);
        let mut out = vec![0; 4 * I::LANES];
        isa.store_pairs(even, odd, &mut out);
        assert_eq!(out[..2 * I::LANES], words[..2 * I::LANES]);
        isa.store_quads([a, b, c, d], &mut out);
        assert!(out.iter().enumerate().all(|(at, &word)| word == vectors[at % 4][at / 4]));
        let mut halves = vec![0; 2 * I::LANES];
        isa.store_high_halves(a, b, &mut halves);
        assert!(halves.iter().zip(words).all(|(&half, word)| u64::from(half) == word >> 32));
    }

    proptest! {
        #![proptest_config(config(300))]

        #[test]
        fn every_operation_equals_its_scalar_form(
            words in prop::collection::vec(prop_oneof![any::<u64>(), 0..3u64, Just(1 << 63), Just(u64::MAX)], 4 * MOST_LANES),
        ) {
            for simd in Simd::available() {
                with_isa!(simd, |isa| check(isa, &words));
            }
        }
    }
}
