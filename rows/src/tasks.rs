//! Running numbered tasks that can fail on a node's pool.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use anyhow::Result;
use ljcoord_errors::Error;
use ljcoord_worker::Node;

use crate::control::{Control, stopped};
use crate::tables::Tables;

/// This node's consecutive share of `tasks`, in proportion to its threads.
pub(crate) fn own_share(node: &Node, tasks: Range<usize>) -> Range<usize> {
    let first = node.geometry.first_thread(node.number);
    let bound = |threads| tasks.start + tasks.len() * threads / node.geometry.all_threads();
    bound(first)..bound(first + node.pool.threads())
}

/// Does one task, unless an earlier one has failed, and tells all other threads if this one fails.
pub(crate) fn attempt<T>(
    control: &Control,
    task: usize,
    work: impl FnOnce() -> Result<T>,
) -> Result<T, Error> {
    if control.has_failed_before(task) {
        return Err(stopped());
    }
    // A panic ends a worker, but in the caller's process it would leave other threads waiting for this one.
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        control.interrupt.check()?;
        work().map_err(Error::from)
    }));
    let outcome = outcome.unwrap_or_else(|panic| Err(Error::of_panic(&*panic)));
    outcome.inspect_err(|error| control.fail(task, error))
}

/// The outcomes of several threads, or an error that tells a cause if any does.
pub(crate) fn all_or_cause<T>(outcomes: impl IntoIterator<Item = Result<T, Error>>) -> Result<Vec<T>> {
    let mut values = Vec::new();
    let mut failure = None;
    for outcome in outcomes {
        match outcome {
            Ok(value) => values.push(value),
            Err(error) if error == stopped() => failure = Some(error),
            Err(cause) => return Err(cause.into()),
        }
    }
    failure.map_or(Ok(values), |failure| Err(failure.into()))
}

/// Does `tasks` on the threads that may work on cells, and returns their results in their order.
pub(crate) fn run<T: Send>(
    node: &Node,
    Tables { control, allowance, .. }: &Tables,
    tasks: Range<usize>,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    if tasks.is_empty() {
        return Ok(Vec::new());
    }
    let tasks = Mutex::new(tasks);
    let by_thread = allowance.on_each_thread(node, || {
        let own = std::iter::from_fn(|| tasks.lock().ok()?.next());
        own.map(|task| (task, attempt(control, task, || work(task)))).collect::<Vec<_>>()
    });
    let mut outcomes: Vec<_> = by_thread.into_iter().flatten().collect();
    outcomes.sort_by_key(|&(task, _)| task);
    all_or_cause(outcomes.into_iter().map(|(_, outcome)| outcome))
}
