//! A job as the library's caller puts it together.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

use ljcoord_errors::Interrupt;
use ljcoord_joins::Join;
use ljcoord_protocol::report::Workload;

use super::error::CallersPanic;
use super::{Error, Event, public_error};
use crate::events::Events;
use crate::job::{Job, machine_settings};
use crate::settings::{Declaration, Given, names};

#[derive(Clone)]
pub struct Request {
    join: &'static Join,
    pub given: Given,
    pub(super) events: Events,
}

fn usage(message: String) -> Error {
    public_error(ljcoord_errors::Error::usage(message))
}

impl Request {
    pub fn new(algorithm: &str) -> Result<Self, Error> {
        let join = names::choose(&names::joins(), algorithm)
            .map_err(|why| usage(format!("cannot run the join '{algorithm}': {why}")))?;
        Ok(Self { join, given: Given::default(), events: Events::ignored() })
    }

    /// Gives a value to one of the `known` settings.
    pub fn set(&mut self, known: &[Declaration], name: &str, text: &str) -> Result<(), Error> {
        static OF_WORKERS: LazyLock<Vec<Declaration>> = LazyLock::new(machine_settings::of_workers);
        match OF_WORKERS.iter().map(|declaration| declaration.flag.name).find(|own| names::is_same(own, name))
        {
            Some(name) => {
                Err(usage(format!("--{name} is a setting of the engine; give it when that starts")))
            }
            None => self.given.set(known, name, text).map_err(public_error),
        }
    }

    pub fn on_event(&mut self, receive: impl Fn(Event) + Send + Sync + 'static) {
        let events = Events::new(move |event| {
            CallersPanic::around(|| Event::of(event).into_iter().for_each(&receive))
        });
        self.events = events.interrupted_by(self.events.interrupt.clone());
    }

    pub fn interrupt_by(&mut self, flag: Arc<AtomicBool>) {
        self.events.interrupt = Interrupt(Some(flag));
    }

    /// The job as a session takes it, unless its settings contradict each other.
    pub fn job(&self) -> Result<Job, Error> {
        Job::new(self.join, Workload::Join, &self.given).map_err(public_error)
    }
}

impl std::fmt::Debug for Request {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("Job").field("algorithm", &self.join.name).field("set", &self.given).finish()
    }
}
