//! Stages as types, and the table in which a worker finds their code.

use std::any::type_name;
use std::collections::HashMap;

use anyhow::Result;
use ljcoord_errors::Error;
use ljcoord_protocol::{Envelope, Payload};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::StageContext;

/// One node's part of one step of a join. The value holds the step's inputs.
///
/// The coordinator makes a value for each node and sends it there. The node's main thread calls `run`,
/// which hands the work to the node's pool.
pub trait Stage: Serialize + DeserializeOwned {
    /// What the node sends back.
    type Output: Serialize + DeserializeOwned;

    fn run(self, context: &mut StageContext) -> Result<Self::Output>;
}

/// Packs a stage for sending.
pub fn envelope<S: Stage>(stage: &S) -> Result<Envelope> {
    Ok(Envelope { type_name: type_name::<S>().into(), stage: Payload::encode(stage)? })
}

type Runner = fn(&Payload, &mut StageContext) -> Result<Payload>;

/// The types of stage that a worker can run.
#[derive(Default)]
pub struct StageTable(HashMap<&'static str, Runner>);

impl StageTable {
    /// Adding a type twice does no harm.
    pub fn add<S: Stage>(&mut self) -> &mut Self {
        self.0
            .insert(type_name::<S>(), |stage, context| Payload::encode(&stage.decode::<S>()?.run(context)?));
        self
    }

    pub fn run(&self, envelope: &Envelope, context: &mut StageContext) -> Result<Payload> {
        let name = envelope.type_name.as_str();
        let runner = self.0.get(name).ok_or_else(|| {
            Error::worker(format!(
                "the worker has no stage {name}; run it from the same build, and list a new stage in its join's `stages`"
            ))
        })?;
        runner(&envelope.stage, context)
    }
}
