//! `run`, `lookup` and `compare`.

use anyhow::Result;
use ljcoord_protocol::report::{Report, SCHEMA, Workload};
use serde_json::{Value, json};

use super::{Answer, Stream};
use crate::cli::args::RunArgs;
use crate::cli::render;
use crate::events::Events;
use crate::job::{Job, Machine};
use crate::session::{self, JoinSet, Session};

pub fn run(machine: &Machine, job: &Job, events: &Events) -> Result<Answer> {
    events.activity("opening the inputs");
    let report = Session::new(events.clone()).run(machine, job)?;
    Ok(Answer { stream: report_stream(job), ..Answer::new(render::report::full(&report), json!(report)) })
}

#[cfg_attr(not(feature = "tables"), expect(unused_variables))]
fn report_stream(job: &Job) -> Stream {
    #[cfg(feature = "tables")]
    if job.tables.iter().flat_map(|options| &options.output).any(|output| output.is_standard_output()) {
        return Stream::StandardError;
    }
    Stream::StandardOutput
}

pub fn compare(machine: &Machine, sets: &[JoinSet], options: &RunArgs, events: &Events) -> Result<Answer> {
    let joins = JoinSet::resolve(sets, machine.transport).into_iter();
    let jobs: Vec<Job> = joins.map(|join| options.job(join, Workload::Join)).collect::<Result<_>>()?;
    events.activity("opening the inputs");
    let reports = session::compare(&mut Session::new(events.clone()), machine, &jobs)?;
    let results: Vec<Value> = reports.iter().map(without_shared_costs).collect();
    Ok(Answer::new(render::report::ranking(&reports), json!({"schema": SCHEMA, "results": results})))
}

/// Joins that run one after the other share their workers and scratch, so these figures belong to none.
pub fn without_shared_costs(report: &Report) -> Value {
    let mut value = json!(report);
    let fields = value.as_object_mut().expect("a report is an object");
    fields.shift_remove("peak_bytes");
    fields.shift_remove("setup_seconds");
    for node in value["nodes"].as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
        node.shift_remove("peak_bytes");
    }
    value
}
