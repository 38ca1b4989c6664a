//! Probes of every index on one thread. `LJCOORD_BENCH_ROWS` sets the rows; the default outgrows the caches.
//! The images lie on whatever pages the allocator gives, so the joins, on huge pages, probe faster.

mod common;

use std::cell::LazyCell;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};

use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{Blueprint, DEFAULT_GAPS, DEFAULT_SPLINE_ERROR, Kind, Prober, Probing, Spec};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sink::Tally;

const CACHE_BYTES: usize = 1 << 19;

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
        let s = common::relation(lumpy, common::rows_or(4_000_000));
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
