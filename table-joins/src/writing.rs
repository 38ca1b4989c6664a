//! The steps that all ways of writing rows share. Each adds its time to the stages.

use std::fs::File;

use anyhow::Result;
use ljcoord_engine::events::Event;
use ljcoord_kernels::Side;
use ljcoord_protocol::report::Report;
use ljcoord_protocol::{Area, Sharing, stage};
use ljcoord_rows::hold::{HoldCells, ScanCells, Wanted};
use ljcoord_rows::write::{
    AppendSpooled, CloseOutput, ConfirmOutput, Destination, OpenOutput, Partners, RowOrder, Sink, Stream,
    Streamed, WriteSingles,
};
use ljcoord_tables::{Output, Prerendering, Remarks, Selection};

use crate::attempt::Attempt;
use crate::destination::Target;
use crate::memory::allow_writing;
use crate::parcels::{deliver_parcels, room_for_wave, waves};
use crate::tally::Stages;

/// The phase in which the nodes decode and keep the columns that will be written.
pub struct HeldCells {
    /// The result's columns, in the form in which the nodes hold their cells. A count has none.
    selection: Option<Selection>,
}

impl HeldCells {
    /// No cell is held yet. The keys must have their type, on which the result's columns can depend.
    pub fn none(attempt: &Attempt) -> Self {
        Self { selection: attempt.tables.selection.clone() }
    }

    /// The cells of a table that is about to be held. From here on, the selection expects them in that form.
    /// They have no room until the caller gives them some.
    pub fn wanted(&mut self, attempt: &Attempt, side: Side) -> Wanted {
        let heading = &attempt.tables.inputs[side].heading;
        let plan =
            |(selection, target): (_, &Target)| Prerendering::plan(selection, side, heading, target.format);
        let prerendering = self.selection.as_mut().zip(attempt.request.target).map(plan).unwrap_or_default();
        Wanted { side, columns: attempt.tables.written(side), prerendering, room: 0 }
    }

    /// Decodes the written columns of a table into the memory of all nodes together.
    pub fn hold(&mut self, attempt: &mut Attempt, side: Side, stages: &mut Stages) -> Result<()> {
        let wanted = self.wanted(attempt, side);
        if wanted.columns.is_empty() {
            return Ok(());
        }
        let waves = waves(attempt, side, &wanted.columns)?;
        let hold_wave = |attempt: &mut Attempt, (wave, parts)| -> Result<Remarks> {
            let room = room_for_wave(attempt, side, &wanted.columns)?;
            let scan = ScanCells { wanted: Wanted { room, ..wanted.clone() }, parts };
            let remarks = attempt.nodes().ask(stage::SCAN, scan)?;
            deliver_parcels(
                attempt,
                stage::SCAN,
                Area::named(&format!("cells-{}{wave}", side.name()), Sharing::AllNodes),
            )?;
            attempt.nodes().ask(stage::SCAN, HoldCells(wanted.clone()))?;
            Ok(remarks.into_iter().collect())
        };
        let hold_all = |attempt: &mut Attempt| {
            waves.into_iter().enumerate().map(|wave| hold_wave(attempt, wave)).collect()
        };
        let input = &attempt.tables.inputs[side];
        let activity = format!("reading {}", input.heading.name);
        let (remarks, stage) = attempt
            .with_progress(activity, Some(input.rows()), |attempt| attempt.timed(stage::SCAN, hold_all))?;
        attempt.note(side, remarks);
        stages.add(stage);
        Ok(())
    }

    /// Writes the header, which for the caller is a batch without rows, and gives the nodes the output.
    /// Returns `None` if the rows are only counted. All else that the join needs must have been taken or granted.
    pub fn open_output(
        self,
        attempt: &mut Attempt,
        streamed: Option<Side>,
        stages: &mut Stages,
    ) -> Result<Option<OpenedOutput>> {
        let group_bytes = allow_writing(attempt, self.selection.as_ref(), streamed)?;
        let Some((target, selection)) = attempt.request.target.zip(self.selection) else {
            return Ok(None);
        };
        if matches!(target.destination, Destination::Stream(_)) {
            attempt.events.send(Event::RowsFollow);
        }
        let (opened, stage) = attempt.timed(stage::GATHER, |attempt| {
            let format = target.format.with_group_bytes(group_bytes);
            let output = Output::new(attempt.tables.headings(), &selection, format)?;
            // Closing this copy of the descriptor could swallow an error, so it comes before any write.
            let descriptor = target.file.as_deref().map(File::try_clone).transpose()?;
            let open = OpenOutput { selection, format, destination: target.destination.clone() };
            attempt.handlers.open_output(descriptor.map(Into::into), open)?;
            let sink = Sink::new(target.file.clone(), target.destination.clone(), attempt.control.clone());
            sink.write(&output.header())?;
            if let Destination::Caller(receive) = &target.destination {
                receive(output.empty_batch())?;
            }
            Ok(OpenedOutput { output, sink })
        })?;
        stages.add(stage);
        Ok(Some(opened))
    }
}

/// Streams a table, and returns what each node has seen of it.
pub fn stream(
    attempt: &mut Attempt,
    side: Side,
    partners: Partners,
    stages: &mut Stages,
) -> Result<Vec<Streamed>> {
    let job = attempt.request.job;
    let keeps_order = side == Side::R && (job.in_order_of_r || !job.kind.has_pairs());
    let order = if keeps_order { RowOrder::OfFile } else { RowOrder::Any };
    let stream = Stream { side, kind: job.kind, partners, order };
    let input = &attempt.tables.inputs[side];
    let activity = format!("joining {}", input.heading.name);
    let (by_node, stage) = attempt.with_progress(activity, Some(input.rows()), |attempt| {
        attempt.timed(stage::SCAN, |attempt| attempt.nodes().ask(stage::WRITE, stream))
    })?;
    stages.add_divided(stage, by_node.iter().map(|streamed| streamed.busy).sum());
    attempt.note(side, by_node.iter().map(|streamed| streamed.remarks.clone()).collect());
    Ok(by_node)
}

/// The phase in which the output has its header, and the nodes append rows to it.
pub struct OpenedOutput {
    output: Output,
    sink: Sink,
}

impl OpenedOutput {
    /// Writes the rows that have cells of one table only, R's and then S's, and then the footer. Those of
    /// a `streamed` table are encoded already.
    pub fn finish(self, attempt: &mut Attempt, streamed: Option<Side>, stages: &mut Stages) -> Result<()> {
        let kind = attempt.request.job.kind;
        for side in Side::BOTH.into_iter().filter(|&side| kind.has_single(side)) {
            let activity = format!("writing the single rows of {}", side.name());
            let rows = (streamed != Some(side)).then(|| attempt.tables.rows()[side]);
            let write = |attempt: &mut Attempt| match rows {
                Some(_) => attempt.nodes().ask(stage::WRITE, WriteSingles { side, kind }),
                None => attempt.nodes().ask(stage::WRITE, AppendSpooled).map(|_| Vec::new()),
            };
            let (busy, stage) =
                attempt.with_progress(activity, rows, |attempt| attempt.timed(stage::WRITE, write))?;
            stages.add_divided(stage, busy.into_iter().sum());
        }
        let ((), stage) = attempt.timed(stage::FINISH, |attempt| {
            let mut groups: Vec<_> =
                attempt.nodes().ask(stage::FINISH, CloseOutput)?.into_iter().flatten().collect();
            groups.sort_by_key(|&(offset, _)| offset);
            self.sink.write(&self.output.footer(groups)?).map(drop)
        })?;
        stages.add(stage);
        stages.end_with_writing();
        Ok(())
    }
}

/// Has every process that wrote make sure that nothing was lost. This is off the clock.
pub fn confirm_output(attempt: &mut Attempt, mut report: Report) -> Result<Report> {
    let Some(target) = attempt.request.target.filter(|target| target.file.is_some()) else {
        return Ok(report);
    };
    let sync = attempt.request.job.job.sync;
    attempt.events.activity("saving the output");
    let slowest_node = attempt.nodes().ask(stage::SYNC, ConfirmOutput(sync))?.into_iter().fold(0.0, f64::max);
    report.sync_seconds = slowest_node + target.confirm(sync)?;
    Ok(report)
}
