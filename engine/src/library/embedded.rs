//! A session within another program, which may panic, interrupt or fork at any time.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::channel;

use anyhow::Context;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;

use super::error::CallersPanic;
use super::{Error, Request, public_error};
use crate::events::{Event, Events};
use crate::job::Machine;
use crate::session::{Listing, Reader, Session};

pub struct Embedded {
    pub machine: Machine,
    session: Session,
    /// The process whose children the session's workers are.
    owner: u32,
    /// What was said of the machine when the workers started. The first job is told.
    advice: Vec<Event>,
}

impl Embedded {
    pub(super) fn start(machine: Machine) -> Result<Self, Error> {
        let (say, said) = channel();
        let mut session = Session::new(Events::new(move |event| _ = say.send(event)));
        session.start(&machine, &Request::new("auto")?.job()?).map_err(public_error)?;
        let advice = said.try_iter().filter(|event| !matches!(event, Event::Activity(_))).collect();
        Ok(Self { machine, session, owner: std::process::id(), advice })
    }

    pub fn count(&mut self, algorithm: &str, keys: PerSide<&[u64]>) -> Result<u64, Error> {
        self.join_keys(algorithm, keys, None)
    }

    pub fn pairs(&mut self, algorithm: &str, keys: PerSide<&[u64]>) -> Result<Vec<Pair>, Error> {
        let mut all = Vec::new();
        let mut keep = |batch: &[Pair]| {
            all.try_reserve(batch.len()).context(ljcoord_errors::Error::resources(
                "the pairs do not fit in memory; use for_each_batch",
            ))?;
            all.extend_from_slice(batch);
            Ok(())
        };
        self.join_keys(algorithm, keys, Some(Listing { order: PairOrder::ByKey, deliver: &mut keep }))?;
        Ok(all)
    }

    pub fn for_each_batch(
        &mut self,
        algorithm: &str,
        keys: PerSide<&[u64]>,
        visit: &mut (dyn FnMut(&[Pair]) + Send),
    ) -> Result<u64, Error> {
        let mut deliver = |batch: &[Pair]| {
            CallersPanic::around(|| visit(batch));
            Ok(())
        };
        self.join_keys(algorithm, keys, Some(Listing { order: PairOrder::ByKey, deliver: &mut deliver }))
    }

    pub fn free_memory(&mut self) -> Result<(), Error> {
        self.disown_inherited_workers();
        self.session.free_memory().map_err(public_error)
    }

    fn join_keys(
        &mut self,
        name: &str,
        keys: PerSide<&[u64]>,
        listing: Option<Listing>,
    ) -> Result<u64, Error> {
        let request = Request::new(name)?;
        let job = request.job()?;
        let reader = listing.map(Reader::Coordinator);
        let report =
            self.with_session(&request, |session, machine| session.join_keys(machine, &job, keys, reader));
        Ok(report?.matches)
    }

    /// Does `work` with the request's receiver of events and its interrupt. A panic of ours becomes an error.
    pub fn with_session<T>(
        &mut self,
        request: &Request,
        work: impl FnOnce(&mut Session, &Machine) -> anyhow::Result<T>,
    ) -> Result<T, Error> {
        self.disown_inherited_workers();
        request.events.interrupt.check().map_err(public_error)?;
        self.advice.drain(..).for_each(|event| request.events.send(event));
        self.session.set_events(request.events.clone());
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut self.session, &self.machine)));
        let outcome = outcome.unwrap_or_else(|panic| {
            // The workers may be in the middle of a stage.
            self.session.stop();
            match panic.downcast::<CallersPanic>() {
                Ok(of_caller) => resume_unwind(of_caller.0),
                Err(own) => Err(ljcoord_errors::Error::of_panic(&*own).into()),
            }
        });
        self.session.set_events(Events::ignored());
        outcome.map_err(public_error)
    }

    /// In a forked child, the session's workers, threads and mappings are the parent's. None may be ended.
    fn disown_inherited_workers(&mut self) {
        if std::mem::replace(&mut self.owner, std::process::id()) != self.owner {
            std::mem::forget(std::mem::replace(&mut self.session, Session::new(Events::ignored())));
        }
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.disown_inherited_workers();
    }
}
