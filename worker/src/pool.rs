//! A rayon pool with each thread pinned to its CPU.
//!
//! Rayon gets all work as trait objects, because its code for sending a job would otherwise be compiled again for
//! each of a hundred closures. That costs one indirect call for each thread and round.

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use ljcoord_errors::Error;
use ljcoord_kernels::parallel::Slot;
use ljcoord_shm::process::bind_thread;

use crate::trace::Trace;

pub struct Pool {
    threads: Arc<rayon::ThreadPool>,
    pub(crate) trace: Trace,
}

impl Pool {
    /// Starts one thread for each of `cpus`.
    pub fn pinned(cpus: &[usize]) -> Result<Self> {
        let pool = Self::unpinned(cpus.len())?;
        pool.each(|thread| bind_thread(&cpus[thread..=thread])).into_iter().collect::<Result<()>>()?;
        Ok(pool)
    }

    pub fn unpinned(threads: usize) -> Result<Self> {
        let threads = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        let threads = threads.context(Error::resources("cannot start threads; lower --threads"))?;
        Ok(Self { threads: Arc::new(threads), trace: Trace::default() })
    }

    /// The same threads, for a further user.
    pub fn shared(&self) -> Self {
        Self { threads: self.threads.clone(), trace: Trace::default() }
    }

    pub fn threads(&self) -> usize {
        self.threads.current_num_threads()
    }

    /// Runs `work` on one of the threads, so that rayon's parallel iterators within it use this pool.
    pub fn install<O: Send>(&self, work: impl FnOnce() -> O + Send) -> O {
        let mut work = Some(work);
        let mut output = None;
        self.on_one_thread(&mut || output = work.take().map(|work| work()));
        output.expect("the work was done")
    }

    fn on_one_thread(&self, work: &mut (dyn FnMut() + Send)) {
        self.threads.install(work);
    }

    /// Runs `work` once on every thread, with the thread's number.
    pub fn each<O: Send>(&self, work: impl Fn(usize) -> O + Sync) -> Vec<O> {
        let outputs: Vec<_> = (0..self.threads()).map(|_| Slot::empty()).collect();
        self.on_all_threads(&|thread| outputs[thread].put(work(thread)));
        outputs.iter().map(Slot::take).collect()
    }

    fn on_all_threads(&self, work: &(dyn Fn(usize) + Sync)) {
        self.threads.broadcast(|context| {
            self.trace.span(context.index(), || self.trace.stage.clone(), || work(context.index()))
        });
    }

    /// Runs `work` once on every thread, with that thread's item.
    pub fn each_with<T: Send, O: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        work: impl Fn(usize, T) -> O + Sync,
    ) -> Vec<O> {
        let items: Vec<_> = items.into_iter().map(Slot::holding).collect();
        self.each(|thread| work(thread, items[thread].take()))
    }

    /// Runs `work` once on every thread; each takes the next of `tasks` whenever it is free.
    pub fn stealing<T, O: Send>(
        &self,
        tasks: impl Iterator<Item = T> + Send,
        work: impl Fn(&mut dyn Iterator<Item = T>) -> O + Sync,
    ) -> Vec<O> {
        let tasks = Mutex::new(tasks);
        self.each(|_| work(&mut std::iter::from_fn(|| tasks.lock().ok()?.next())))
    }
}
