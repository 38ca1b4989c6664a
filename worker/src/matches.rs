//! Where a join stage's matches go: into a count, or in bounded batches to whoever lists them.

use std::fs::File;
use std::io::Write;
use std::sync::{Condvar, Mutex};
use std::time::Instant;

use ljcoord_kernels::Tuple;
use ljcoord_kernels::merge::{self, Counter};
use ljcoord_kernels::sink::{Pair, Pairs, Sink};
use ljcoord_protocol::Worked;

use crate::Worker;

/// A stream of row pairs. Writing waits while the reader is behind, which bounds the memory.
pub struct Outlet {
    /// The stream, and the task whose turn it is.
    state: Mutex<(File, usize)>,
    passed: Condvar,
    /// Whether tasks write in their order.
    pub ordered: bool,
}

impl Outlet {
    pub fn new(stream: File, ordered: bool) -> Self {
        Self { state: Mutex::new((stream, 0)), passed: Condvar::new(), ordered }
    }

    fn in_turn(&self, task: usize, work: impl FnOnce(&mut (File, usize))) {
        let state = self.state.lock().expect("a panic ends the process");
        let waited = self.passed.wait_while(state, |(_, turn)| self.ordered && *turn != task);
        work(&mut waited.expect("a panic ends the process"));
    }

    fn write(&self, task: usize, pairs: &[Pair]) {
        self.in_turn(task, |(stream, _)| {
            // The reader has given up and reports why; a result can be too large to be worth finishing.
            if stream.write_all(bytemuck::cast_slice(pairs)).is_err() {
                std::process::exit(1);
            }
        });
    }

    fn pass(&self, task: usize) {
        self.in_turn(task, |(_, turn)| *turn += 1);
        self.passed.notify_all();
    }
}

/// One thread's matches, and the time that it took to find them.
#[derive(Default)]
pub struct Matches<'a> {
    /// Without them, matches are only counted.
    pub pairs: Option<Pairs<'a>>,
    pub worked: Worked,
    counter: Counter,
}

impl Matches<'_> {
    /// Charges `work` to the join; all other time of a stage counts as sorting.
    pub fn joining(&mut self, work: impl FnOnce(&mut Self)) {
        let started = Instant::now();
        work(self);
        self.worked.join_seconds += started.elapsed().as_secs_f64();
    }

    /// Says whether the next matches name their row of S first.
    pub fn swap_sides(&mut self, swapped: bool) {
        self.pairs.iter_mut().for_each(|pairs| pairs.swapped = swapped);
    }

    pub fn merge(&mut self, r: &[Tuple], s: &[Tuple]) {
        self.joining(|matches| match &mut matches.pairs {
            Some(pairs) => merge::join(r, s, pairs),
            None => matches.worked.tally += matches.counter.count(r, s),
        });
    }

    /// The matches among those tuples that have `key`.
    pub fn one_key(&mut self, key: u64, r: &[&[Tuple]], s: &[&[Tuple]]) {
        let [r, s] = [r, s].map(|fragments| {
            fragments
                .iter()
                .copied()
                .flatten()
                .filter(move |tuple| tuple.key == key)
                .map(|tuple| tuple.payload)
        });
        self.joining(|matches| match &mut matches.pairs {
            // Collected, as each row of R would otherwise scan all of S's fragments again.
            Some(pairs) => pairs.cross(r, s.collect::<Vec<_>>().iter().copied()),
            None => matches.worked.tally.cross(r, s),
        });
    }
}

impl Worker {
    pub(crate) fn lists_in_order(&self) -> bool {
        self.outlet.as_ref().is_some_and(|outlet| outlet.ordered)
    }

    /// A join stage. Threads steal `tasks`; each has a state from `start`, and gives it to `end` last.
    pub(crate) fn join_tasks<T, State>(
        &self,
        tasks: impl Iterator<Item = T> + Send,
        start: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, T, &mut Matches) + Sync,
        end: impl Fn(State, &mut Matches) + Sync,
    ) -> Worked {
        let by_thread = self.pool.stealing(tasks.enumerate(), |tasks| {
            let (started, current) = (Instant::now(), std::cell::Cell::new(0));
            let mut deliver =
                |pairs: &[Pair]| self.outlet.iter().for_each(|out| out.write(current.get(), pairs));
            let pairs = self.outlet.is_some().then(|| Pairs::new(&mut deliver));
            let (mut matches, mut state) = (Matches { pairs, ..Matches::default() }, start());
            for (number, task) in tasks {
                current.set(number);
                work(&mut state, task, &mut matches);
                if let Some(outlet) = self.outlet.as_ref().filter(|outlet| outlet.ordered) {
                    matches.joining(|matches| {
                        matches.pairs.iter_mut().for_each(Pairs::flush);
                        outlet.pass(number);
                    });
                }
            }
            end(state, &mut matches);
            let Matches { pairs, mut worked, .. } = matches;
            worked.tally += pairs.map(Pairs::finish).unwrap_or_default();
            Worked { sort_seconds: started.elapsed().as_secs_f64() - worked.join_seconds, ..worked }
        });
        by_thread.into_iter().sum()
    }
}

/// For [`Worker::join_tasks`]: a state that holds no matches back.
pub fn nothing_left<State>(_: State, _: &mut Matches) {}
