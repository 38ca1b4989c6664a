//! Probes of every index on one thread. `LJCOORD_BENCH_ROWS` sets the rows; the default outgrows the caches.
//! The images lie on whatever pages the allocator gives, so the joins, on huge pages, probe faster.

use std::cell::LazyCell;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{Blueprint, DEFAULT_GAPS, DEFAULT_SPLINE_ERROR, Kind, Prober, Probing, Spec};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sink::Tally;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

const CACHE_BYTES: usize = 1 << 19;

/// Even keys, or keys in 64 clusters of very different widths.
fn relation(lumpy: bool) -> Vec<Tuple> {
    let rows = std::env::var("LJCOORD_BENCH_ROWS").map_or(4_000_000, |rows| rows.parse().expect("a number"));
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let centres: [u64; 64] = rng.random();
    let tuple = |payload| {
        let cluster = rng.random_range(0..64);
        let key = centres[cluster] ^ rng.random::<u64>() >> if lumpy { 8 + cluster / 2 } else { 0 };
        Tuple { key, payload }
    };
    (0..rows).map(tuple).collect()
}

fn probings(kind: Kind) -> &'static [Probing] {
    match kind {
        Kind::Rmi | Kind::Grmi => &[Probing::Plain, Probing::Buffered, Probing::Prefetched],
        Kind::Css => &[Probing::Plain, Probing::Buffered],
        Kind::Hash | Kind::Cuckoo => &[Probing::Plain, Probing::Prefetched],
        Kind::RsHash | Kind::Alex | Kind::Art | Kind::Rs => &[Probing::Plain],
    }
}

/// Words that hold the image, and where it starts: at a cache line, as in the engine.
fn build(kind: Kind, sorted: &[Tuple]) -> (Vec<u64>, usize) {
    let spec = Spec { kind, gaps: DEFAULT_GAPS, spline_error: DEFAULT_SPLINE_ERROR };
    let blueprint = Blueprint::new(Simd::detect(), spec, sorted);
    let mut words = vec![0; blueprint.words() + 8];
    let start = words.as_ptr().align_offset(64).min(8);
    blueprint.write(sorted, &mut words[start..]);
    (words, start)
}

fn probing(criterion: &mut Criterion) {
    for (name, lumpy) in [("even", false), ("lumpy", true)] {
        let s = relation(lumpy);
        let mut r = s.clone();
        r.sort_unstable();
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(s.len() as u64)).sample_size(10);
        for kind in Kind::ALL {
            let built = LazyCell::new(|| build(kind, &r));
            for &probing in probings(kind) {
                group.bench_function(format!("{kind:?}/{probing:?}"), |bencher| {
                    let image = &built.0[built.1..];
                    bencher.iter(|| {
                        let mut tally = Tally::default();
                        let mut prober = Prober::new(Simd::detect(), image, probing, CACHE_BYTES, s.len());
                        prober.probe(&s, &mut tally);
                        prober.finish(&mut tally);
                        tally
                    });
                });
            }
        }
    }
}

criterion_group!(benches, probing);
criterion_main!(benches);
