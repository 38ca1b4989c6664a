//! Several joins on the same loaded data.

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::{AddressSpace, Family, Join, Visibility, registry};
use ljcoord_protocol::report::{Report, Transport};

use super::Session;
use crate::job::{Job, Machine};

/// One way to name joins for a comparison.
#[derive(Clone, Copy)]
pub enum JoinSet {
    One(&'static Join),
    Family(Family),
}

impl JoinSet {
    /// A family leaves out the joins that are hidden, and those that cannot run over the transport.
    fn contains(self, join: &Join, transport: Transport) -> bool {
        let can_run = transport == Transport::Shm || join.address_space == AddressSpace::Any;
        match self {
            Self::One(named) => named.name == join.name,
            Self::Family(family) => join.family == family && join.visibility == Visibility::Listed && can_run,
        }
    }

    /// The joins in any of `sets`, or in any family if there are none, in the registry's order.
    pub fn resolve(sets: &[Self], transport: Transport) -> Vec<&'static Join> {
        let sets = if sets.is_empty() { &Family::ALL.map(Self::Family) } else { sets };
        registry::JOINS
            .iter()
            .copied()
            .filter(|join| sets.iter().any(|set| set.contains(join, transport)))
            .collect()
    }
}

/// The seconds by which a join is ranked. An indexed join counts with the building of its index.
pub fn cost(report: &Report) -> f64 {
    report.seconds + report.index_seconds
}

/// Runs jobs that differ only in their join, of which there is at least one. Checks that they agree, and
/// returns their reports from the cheapest on.
pub fn compare(session: &mut Session, machine: &Machine, jobs: &[Job]) -> Result<Vec<Report>> {
    jobs.iter().try_for_each(|job| job.check(machine))?;
    let complete = load(session, machine, &jobs[0])?;
    let mut reports = vec![session.measure(&jobs[0], None)?];
    for job in &jobs[1..] {
        // The others have to agree with the first, so verifying that one covers all.
        let mut job = job.clone();
        job.measurement.verify = false;
        if job.inputs.locality.is_some() {
            session.open(machine, &job)?;
        }
        let report = Report { verified: reports[0].verified, ..session.measure(&job, None)? };
        ensure!(
            report.matches == reports[0].matches && report.checksum == reports[0].checksum,
            Error::worker(format!(
                "{} and {} gave different answers; please report this",
                reports[0].algorithm, report.algorithm
            ))
        );
        reports.push(report);
    }
    session.write_trace(&jobs[0])?;
    reports.iter_mut().for_each(complete);
    reports.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
    Ok(reports)
}

/// Adds to a report what the joins cannot know.
type Complete = Box<dyn Fn(&mut Report)>;

/// The reports of tables are to count all their rows, also those with NULL keys that no join sees.
fn load(session: &mut Session, machine: &Machine, job: &Job) -> Result<Complete> {
    #[cfg(feature = "tables")]
    if job.joins_tables() {
        let counts = super::tables::load_for_counting(session, machine, job)?;
        return Ok(Box::new(move |report| counts.add_to(report)));
    }
    session.open(machine, job)?;
    Ok(Box::new(|_| ()))
}
