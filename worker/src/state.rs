//! What one stage leaves for the later stages of the same run.

use std::any::{Any, TypeId, type_name};
use std::collections::BTreeMap;

use anyhow::Result;
use ljcoord_errors::Error;

/// At most one value of each type. A context's `state` is emptied when a run begins, so no repeat gains from
/// another.
#[derive(Default)]
pub struct RunState(BTreeMap<TypeId, Box<dyn Any + Send + Sync>>);

impl RunState {
    /// Replaces any value of the same type.
    pub fn put<T: Any + Send + Sync>(&mut self, value: T) {
        self.0.insert(TypeId::of::<T>(), Box::new(value));
    }

    /// For a value that only some plans leave.
    pub fn find<T: Any>(&self) -> Option<&T> {
        self.0.get(&TypeId::of::<T>())?.downcast_ref()
    }

    pub fn get<T: Any>(&self) -> Result<&T> {
        self.find().ok_or_else(missing::<T>)
    }

    pub fn get_mut<T: Any>(&mut self) -> Result<&mut T> {
        self.0.get_mut(&TypeId::of::<T>()).and_then(|value| value.downcast_mut()).ok_or_else(missing::<T>)
    }

    pub fn take<T: Any>(&mut self) -> Result<T> {
        let value = self.0.remove(&TypeId::of::<T>()).and_then(|value| value.downcast().ok());
        value.map(|boxed| *boxed).ok_or_else(missing::<T>)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

fn missing<T>() -> anyhow::Error {
    Error::worker(format!("no earlier stage has left a {}; check the plan's order", type_name::<T>())).into()
}
