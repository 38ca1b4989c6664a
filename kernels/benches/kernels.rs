//! The kernels of the sort joins on one thread. `LJCOORD_BENCH_ROWS` sets the rows; the default outgrows the caches.

mod common;

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ljcoord_kernels::format::Wide;
use ljcoord_kernels::model::Cdf;
use ljcoord_kernels::partition::{Shape, Stores, scatter};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::sort::{Method, ModelSorter, RunSorter, bitonic};
use ljcoord_kernels::{Tuple, merge, sample};

const FANOUT: u32 = 2048;
const PARTITION: usize = 16_000;

fn relations(most: usize) -> [(&'static str, Vec<Tuple>); 2] {
    let rows = common::rows_or(8_000_000).min(most);
    [("even", false), ("lumpy", true)].map(|(name, lumpy)| (name, common::relation(lumpy, rows)))
}

fn partitioning(criterion: &mut Criterion) {
    for (name, input) in relations(usize::MAX) {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(input.len() as u64)).sample_size(10);
        let mut keys = sample::keys(Wide, &[&input], 32 * FANOUT as usize, 1);
        keys.sort_unstable();
        let (model, shape) = (Cdf::train(&keys, FANOUT), Shape::new(input.len(), FANOUT));
        let mut room = vec![Tuple::default(); shape.capacity() + 4];
        let aligned = room.as_ptr().align_offset(64).min(4);
        for simd in Simd::available() {
            let classify = |batch: &[Tuple], out: &mut [u32]| model.partitions_of(simd, Wide, batch, out);
            group.bench_function(format!("model/{}", simd.name()), |bencher| {
                let mut out = [0; 64];
                bencher
                    .iter(|| input.chunks_exact(64).for_each(|batch| classify(batch, black_box(&mut out))));
            });
            for stores in [Stores::Plain, Stores::Combined] {
                group.bench_function(format!("scatter/{stores:?}/{}", simd.name()), |bencher| {
                    bencher.iter(|| {
                        scatter(simd, Wide, stores, shape, &[&input], &mut room[aligned..], &classify)
                    });
                });
            }
        }
    }
}

fn sorting(criterion: &mut Criterion) {
    for (name, input) in relations(PARTITION) {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(input.len() as u64));
        let (mut sorted, mut spare) = (input.clone(), input.clone());
        for simd in Simd::available() {
            let mut sorter = ModelSorter::new(simd, Wide);
            group.bench_function(format!("sort/model/{}", simd.name()), |b| {
                b.iter(|| sorter.sort(&[&input], &mut sorted))
            });
            group.bench_function(format!("sort/bitonic/{}", simd.name()), |bencher| {
                bencher.iter(|| {
                    sorted.copy_from_slice(&input);
                    bitonic::sort(simd, Wide, &mut sorted, &mut spare);
                });
            });
        }
        sorted.sort_unstable();
        let half: Vec<Tuple> = sorted.iter().filter(|t| t.payload % 2 == 0).copied().collect();
        group.throughput(Throughput::Elements((sorted.len() + half.len()) as u64));
        group.bench_function("merge", |bencher| {
            bencher.iter(|| merge::count(Simd::detect(), Wide, &sorted, &half))
        });
    }
}

/// The sorts of MWAY and MPSM, on one thread's whole run.
fn sorting_runs(criterion: &mut Criterion) {
    for (name, input) in relations(usize::MAX) {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(input.len() as u64)).sample_size(10);
        let mut sorted = input.clone();
        for method in [Method::Radix, Method::Learned, Method::PublishedLearned] {
            let mut sorter = RunSorter::new(Simd::detect(), Wide, method);
            group.bench_function(format!("run/{method:?}"), |b| {
                b.iter(|| sorter.sort(&[&input], &mut sorted))
            });
        }
    }
}

criterion_group!(benches, partitioning, sorting, sorting_runs);
criterion_main!(benches);
