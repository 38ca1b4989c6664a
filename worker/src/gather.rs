//! Copying whole parts of other nodes' areas to one node.

use anyhow::Result;
use ljcoord_protocol::{Area, AreaPart, share};
use serde::{Deserialize, Serialize};

use crate::exchange::{CopyPlan, CopyTask, Pacing};
use crate::{Moved, Stage, StageContext};

/// Copies `parts`, one after the other, into this node's region of an area. The threads share each part.
///
/// All nodes must run it, also those that want no parts, because over MPI they have to serve the others.
#[derive(Serialize, Deserialize)]
pub struct Gather {
    pub into: Area,
    pub parts: Vec<AreaPart>,
}

impl Stage for Gather {
    type Output = Moved;

    fn run(self, StageContext { node, areas, exchange, .. }: &mut StageContext) -> Result<Moved> {
        let threads = node.pool.threads();
        let no_tasks = || -> CopyPlan { (0..threads).map(|_| Vec::new()).collect() };
        if self.parts.is_empty() {
            return Ok(exchange.fetch(areas, &node.pool, no_tasks(), Pacing::Free));
        }
        Ok(areas.writing(self.into, |mut free: &mut [u8], areas| {
            let mut plan = no_tasks();
            for part in &self.parts {
                for (thread, tasks) in plan.iter_mut().enumerate() {
                    let own = share(part.bytes, thread, threads);
                    let bytes = part.offset + own.start..part.offset + own.end;
                    let out = free.split_off_mut(..bytes.len()).expect("the plan reserves room");
                    tasks.push(CopyTask { node: part.node, stretches: vec![(part.area, bytes)], out });
                }
            }
            exchange.fetch(areas, &node.pool, plan, Pacing::Free)
        }))
    }
}
