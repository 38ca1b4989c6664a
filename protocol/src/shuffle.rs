//! The ways to shuffle, and the order in which a thread visits the producers in each.

use rand::SeedableRng;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Strategy {
    /// At each step, every producer is visited by one thread.
    #[default]
    Ring,
    /// All threads visit the producers in the same order.
    Naive,
    /// Each thread starts at the thread after itself, as in the code of the paper's authors.
    Next,
    /// The ring, with a barrier after each step.
    RingSync,
    /// Each thread visits the producers in a random order of its own.
    Random,
    /// Nothing is copied: the next stage reads remote memory.
    Direct,
}

impl Strategy {
    pub const NAMED: [(&str, Self); 6] = [
        ("naive", Self::Naive),
        ("next", Self::Next),
        ("ring", Self::Ring),
        ("ring-sync", Self::RingSync),
        ("random", Self::Random),
        ("direct", Self::Direct),
    ];

    /// Whether there is a copy to an inbox. If not, the next stage reads the pieces where they lie.
    pub fn copies(self, transfer: Transfer) -> bool {
        self != Self::Direct && transfer != Transfer::Inline
    }

    /// Whether producers do the copying when `transfer` is asked for. Reading in place is always a pull.
    pub fn pushes(self, transfer: Transfer) -> bool {
        transfer == Transfer::Push && self != Self::Direct
    }
}

/// Which end copies a piece.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transfer {
    /// The consumer fetches it.
    #[default]
    Pull,
    /// The producer delivers it.
    Push,
    /// Neither does: the stage after the shuffle reads it where it lies, in the order of the strategy.
    Inline,
}

/// A thread, as its node and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ThreadId {
    pub node: usize,
    pub thread: usize,
}

/// Every thread of nodes that have `threads` threads, node by node.
pub fn all_threads(threads: &[usize]) -> Vec<ThreadId> {
    let of_node = |(node, &count)| (0..count).map(move |thread| ThreadId { node, thread });
    threads.iter().enumerate().flat_map(of_node).collect()
}

/// The thread that `visitor` copies from, or to, at each step.
///
/// In the ring, the threads take turns among the nodes: with S equal nodes, place `j` is thread
/// `j div S` of node `j mod S`. Visitors start at consecutive places, so every step is a permutation
/// and a node's threads spread over all other nodes. Unequal nodes take turns in proportion.
pub fn copy_order(strategy: Strategy, threads: &[usize], visitor: ThreadId) -> Vec<ThreadId> {
    let mut order = all_threads(threads);
    let number = threads[..visitor.node].iter().sum::<usize>() + visitor.thread;
    match strategy {
        Strategy::Naive => {}
        Strategy::Next => order.rotate_left((number + 1) % threads.iter().sum::<usize>()),
        Strategy::Random => order.shuffle(&mut rand_xoshiro::SplitMix64::seed_from_u64(number as u64)),
        Strategy::Ring | Strategy::RingSync | Strategy::Direct => {
            order.sort_by(|a, b| (a.thread * threads[b.node]).cmp(&(b.thread * threads[a.node])));
            order.rotate_left(number);
        }
    }
    order
}

/// The ranks that the rank `visitor` copies from at each step, where `hosts` numbers each rank's host from 0.
///
/// One thread makes all of a rank's copies. So the ranks of a host stand where the threads of a node do in
/// [`copy_order`], and the ring spreads them over the other hosts.
pub fn rank_order(strategy: Strategy, hosts: &[usize], visitor: usize) -> Vec<usize> {
    let mut ranks_of = vec![Vec::new(); hosts.iter().max().map_or(0, |last| last + 1)];
    hosts.iter().enumerate().for_each(|(rank, &host)| ranks_of[host].push(rank));
    let counts: Vec<usize> = ranks_of.iter().map(Vec::len).collect();
    let node = hosts[visitor];
    let thread = ranks_of[node].partition_point(|&rank| rank < visitor);
    let order = copy_order(strategy, &counts, ThreadId { node, thread });
    order.into_iter().map(|other| ranks_of[other.node][other.thread]).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn next_starts_at_the_following_thread_and_wraps_around() {
        let order = copy_order(super::Strategy::Next, &[2, 1], ThreadId { node: 0, thread: 1 });
        assert_eq!(order.iter().map(|id| (id.node, id.thread)).collect::<Vec<_>>(), [(1, 0), (0, 0), (0, 1)]);
    }

    #[test]
    fn the_ring_takes_turns_among_the_hosts_of_ranks_and_next_does_not() {
        let order = |strategy, hosts: [usize; 4], visitor| rank_order(strategy, &hosts, visitor);
        assert_eq!(order(super::Strategy::Ring, [0, 0, 1, 1], 0), [0, 2, 1, 3]);
        assert_eq!(order(super::Strategy::Next, [0, 0, 1, 1], 0), [1, 2, 3, 0]);
        assert_eq!(order(super::Strategy::Next, [0, 1, 0, 1], 0), [2, 1, 3, 0]);
        for hosts in [[0; 4], [0, 1, 2, 3]] {
            assert_eq!(order(super::Strategy::Ring, hosts, 1), [1, 2, 3, 0]);
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_ring_step_and_every_threads_order_is_a_permutation(threads in prop::collection::vec(1..6usize, 1..7)) {
            let all = copy_order(super::Strategy::Naive, &threads, ThreadId { node: 0, thread: 0 });
            prop_assert!(all.is_sorted() && all.len() == threads.iter().sum::<usize>());
            let orders: Vec<_> = all.iter().map(|&visitor| copy_order(super::Strategy::Ring, &threads, visitor)).collect();
            let by_step = (0..all.len()).map(|step| orders.iter().map(|order| order[step]).collect());
            for mut visited in by_step.chain(orders.clone()) {
                visited.sort_unstable();
                prop_assert_eq!(&visited, &all);
            }
        }

        #[test]
        fn equal_nodes_follow_the_formula(nodes in 1..7usize, each in 1..6usize, consumer: prop::sample::Index) {
            let consumer = consumer.index(nodes * each);
            let places = (0..nodes * each).map(|step| (consumer + step) % (nodes * each));
            let expected: Vec<_> = places.map(|j| ThreadId { node: j % nodes, thread: j / nodes }).collect();
            let visitor = ThreadId { node: consumer / each, thread: consumer % each };
            prop_assert_eq!(copy_order(super::Strategy::Ring, &vec![each; nodes], visitor), expected);
        }
    }
}
