//! The benchmarks' data.

use ljcoord_kernels::Tuple;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// `LJCOORD_BENCH_ROWS`, if it is set.
pub fn rows_or(default: usize) -> usize {
    std::env::var("LJCOORD_BENCH_ROWS").map_or(default, |rows| rows.parse().expect("a number"))
}

/// Even keys, or keys in 64 clusters of very different widths.
pub fn relation(lumpy: bool, rows: usize) -> Vec<Tuple> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let centres: [u64; 64] = rng.random();
    let tuple = |payload| {
        let cluster = rng.random_range(0..64);
        let key = centres[cluster] ^ rng.random::<u64>() >> if lumpy { 8 + cluster / 2 } else { 0 };
        Tuple { key, payload }
    };
    (0..rows as u64).map(tuple).collect()
}
