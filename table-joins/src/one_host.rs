//! A join of tables on the workers of one host.

use anyhow::Result;
use ljcoord_engine::session::Session;
use ljcoord_protocol::report::Report;

use crate::attempt::{Attempt, Request};
use crate::opening::Tables;
use crate::way::{Facts, Way, choose};
use crate::{large_tables, streaming};

/// Takes one way after the other until one suits the data. Each setback rules out the way that has met it, and
/// the direct way and the count with a lookup meet none.
pub(crate) fn run_on_one_host(
    session: &mut Session,
    request: Request,
    tables: &mut Tables,
) -> Result<Report> {
    let mut setback = None;
    loop {
        let outcome = match choose(&Facts::of(request.job, tables, setback)) {
            (way @ Way::Stream { small }, reason) => {
                streaming::past_small_table(session, request, tables, small)?
                    .map(|report| Report { way: Some(way.reported(reason)), ..report })
            }
            _ => Attempt::run(session, request, tables, &mut |attempt| large_tables::run(attempt, setback))?,
        };
        match outcome {
            Ok(report) => return Ok(report),
            Err(found) => setback = Some(found),
        }
    }
}
