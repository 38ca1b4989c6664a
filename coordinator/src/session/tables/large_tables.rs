//! Any join of two tables: the job's algorithm joins their keys, and its pairs decide the rows.

use anyhow::{Result, bail, ensure};
use ljcoord_errors::Error;
use ljcoord_joins::{Executor, KeyOrder};
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::{Report, Stage};
use ljcoord_protocol::{Area, PairOrder, Sharing};
use ljcoord_rows::keys::Renumber;
use ljcoord_rows::write::{AwaitEncoders, Busy, ListToEncoders, ListToStore, Partners, SealPairs, Streamed};
use ljcoord_shm::memory;
use ljcoord_tables::Kind;

use super::tally::Stages;
use super::{Request, RowCounts, TableJoin};
use crate::job::Measurement;
use crate::session::measure::{Reader, Step};

const PAIRS: Area = Area::named("pairs", Sharing::AllNodes);

/// Up to this many pairs for each row of the two tables are stored, and up to so many listed to mark rows.
const MOST_STORED_PER_ROW: u64 = 4;
const MOST_MARKING_PER_ROW: u64 = 16;
/// A stored pair takes a word, and up to two more while it is published or sorted.
const STORED_PAIR_BYTES: u64 = 24;

/// The number of pairs is known only after the join, so the first attempt hopes for few.
#[derive(Clone, Copy, PartialEq)]
pub enum Expect {
    FewPairs,
    ManyPairs,
}

/// What becomes of the join's matches.
#[derive(Clone, Copy, PartialEq)]
enum Matches {
    /// They are counted. A lookup finds the rows that have a partner.
    Counted,
    /// They only mark the rows that have a partner.
    Marking,
    /// They are stored, and this side is then streamed past the other.
    Stored(Side),
    /// They are written at once, from both tables.
    Written(PairOrder),
}

impl TableJoin<'_> {
    fn use_of_matches(&self, expect: Expect) -> Matches {
        let Request { job, options, target, .. } = self.request;
        if target.is_none() || !options.kind.has_pairs() {
            let lists =
                options.kind != Kind::Inner && job.measurement.repeat == 1 && expect == Expect::FewPairs;
            return if lists { Matches::Marking } else { Matches::Counted };
        }
        let typing = self.tables.typing();
        let has_order = typing.keeps_order() || typing.keeps_order_by_rank();
        let keeps_key_order =
            job.join.key_order == KeyOrder::Kept && options.kind == Kind::Inner && has_order;
        let bytes = |side: Side| self.tables.written_bytes(side);
        match expect {
            _ if options.in_order_of_r => Matches::Stored(Side::R),
            _ if keeps_key_order => Matches::Written(PairOrder::ByKey),
            Expect::ManyPairs => Matches::Written(PairOrder::Any),
            Expect::FewPairs => {
                Matches::Stored(if bytes(Side::S) > bytes(Side::R) { Side::S } else { Side::R })
            }
        }
    }

    /// Returns `None`, with the workers gone, if there are more pairs than were expected.
    pub(super) fn join_large_tables(&mut self, expect: Expect) -> Result<Option<Report>> {
        self.scan_all_keys()?;
        let mut before = Stages::default();
        let mut after = Stages::default();
        let joined = match self.use_of_matches(expect) {
            Matches::Counted => {
                let report = self.count(&mut after)?;
                Some(self.write_by_marks(report, &mut after)?)
            }
            Matches::Marking => {
                self.list(None)?.map(|report| self.write_by_marks(report, &mut after)).transpose()?
            }
            Matches::Stored(streamed) => self
                .list(Some(streamed))?
                .map(|report| self.write_stored(report, streamed, &mut after))
                .transpose()?,
            Matches::Written(order) => Some(self.write_at_once(order, &mut before, &mut after)?),
        };
        let Some((mut report, counts)) = joined else { return Ok(None) };
        report.stages.iter().chain(&after.0).for_each(|&stage| before.add(stage));
        if self.request.target.is_some() {
            before.end_with_writing();
            self.raise_peaks(&mut report)?;
        }
        before.replace_those_of(&mut report);
        report.output_rows = counts.output_rows(self.request.options.kind, report.matches);
        counts.add_to(&mut report);
        self.confirm_output(report).map(Some)
    }

    /// The lookup is on the clock where the result depends on it, and else only serves the report.
    fn count(&mut self, stages: &mut Stages) -> Result<Report> {
        let ((), lookup) = self.timed("finish", Self::mark_by_lookup)?;
        if self.request.options.kind != Kind::Inner {
            stages.add(lookup);
        }
        self.load_tuples(stages.seconds())?;
        let report = self.session.measure(self.request.job, None)?;
        self.with_checksum_of_files(report)
    }

    /// Joins, marks the matched rows, and stores the pairs if a side is to be streamed.
    fn list(&mut self, streamed: Option<Side>) -> Result<Option<Report>> {
        let rows = self.tables.rows();
        self.reserve_marks(PerSide::from_fn(|side| if streamed == Some(side) { 0 } else { rows[side] }))?;
        self.load_tuples(0.0)?;
        let must_store = streamed.is_some() && self.request.options.in_order_of_r;
        let all_rows = (rows.r + rows.s).max(1 << 16);
        self.session.reserve_for_listing(self.request.job, PairOrder::Any)?;
        let nodes = self.workers().environment().nodes() as u64;
        let (spare, _) = self.spare_bytes()?;
        let pairs_in = |bytes: u64| (bytes / STORED_PAIR_BYTES).saturating_mul(nodes);
        let most_pairs = match streamed {
            Some(_) if must_store => pairs_in(spare),
            Some(_) => pairs_in(spare.min(self.request.share_of_host)).min(MOST_STORED_PER_ROW * all_rows),
            None => MOST_MARKING_PER_ROW * all_rows,
        };
        match self.join_into(ListToStore { streamed, most_pairs }, PairOrder::Any, None) {
            Err(_) if self.control.listed_pairs() > most_pairs && must_store => {
                bail!(Error::resources(format!(
                    "--order r keeps all pairs, and the memory available holds only {most_pairs}; leave it out"
                )))
            }
            Err(_) if self.control.listed_pairs() > most_pairs => Ok(None),
            report => self.with_checksum_of_files(report?).map(Some),
        }
    }

    /// Runs the job's join for the reader that the stage `open` sets up. Any `close` runs on the same nodes
    /// as that, as the join's last stage.
    fn join_into(
        &mut self,
        open: impl ljcoord_worker::Stage + Copy,
        order: PairOrder,
        mut close: Option<Step>,
    ) -> Result<Report> {
        let job = self.request.job;
        let Some(caller) = &mut self.caller else {
            let open = &mut |workers: &mut dyn Executor| workers.ask("setup", open).map(drop);
            let close = &mut |workers: &mut dyn Executor| {
                close.iter_mut().try_for_each(|close| close(workers).map(|()| workers.end_stage("write")))
            };
            return self.session.measure_for(job, Some(Reader::Workers { order, open, close }));
        };
        caller.hand_over(None, open)?;
        let reader = caller.context.node.take_pair_reader().expect("the stage sets up a reader");
        let close = &mut |workers: &mut dyn Executor| {
            close.iter_mut().try_for_each(|close| close(caller).map(|()| workers.end_stage("write")))
        };
        self.session.measure_for(job, Some(Reader::Caller { order, reader, close }))
    }

    /// Frees the tuples and the join's scratch. The caller's next join can use them again if they are kept,
    /// which they are while most memory is free.
    fn forget_tuples(&mut self) -> Result<()> {
        let are_kept =
            self.caller.is_some() && self.cluster().area_bytes() as u64 <= memory::available().0 / 8;
        if are_kept { Ok(()) } else { self.cluster().forget_relations() }
    }

    /// A rank has joined its share by its own row numbers, so it counts once more by those of the files.
    fn with_checksum_of_files(&mut self, report: Report) -> Result<Report> {
        if self.tables.inputs.r.original_numbers().is_none() {
            return Ok(report);
        }
        for side in Side::BOTH {
            self.workers().ask("finish", Renumber(side))?;
        }
        self.cluster().survey_inputs()?;
        let mut job = self.request.job.clone();
        job.measurement = Measurement { verify: job.measurement.verify, ..Measurement::default() };
        let recount = self.session.measure(&job, None)?;
        ensure!(
            recount.matches == report.matches,
            Error::worker("two runs gave different answers; please report this")
        );
        Ok(Report { checksum: recount.checksum, ..report })
    }

    /// Of a semi or anti join that is written, streams R. All other kinds come here only to be counted.
    fn write_by_marks(&mut self, report: Report, stages: &mut Stages) -> Result<(Report, RowCounts)> {
        let (counts, counting) = self.timed("finish", Self::count_marks)?;
        if self.request.options.kind != Kind::Inner {
            stages.add(counting);
        }
        if self.request.target.is_some() {
            self.forget_tuples()?;
            let begun = self.begin_output(Some(Side::R), stages)?.expect("there is a target");
            self.stream(Side::R, Partners::InMarks, stages)?;
            self.finish_output(begun, Some(Side::R), stages)?;
        }
        Ok((report, counts))
    }

    /// The tuples are freed first, so that they and the cells never take memory at the same time.
    fn write_stored(
        &mut self,
        report: Report,
        streamed: Side,
        stages: &mut Stages,
    ) -> Result<(Report, RowCounts)> {
        let held = streamed.other();
        let ((), freeing) = self.timed("finish", Self::forget_tuples)?;
        self.hold(held, stages)?;
        stages.add(freeing);
        let (_, sealing) = self.timed("gather", |join| {
            join.workers().ask("gather", SealPairs)?;
            join.deliver_parcels("gather", PAIRS)
        })?;
        stages.add(sealing);
        let begun = self.begin_output(Some(streamed), stages)?.expect("pairs are stored only to be written");
        let Streamed { unmatched, .. } =
            self.stream(streamed, Partners::InStoredPairs, stages)?.into_iter().collect();
        let mut counts = RowCounts { rows: self.tables.rows(), unmatched: PerSide::both(unmatched) };
        counts.unmatched[held] = self.count_unmarked(held)?;
        self.finish_output(begun, Some(streamed), stages)?;
        Ok((report, counts))
    }

    fn write_at_once(
        &mut self,
        order: PairOrder,
        before: &mut Stages,
        after: &mut Stages,
    ) -> Result<(Report, RowCounts)> {
        self.reserve_marks(self.tables.rows())?;
        self.load_tuples(0.0)?;
        Side::BOTH.into_iter().try_for_each(|side| self.hold(side, before))?;
        self.session.reserve_for_listing(self.request.job, order)?;
        let begun = self.begin_output(None, after)?.expect("the pairs are to be written");
        let mut busy = Busy::default();
        let mut report = self.with_progress("joining".into(), None, |join| {
            let close = &mut |workers: &mut dyn Executor| {
                busy = workers.ask("write", AwaitEncoders)?.into_iter().sum();
                Ok(())
            };
            join.join_into(ListToEncoders(order), order, Some(close))
        })?;
        let threads = self.workers().environment().geometry.all_threads();
        after.add_divided(take_encoding(&mut report.stages, busy, threads), busy);
        let counts = self.count_marks()?;
        self.finish_output(begun, None, after)?;
        Ok((self.with_checksum_of_files(report)?, counts))
    }
}

/// The encoders share the cores with the stage that finds the pairs, and then finish in a last stage. This
/// takes that stage, and from the one before as much as makes up the mean encoder's time.
fn take_encoding(stages: &mut Vec<Stage>, busy: Busy, threads: usize) -> Stage {
    let last = stages.pop().expect("the encoders were awaited");
    let finding = stages.last_mut().expect("a join has a stage");
    let overlap = (busy.gather + busy.write) / threads as f64 - last.seconds;
    let fraction = (overlap / finding.seconds.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
    let taken = finding.scaled(fraction);
    *finding = finding.scaled(1.0 - fraction);
    last.plus(taken)
}
