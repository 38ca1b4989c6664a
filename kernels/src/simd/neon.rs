//! NEON, which every aarch64 CPU has. A register has only two lanes, so a vector is two registers.

use std::arch::aarch64::*;

use bytemuck::cast;

use super::isa::{Isa, intrinsic_methods};

type Vector = [uint64x2_t; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Neon(());

impl Neon {
    pub fn detect() -> Option<Self> {
        cfg!(target_feature = "neon").then_some(Self(()))
    }

    /// All code is compiled for NEON already.
    #[inline(never)]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        kernel()
    }
}

/// Defines methods that treat both registers of two vectors alike.
macro_rules! by_register {
    ($($name:ident: |$a:ident, $b:ident| $register:expr;)*) => {
        intrinsic_methods! {$(
            fn $name(self, a: Vector, b: Vector) -> Vector {
                let of_register = |$a: uint64x2_t, $b: uint64x2_t| $register;
                [of_register(a[0], b[0]), of_register(a[1], b[1])]
            }
        )*}
    };
}

impl Isa for Neon {
    const LANES: usize = 4;
    type Vector = Vector;
    /// All bits of a lane are set where the mask holds.
    type Mask = Vector;

    by_register! {
        add: |a, b| vaddq_u64(a, b);
        sub: |a, b| vsubq_u64(a, b);
        and: |a, b| vandq_u64(a, b);
        or: |a, b| vorrq_u64(a, b);
        xor: |a, b| veorq_u64(a, b);
        shift_left: |a, bits| vshlq_u64(a, cast(bits));
        shift_right: |a, bits| vshlq_u64(a, vnegq_s64(cast(bits)));
        multiply_low_halves: |a, b| vmull_u32(vmovn_u64(a), vmovn_u64(b));
        equal: |a, b| vceqq_u64(a, b);
        greater: |a, b| vcgtq_s64(cast(a), cast(b));
        keep: |mask, a| vandq_u64(mask, a);
    }

    intrinsic_methods! {
        fn splat(self, word: u64) -> Vector { [vdupq_n_u64(word); 2] }

        fn bits(self, mask: Vector) -> u32 {
            vaddvq_u32(vandq_u32(vuzp1q_u32(cast(mask[0]), cast(mask[1])), cast([1u32, 2, 4, 8])))
        }

        fn select(self, mask: Vector, a: Vector, b: Vector) -> Vector {
            [vbslq_u64(mask[0], a[0], b[0]), vbslq_u64(mask[1], a[1], b[1])]
        }

        fn reversed(self, a: Vector) -> Vector { self.swap_lanes(1, self.swap_lanes(2, a)) }

        fn swap_lanes(self, distance: usize, a: Vector) -> Vector {
            match distance {
                1 => [vextq_u64::<1>(a[0], a[0]), vextq_u64::<1>(a[1], a[1])],
                _ => [a[1], a[0]],
            }
        }

        fn transpose(self, distance: usize, a: Vector, b: Vector) -> [Vector; 2] {
            match distance {
                1 => [[vzip1q_u64(a[0], b[0]), vzip1q_u64(a[1], b[1])], [vzip2q_u64(a[0], b[0]), vzip2q_u64(a[1], b[1])]],
                _ => [[a[0], b[0]], [a[1], b[1]]],
            }
        }

        fn load_pairs(self, words: &[u64]) -> [Vector; 2] {
            let [even, odd] = self.transpose(2, self.load(words), self.load(&words[4..]));
            self.transpose(1, even, odd)
        }

        fn store_pairs(self, a: Vector, b: Vector, out: &mut [u64]) {
            let [even, odd] = self.transpose(1, a, b);
            let [front, back] = self.transpose(2, even, odd);
            self.store(front, out);
            self.store(back, &mut out[4..]);
        }

        fn store_high_halves(self, a: Vector, b: Vector, out: &mut [u32]) {
            let halves = [vuzp2q_u32(cast(a[0]), cast(a[1])), vuzp2q_u32(cast(b[0]), cast(b[1]))];
            out[..8].copy_from_slice(&cast::<_, [u32; 8]>(halves));
        }
    }
}
