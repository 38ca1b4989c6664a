//! The tables of the hash joins on one thread. `LJCOORD_BENCH_ROWS` sets the rows of the shared table.

mod common;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ljcoord_kernels::format::Wide;
use ljcoord_kernels::hash::{Collisions, HashFunction, Homes, LocalTable, SharedTable, SlotFunction};
use ljcoord_kernels::model::KeyRange;
use ljcoord_kernels::simd::Simd;

const PARTITION: usize = 8000;

fn local(criterion: &mut Criterion) {
    let input = common::relation(false, PARTITION);
    let mut group = criterion.benchmark_group("local");
    group.throughput(Throughput::Elements(2 * input.len() as u64));
    for prefetching in [true, false] {
        for (name, slots) in
            [("hash", SlotFunction::Hash { partitions: 1 }), ("line", SlotFunction::Learned(KeyRange::ALL))]
        {
            let mut table = LocalTable::new(Simd::detect(), Wide, prefetching);
            group.bench_function(format!("{name}/prefetch={prefetching}"), |bencher| {
                bencher.iter(|| table.count(slots, &[&input], &[&input]))
            });
        }
    }
}

fn shared(criterion: &mut Criterion) {
    let input = common::relation(false, common::rows_or(4_000_000));
    let words: Vec<_> = (0..SharedTable::words(input.len())).map(|_| AtomicU64::new(0)).collect();
    let mut group = criterion.benchmark_group("shared");
    group.throughput(Throughput::Elements(2 * input.len() as u64)).sample_size(10);
    for prefetching in [true, false] {
        let table = SharedTable::new(
            Simd::detect(),
            &words,
            &Homes::Hashed(HashFunction::Mixed),
            Collisions::Jump,
            prefetching,
        );
        group.bench_function(format!("hash/prefetch={prefetching}"), |bencher| {
            bencher.iter(|| {
                words.iter().for_each(|word| word.store(0, Relaxed));
                table.insert(&input);
                table.probe(&input)
            })
        });
    }
}

criterion_group!(benches, local, shared);
criterion_main!(benches);
