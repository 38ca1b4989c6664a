//! Probes of every index on one thread. `LJCOORD_BENCH_ROWS` sets the rows; the default outgrows the caches.
//! The images lie on whatever pages the allocator gives, so the joins, on huge pages, probe faster.

mod common;

use std::cell::LazyCell;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};

use ljcoord_kernels::Tuple;
use ljcoord_kernels::index::{
    Blueprint, DEFAULT_GAPS, DEFAULT_SPLINE_ERROR, Prober, Probing, Structure, structures,
};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sink::Tally;

const CACHE_BYTES: usize = 1 << 19;

/// Words that hold the image, and where it starts: at a cache line, as in the engine.
fn build(structure: &dyn Structure, sorted: &[Tuple]) -> (Vec<u64>, usize) {
    let blueprint = Blueprint::new(structure, sorted);
    let mut words = vec![0; blueprint.words() + 8];
    let start = words.as_ptr().align_offset(64).min(8);
    blueprint.write(sorted, &mut words[start..]);
    (words, start)
}

fn label(Probing { buffered, prefetching, grouping, .. }: Probing) -> String {
    let buffers = if buffered { "Buffered" } else { "Direct" };
    format!("{grouping:?}/{buffers}/{}", if prefetching { "Prefetched" } else { "Plain" })
}

fn probing(criterion: &mut Criterion) {
    for (name, lumpy) in [("even", false), ("lumpy", true)] {
        let s = common::relation(lumpy, common::rows_or(4_000_000));
        let mut r = s.clone();
        r.sort_unstable();
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(s.len() as u64)).sample_size(10);
        for structure in structures::all(DEFAULT_GAPS, DEFAULT_SPLINE_ERROR).iter().map(Box::as_ref) {
            let built = LazyCell::new(|| build(structure, &r));
            for probing in Probing::all() {
                group.bench_function(format!("{structure:?}/{}", label(probing)), |bencher| {
                    let image = &built.0[built.1..];
                    let mut room = vec![Tuple::default(); ljcoord_kernels::index::buffer_room(s.len())];
                    bencher.iter(|| {
                        let mut tally = Tally::default();
                        let mut prober =
                            Prober::new(Simd::detect(), structure, image, probing, CACHE_BYTES, &mut room);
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
