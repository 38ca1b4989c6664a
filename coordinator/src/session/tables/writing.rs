//! The steps that all ways of writing rows share. Each adds its time to the stages.

use std::fs::File;

use anyhow::Result;
use ljcoord_kernels::Side;
use ljcoord_protocol::report::Report;
use ljcoord_protocol::{Area, Sharing};
use ljcoord_rows::hold::{HoldCells, ScanCells, Wanted};
use ljcoord_rows::write::{
    AppendSpooled, CloseOutput, ConfirmOutput, Destination, OpenOutput, Partners, RowOrder, Sink, Stream,
    Streamed, WriteSingles,
};
use ljcoord_tables::{Output, Prerendering, Remarks};

use super::TableJoin;
use super::destination::Target;
use super::scanning::SCAN;
use super::tally::Stages;
use crate::events::Event;

/// The coordinator's access to an output whose header it has written.
pub struct Begun {
    output: Output,
    sink: Sink,
}

impl TableJoin<'_> {
    /// The cells of a table that is about to be held. From here on, the selection expects them in that form.
    /// It has no room until the caller gives it some.
    pub(super) fn wanted_cells(&mut self, side: Side) -> Wanted {
        let columns = self.tables.written(side);
        let heading = &self.tables.inputs[side].heading;
        self.selection = self.selection.take().or_else(|| self.tables.selection.clone());
        let plan =
            |(selection, target): (_, &Target)| Prerendering::plan(selection, side, heading, target.format);
        let prerendering = self.selection.as_mut().zip(self.request.target).map(plan).unwrap_or_default();
        Wanted { side, columns, prerendering, room: 0 }
    }

    /// Decodes the written columns of a table into the memory of all nodes together.
    pub(super) fn hold(&mut self, side: Side, stages: &mut Stages) -> Result<()> {
        /// Cells exist twice while they are published, so a large table is published in up to this many waves.
        const WAVES: usize = 8;
        let wanted = self.wanted_cells(side);
        if wanted.columns.is_empty() {
            return Ok(());
        }
        let environment = self.workers().environment().clone();
        let (threads, _) = self.allow_decoding(side, &wanted.columns, 0)?;
        let all_threads = environment.geometry.threads.iter().map(|&own| own.min(threads)).sum();
        let input = &self.tables.inputs[side];
        let parts = input.parts.len();
        let most_waves = if environment.nodes() == 1 { 1 } else { WAVES };
        let wave_parts = parts.div_ceil(most_waves).max(1).next_multiple_of(all_threads);
        let waves = parts.div_ceil(wave_parts);
        let hold_wave = |join: &mut Self, wave: usize| -> Result<Remarks> {
            let (_, room) = join.allow_decoding(side, &wanted.columns, 0)?;
            let copies = environment.nodes().min(2) as u64;
            let scan = ScanCells {
                wanted: Wanted {
                    room: join.control.held_bytes().saturating_add(room / copies),
                    ..wanted.clone()
                },
                parts: wave * wave_parts..parts.min((wave + 1) * wave_parts),
            };
            let remarks = join.workers().ask(SCAN, scan)?;
            join.deliver_parcels(
                SCAN,
                Area::named(&format!("cells-{}{wave}", side.name()), Sharing::AllNodes),
            )?;
            join.workers().ask(SCAN, HoldCells(wanted.clone()))?;
            Ok(remarks.into_iter().collect())
        };
        let hold_all = |join: &mut Self| (0..waves).map(|wave| hold_wave(join, wave)).collect();
        let activity = format!("reading {}", input.heading.name);
        let (remarks, stage) =
            self.with_progress(activity, Some(input.rows()), |join| join.timed(SCAN, hold_all))?;
        self.note(side, remarks);
        stages.add(stage);
        Ok(())
    }

    /// Writes the header, which for the caller is a batch without rows, and gives the workers the output.
    /// Returns `None` if the rows are only counted. All else that the join needs must have been taken or granted.
    pub(super) fn begin_output(
        &mut self,
        streamed: Option<Side>,
        stages: &mut Stages,
    ) -> Result<Option<Begun>> {
        let group_bytes = self.allow_writing(streamed)?;
        let selection = self.selection.take().or_else(|| self.tables.selection.clone());
        let Some((target, selection)) = self.request.target.zip(selection) else {
            return Ok(None);
        };
        if matches!(target.destination, Destination::Stream(_)) {
            self.session.events.send(Event::RowsFollow);
        }
        let (begun, stage) = self.timed("gather", |join| {
            let format = target.format.with_group_bytes(group_bytes);
            let output = Output::new(join.tables.headings(), &selection, format)?;
            // Closing this copy of the descriptor could swallow an error, so it comes before any write.
            let descriptor = target.file.as_deref().map(File::try_clone).transpose()?;
            let open = OpenOutput { selection, format, destination: target.destination.clone() };
            join.hand_over(descriptor.map(Into::into), open)?;
            let sink = Sink::new(target.file.clone(), target.destination.clone(), join.control.clone());
            sink.write(&output.header())?;
            if let Destination::Caller(receive) = &target.destination {
                receive(output.empty_batch())?;
            }
            Ok(Begun { output, sink })
        })?;
        stages.add(stage);
        Ok(Some(begun))
    }

    /// Streams a table, and returns what each node has seen of it.
    pub(super) fn stream(
        &mut self,
        side: Side,
        partners: Partners,
        stages: &mut Stages,
    ) -> Result<Vec<Streamed>> {
        let options = self.request.options;
        let keeps_order = side == Side::R && (options.in_order_of_r || !options.kind.has_pairs());
        let order = if keeps_order { RowOrder::OfFile } else { RowOrder::Any };
        let stream = Stream { side, kind: options.kind, partners, order };
        let input = &self.tables.inputs[side];
        let activity = format!("joining {}", input.heading.name);
        let (by_node, stage) = self.with_progress(activity, Some(input.rows()), |join| {
            join.timed(SCAN, |join| join.workers().ask("write", stream))
        })?;
        stages.add_divided(stage, by_node.iter().map(|streamed| streamed.busy).sum());
        self.note(side, by_node.iter().map(|streamed| streamed.remarks.clone()).collect());
        Ok(by_node)
    }

    /// Writes the rows that have cells of one table only, R's and then S's, and then the footer. Those of
    /// a `streamed` table are encoded already.
    pub(super) fn finish_output(
        &mut self,
        begun: Begun,
        streamed: Option<Side>,
        stages: &mut Stages,
    ) -> Result<()> {
        let kind = self.request.options.kind;
        for side in Side::BOTH.into_iter().filter(|&side| kind.has_single(side)) {
            let activity = format!("writing the single rows of {}", side.name());
            let rows = (streamed != Some(side)).then(|| self.tables.rows()[side]);
            let write = |join: &mut Self| match rows {
                Some(_) => join.workers().ask("write", WriteSingles { side, kind }),
                None => join.workers().ask("write", AppendSpooled).map(|_| Vec::new()),
            };
            let (busy, stage) = self.with_progress(activity, rows, |join| join.timed("write", write))?;
            stages.add_divided(stage, busy.into_iter().sum());
        }
        let ((), stage) = self.timed("finish", |join| {
            let mut groups: Vec<_> =
                join.workers().ask("finish", CloseOutput)?.into_iter().flatten().collect();
            groups.sort_by_key(|&(offset, _)| offset);
            begun.sink.write(&begun.output.footer(groups)?).map(drop)
        })?;
        stages.add(stage);
        stages.end_with_writing();
        Ok(())
    }

    /// Has every process that wrote make sure that nothing was lost. This is off the clock.
    pub(super) fn confirm_output(&mut self, mut report: Report) -> Result<Report> {
        let Some(target) = self.request.target.filter(|target| target.file.is_some()) else {
            return Ok(report);
        };
        let sync = self.request.job.sync;
        self.session.events.activity("saving the output");
        let slowest_node = self.workers().ask("sync", ConfirmOutput(sync))?.into_iter().fold(0.0, f64::max);
        report.sync_seconds = slowest_node + target.confirm(sync)?;
        Ok(report)
    }
}
