//! The workers, as a plan sees them.

use anyhow::Result;
use ljcoord_kernels::{Side, Tuple};
use ljcoord_protocol::report::Transport;
use ljcoord_protocol::{Area, Envelope, Geometry, PairOrder, Payload};
use ljcoord_worker::{Stage, envelope};

use crate::Forecast;
use crate::common::survey::Survey;

/// The facts that a plan may base its decisions on.
#[derive(Clone, Debug)]
pub struct Environment {
    pub geometry: Geometry,
    /// The CPU of every thread, node by node.
    pub cpus: Vec<usize>,
    /// The level 2 cache of one core.
    pub l2_bytes: usize,
    pub transport: Transport,
    pub output: Output,
    pub inputs: Survey,
    pub forecast: Forecast,
    /// Whether nothing reads the inputs after this run, so that a join may reuse their memory.
    pub may_overwrite_inputs: bool,
    /// Whether it is known that no key of R repeats.
    pub has_distinct_r: bool,
}

/// What a join makes of its matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    Count,
    /// Each thread writes its pairs into a buffer of its own, over and over. Nobody reads them.
    BufferedPairs,
    /// The pairs are handed to a reader.
    Pairs(PairOrder),
}

/// The size that an area must have.
#[derive(Clone, Debug)]
pub struct Need {
    pub area: Area,
    /// The bytes of each node's region.
    pub bytes: Vec<usize>,
}

impl Environment {
    pub fn nodes(&self) -> usize {
        self.geometry.threads.len()
    }

    /// The same, for a step that leaves one relation alone.
    pub(crate) fn without(&self, side: Side) -> Self {
        Self { geometry: self.geometry.without(side), ..self.clone() }
    }

    /// Whether all workers and the coordinator map the same segments.
    pub fn shares_memory(&self) -> bool {
        self.transport == Transport::Shm
    }

    /// Room in `area` for `items(node)` values of type `T` on each node.
    pub fn need<T>(&self, area: Area, items: impl Fn(usize) -> usize) -> Need {
        Need { area, bytes: self.geometry.nodes().map(|node| items(node) * size_of::<T>()).collect() }
    }

    /// As [`need`](Self::need), for tuples of either format.
    pub fn need_tuples(&self, area: Area, tuple_bytes: usize, tuples: impl Fn(usize) -> usize) -> Need {
        self.need::<u8>(area, |node| tuples(node) * tuple_bytes)
    }

    pub fn input_needs(&self) -> Vec<Need> {
        let need = |side| self.need::<Tuple>(Area::input(side), |node| self.geometry.chunk(side, node).len());
        Side::BOTH.map(need).into()
    }
}

/// Runs stages on all workers, and keeps the stage clock.
///
/// The clock never stops during a run. Each stage is charged all the time since the stage before it
/// ended, the plan's own work included, so that the stages add up to the whole.
pub trait Executor {
    fn environment(&self) -> &Environment;

    /// Gives each node its stage, if it has one, and returns each node's output. Plans use the typed
    /// [`run`](#method.run) and its variants instead.
    fn call(&mut self, name: &'static str, stages: Vec<Option<Envelope>>) -> Result<Vec<Payload>>;

    /// Ends the stage `name` on the clock. A plan calls this itself after work of its own.
    fn end_stage(&mut self, name: &'static str);

    /// Gives `fraction` of the last stage's time to the stage `name`, which ran fused with it.
    fn split_last_stage(&mut self, name: &'static str, fraction: f64);

    /// Makes areas at least this large, placed and faulted. One that has to grow loses its contents.
    fn reserve(&mut self, needs: Vec<Need>) -> Result<()>;

    /// Fails unless each node can take this much private memory. A plan asks when it finds that it needs
    /// more than its join has declared.
    fn admit(&mut self, buffer_bytes: Vec<usize>) -> Result<()>;

    /// Gives up those of the areas that exist.
    fn release(&mut self, areas: &[Area]) -> Result<()>;
}

impl dyn Executor + '_ {
    /// Runs the same stage on every node, and returns their outputs.
    pub fn run<S: Stage>(&mut self, name: &'static str, stage: S) -> Result<Vec<S::Output>> {
        let outputs = self.ask(name, stage)?;
        self.end_stage(name);
        Ok(outputs)
    }

    /// Runs a stage of its own on each node.
    pub fn run_each<S: Stage>(
        &mut self,
        name: &'static str,
        stage: impl Fn(usize) -> S,
    ) -> Result<Vec<S::Output>> {
        self.run_some(name, |node| Some(stage(node)))
    }

    /// Runs a stage on some nodes while the others wait, and returns the outputs of the former.
    pub fn run_some<S: Stage>(
        &mut self,
        name: &'static str,
        stage: impl Fn(usize) -> Option<S>,
    ) -> Result<Vec<S::Output>> {
        let pack = |node| stage(node).as_ref().map(envelope).transpose();
        let stages: Vec<_> = self.environment().geometry.nodes().map(pack).collect::<Result<_>>()?;
        let busy: Vec<bool> = stages.iter().map(Option::is_some).collect();
        let outputs = self.call(name, stages)?.into_iter().zip(busy).filter(|&(_, busy)| busy);
        let outputs = outputs.map(|(output, _)| output.decode()).collect();
        self.end_stage(name);
        outputs
    }

    /// As [`run`](#method.run), but the stage on the clock goes on.
    pub fn ask<S: Stage>(&mut self, name: &'static str, stage: S) -> Result<Vec<S::Output>> {
        let stages = vec![Some(envelope(&stage)?); self.environment().nodes()];
        self.call(name, stages)?.iter().map(Payload::decode).collect()
    }

    /// Makes room in `area` for `items(node)` values of type `T` on each node.
    pub fn reserve_items<T>(&mut self, area: Area, items: impl Fn(usize) -> usize) -> Result<()> {
        self.reserve(vec![self.environment().need::<T>(area, items)])
    }
}
