//! The threads of the library's caller, which do the work that needs that process's memory.

use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use anyhow::Result;
use ljcoord_joins::{Environment, Executor, Need};
use ljcoord_protocol::{Area, Envelope, Payload};
use ljcoord_shm::Mapping;
use ljcoord_worker::{Pool, Stage, StageContext, StageTable};

use super::Cluster;
use super::admission::admit;
use crate::job::Admission;

/// Less memory than this is taken without asking the kernel how much there is, which a small join would feel.
const SURELY_AVAILABLE: usize = 1 << 20;

static STAGES: LazyLock<StageTable> = LazyLock::new(|| {
    let mut table = StageTable::default();
    ljcoord_rows::stages(&mut table);
    table
});

/// A single node within this process, which runs the stages of [`ljcoord_rows`]. The cluster keeps the clock.
pub struct Caller {
    pub context: StageContext,
    environment: Environment,
    admission: Admission,
}

impl Caller {
    pub fn new(cluster: &Cluster, pool: Pool) -> Self {
        let context = StageContext::in_process(pool, cluster.machine.simd);
        Self {
            environment: Environment {
                geometry: context.node.geometry.clone(),
                ..cluster.environment.clone()
            },
            context,
            admission: cluster.machine.admission,
        }
    }

    /// Runs a stage as it is, so it may hold what cannot be sent to another process.
    pub fn hand_over<S: Stage>(&mut self, descriptor: Option<OwnedFd>, stage: S) -> Result<S::Output> {
        self.context.descriptor = descriptor;
        stage.run(&mut self.context)
    }
}

impl Executor for Caller {
    fn environment(&self) -> &Environment {
        &self.environment
    }

    fn call(&mut self, _: &'static str, stages: Vec<Option<Envelope>>) -> Result<Vec<Payload>> {
        let run = |stage: Option<Envelope>| match stage {
            Some(stage) => STAGES.run(&stage, &mut self.context),
            None => Ok(Payload::default()),
        };
        stages.into_iter().map(run).collect()
    }

    fn end_stage(&mut self, _: &'static str) {}

    fn split_last_stage(&mut self, _: &'static str, _: f64) {}

    fn reserve(&mut self, needs: Vec<Need>) -> Result<()> {
        for Need { area, bytes } in needs {
            self.admit(bytes.clone())?;
            self.context.areas.insert(area, Mapping::on_heap(bytes[0]));
        }
        Ok(())
    }

    fn admit(&mut self, buffer_bytes: Vec<usize>) -> Result<()> {
        let bytes = buffer_bytes.into_iter().sum();
        if bytes <= SURELY_AVAILABLE { Ok(()) } else { admit(self.admission, "the join", bytes) }
    }

    fn release(&mut self, areas: &[Area]) -> Result<()> {
        areas.iter().for_each(|&area| self.context.areas.release(area));
        Ok(())
    }
}
