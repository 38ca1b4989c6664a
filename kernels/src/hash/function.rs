//! The hash function of a table that holds a whole relation.

use serde::{Deserialize, Serialize};

use super::GOLDEN;

/// Both are bijections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HashFunction {
    /// One multiplication. It spreads dense keys almost without collisions, but crowds some strides.
    Multiplied,
    /// Two multiplications with a fold between them, after which any regular keys look random.
    Mixed,
}

impl HashFunction {
    /// For `rows` keys, of which the least and the greatest seem to be `span` apart.
    pub fn for_keys(rows: usize, span: u64) -> Self {
        if span / 4 <= rows as u64 { Self::Multiplied } else { Self::Mixed }
    }

    #[inline(always)]
    pub(crate) fn hash(self, key: u64) -> u64 {
        let product = key.wrapping_mul(GOLDEN);
        match self {
            Self::Multiplied => product,
            Self::Mixed => (product ^ product >> 32).wrapping_mul(GOLDEN),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::scale;

    #[test]
    fn no_stride_crowds_the_slots() {
        const ROWS: usize = 20_000;
        let fibonacci =
            std::iter::successors(Some((1u64, 2u64)), |&(a, b)| Some((b, a + b))).map(|(a, _)| a).take(60);
        for stride in
            fibonacci.chain((0..45).map(|bits| 1 << bits)).chain((1..14).map(|digits| 10u64.pow(digits)))
        {
            let function = HashFunction::for_keys(ROWS, stride * ROWS as u64);
            let mut is_taken = vec![false; ROWS];
            (0..ROWS as u64).for_each(|row| is_taken[scale(function.hash(7 + row * stride), ROWS)] = true);
            // Random keys take 63% of the slots.
            assert!(is_taken.iter().filter(|&&taken| taken).count() > ROWS * 58 / 100, "{stride}");
        }
    }
}
