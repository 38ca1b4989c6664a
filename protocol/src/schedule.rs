//! The order in which a thread visits the producers during a shuffle.

use rand::SeedableRng;
use rand::seq::SliceRandom;

use crate::Shuffle;

/// A thread, as its node and its number there.
pub type Producer = (usize, usize);

/// The producer of each step, for one thread of nodes that have `threads` threads.
///
/// Producers stand in a ring that takes turns among the nodes; with S equal nodes, place `j` is thread
/// `j div S` of node `j mod S`. Consumers start at consecutive places, so every step is a permutation
/// and a node's threads spread over all source nodes. Unequal nodes take turns in proportion.
pub fn steps(strategy: Shuffle, threads: &[usize], node: usize, thread: usize) -> Vec<Producer> {
    let mut producers: Vec<Producer> = threads
        .iter()
        .enumerate()
        .flat_map(|(node, &count)| (0..count).map(move |thread| (node, thread)))
        .collect();
    let consumer = threads[..node].iter().sum::<usize>() + thread;
    match strategy {
        Shuffle::Naive => {}
        Shuffle::Random => producers.shuffle(&mut rand_xoshiro::SplitMix64::seed_from_u64(consumer as u64)),
        Shuffle::Ring | Shuffle::RingSync | Shuffle::Direct => {
            producers.sort_by(|&(a, i), &(b, j)| (i * threads[b]).cmp(&(j * threads[a])));
            producers.rotate_left(consumer);
        }
    }
    producers
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_ring_step_and_every_tour_is_a_permutation(threads in prop::collection::vec(1..6usize, 1..7)) {
            let all = steps(Shuffle::Naive, &threads, 0, 0);
            prop_assert!(all.is_sorted() && all.len() == threads.iter().sum::<usize>());
            let tours: Vec<_> = all.iter().map(|&(node, thread)| steps(Shuffle::Ring, &threads, node, thread)).collect();
            let by_step = (0..all.len()).map(|step| tours.iter().map(|tour| tour[step]).collect());
            for mut visited in by_step.chain(tours.clone()) {
                visited.sort_unstable();
                prop_assert_eq!(&visited, &all);
            }
        }

        #[test]
        fn equal_nodes_follow_the_formula(nodes in 1..7usize, each in 1..6usize, consumer: prop::sample::Index) {
            let consumer = consumer.index(nodes * each);
            let places = (0..nodes * each).map(|step| (consumer + step) % (nodes * each));
            let expected: Vec<_> = places.map(|j| (j % nodes, j / nodes)).collect();
            prop_assert_eq!(steps(Shuffle::Ring, &vec![each; nodes], consumer / each, consumer % each), expected);
        }
    }
}
