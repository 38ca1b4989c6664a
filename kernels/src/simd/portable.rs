//! Plain Rust, for any CPU.

use std::array::from_fn;
use std::hint::select_unpredictable;

use super::Isa;

type Words = [u64; 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Portable;

impl Portable {
    /// The compiler's time grows faster than a function's length, so this copy is a function of its own too.
    #[inline(never)]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        kernel()
    }
}

/// Defines methods that treat each lane of two vectors alike.
macro_rules! by_lane {
    ($($name:ident -> $output:ty: |$a:ident, $b:ident| $lane:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, a: Words, b: Words) -> [$output; 4] {
            let of_lane = |$a: u64, $b: u64| $lane;
            [of_lane(a[0], b[0]), of_lane(a[1], b[1]), of_lane(a[2], b[2]), of_lane(a[3], b[3])]
        }
    )*};
}

impl Isa for Portable {
    const LANES: usize = 4;
    type Vector = Words;
    type Mask = [bool; 4];

    by_lane! {
        add -> u64: |a, b| a.wrapping_add(b);
        sub -> u64: |a, b| a.wrapping_sub(b);
        and -> u64: |a, b| a & b;
        or -> u64: |a, b| a | b;
        xor -> u64: |a, b| a ^ b;
        shift_left -> u64: |a, bits| a << bits;
        shift_right -> u64: |a, bits| a >> bits;
        multiply_low_halves -> u64: |a, b| u64::from(a as u32) * u64::from(b as u32);
        multiply -> u64: |a, b| a.wrapping_mul(b);
        equal -> bool: |a, b| a == b;
        greater -> bool: |a, b| a as i64 > b as i64;
    }

    #[inline(always)]
    fn splat(self, word: u64) -> Words {
        [word; 4]
    }

    #[inline(always)]
    fn bits(self, [a, b, c, d]: [bool; 4]) -> u32 {
        u32::from(a) | u32::from(b) << 1 | u32::from(c) << 2 | u32::from(d) << 3
    }

    #[inline(always)]
    fn select(self, mask: [bool; 4], a: Words, b: Words) -> Words {
        from_fn(|lane| select_unpredictable(mask[lane], a[lane], b[lane]))
    }

    #[inline(always)]
    fn reversed(self, [a, b, c, d]: Words) -> Words {
        [d, c, b, a]
    }

    #[inline(always)]
    fn swap_lanes(self, distance: usize, [a, b, c, d]: Words) -> Words {
        if distance == 1 { [b, a, d, c] } else { [c, d, a, b] }
    }

    #[inline(always)]
    fn transpose(self, distance: usize, [a, b, c, d]: Words, [e, f, g, h]: Words) -> [Words; 2] {
        if distance == 1 { [[a, e, c, g], [b, f, d, h]] } else { [[a, b, e, f], [c, d, g, h]] }
    }

    #[inline(always)]
    fn load_pairs(self, words: &[u64]) -> [Words; 2] {
        let &[a, e, b, f, c, g, d, h] = words.first_chunk().expect("a pair for each lane");
        [[a, b, c, d], [e, f, g, h]]
    }

    #[inline(always)]
    fn store_pairs(self, [a, b, c, d]: Words, [e, f, g, h]: Words, out: &mut [u64]) {
        out[..8].copy_from_slice(&[a, e, b, f, c, g, d, h]);
    }

    #[inline(always)]
    fn store_high_halves(self, a: Words, b: Words, out: &mut [u32]) {
        for (half, word) in out[..8].iter_mut().zip([a, b].as_flattened()) {
            *half = (word >> 32) as u32;
        }
    }
}
