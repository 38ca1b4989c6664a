//! `run`, `lookup` and `compare`.

use std::time::Instant;

use anyhow::Result;
use ljcoord_engine::events::Events;
use ljcoord_engine::job::{Job, Machine};
use ljcoord_engine::session::{JoinSet, Session};
use ljcoord_engine::settings::Given;
use ljcoord_protocol::report::{Report, SCHEMA, Workload};
use serde_json::{Value, json};

use crate::{Answer, Program, render};

pub fn run<P: Program>(machine: &Machine, job: &Job, given: &Given, events: &Events) -> Result<Answer> {
    events.activity("opening the inputs");
    let started = Instant::now();
    let mut session = Session::new(events.clone());
    let (mut report, stream) = P::run(&mut session, machine, job, given)?;
    session.finish();
    report.total_seconds = Some(started.elapsed().as_secs_f64());
    Ok(Answer { stream, ..Answer::new(render::report::full(&report), json!(report)) })
}

pub fn compare<P: Program>(
    machine: &Machine,
    sets: &[JoinSet],
    given: &Given,
    events: &Events,
) -> Result<Answer> {
    let joins = JoinSet::resolve(sets, machine.transport).into_iter();
    let jobs: Vec<Job> = joins.map(|join| Job::new(join, Workload::Join, given)).collect::<Result<_>>()?;
    events.activity("opening the inputs");
    let mut session = Session::new(events.clone());
    let reports = P::compare(&mut session, machine, &jobs, given)?;
    session.finish();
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
