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

impl Session {
    /// Runs jobs that differ only in their join, of which there is at least one, on the relations that `load` gives
    /// the workers. Checks that they agree, and returns their reports from the cheapest on.
    pub fn compare(
        &mut self,
        machine: &Machine,
        jobs: &[Job],
        load: &mut dyn FnMut(&mut Self) -> Result<()>,
    ) -> Result<Vec<Report>> {
        jobs.iter().try_for_each(|job| job.check(machine))?;
        load(self)?;
        let mut reports = vec![self.measure(&jobs[0], None)?];
        for job in &jobs[1..] {
            // The others have to agree with the first, so verifying that one covers all.
            let mut job = job.clone();
            job.measurement.verify = false;
            if job.inputs.locality.is_some() {
                self.open(machine, &job)?;
            }
            let report = Report { verified: reports[0].verified, ..self.measure(&job, None)? };
            ensure!(
                report.matches == reports[0].matches && report.checksum == reports[0].checksum,
                Error::worker(format!(
                    "{} and {} gave different answers; please report this",
                    reports[0].algorithm, report.algorithm
                ))
            );
            reports.push(report);
        }
        self.write_trace(&jobs[0])?;
        reports.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        Ok(reports)
    }
}
