//! Tables across MPI ranks. Each rank reads a share and sends each row to the rank that owns its key's value.
//! It then joins what it has received as one machine would, with workers of its own, and writes a part.

use std::ops::Range;

use anyhow::{Result, ensure};
use ljcoord_engine::events::Events;
use ljcoord_engine::job::Machine;
use ljcoord_engine::session::{Session, report};
use ljcoord_errors::Error;
use ljcoord_kernels::sink::Tally;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::{Counted, Report, SemiFilter, Traffic, Transport};
use ljcoord_protocol::shuffle::{Strategy, Transfer};
use ljcoord_protocol::{AreaPart, stage};
use ljcoord_rows::allowance::ReturnFreed;
use ljcoord_rows::parcel::Entry;
use ljcoord_rows::ranks::{INBOX, OUTBOX, Share, SplitRows, StoreRows};
use ljcoord_shm::{is_uncore, memory};
use ljcoord_tables::{Remarks, Selection};
use ljcoord_worker::{Gather, Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use crate::attempt::{Attempt, Request};
use crate::destination::Target;
use crate::memory::{allow_decoding, spare_bytes};
use crate::on_order;
use crate::one_host::run_on_one_host;
use crate::opening::Tables;
use crate::parcels::publish_parcels;
use crate::parts::{PublishPart, own_job};
use crate::scanning::{Keys, scan};
use crate::tally::Stages;

pub fn stages(table: &mut StageTable) {
    table.add::<JoinShare>();
}

/// Joins the rows that the rank has received. The output is its report, as JSON.
#[derive(Serialize, Deserialize)]
struct JoinShare {
    selection: Option<Selection>,
    share_of_host: u64,
}

impl Stage for JoinShare {
    type Output = String;

    fn run(self, context: &mut StageContext) -> Result<String> {
        let own = own_job()?;
        let mut job = own.job.clone();
        job.job.measurement.trace = None;
        // In a join on equal keys, the tuples are joined a second time, for the checksum of the files' row numbers.
        job.job.measurement.keeps_inputs = !job.is_on_order();
        let threads = Some(context.node.pool.threads());
        let machine =
            &Machine { transport: Transport::Shm, numa_nodes: None, threads, ..own.machine.clone() };
        let Share { inputs, key_columns, order_columns, typing, borders, files: _open_until_the_end } =
            Share::take(context)?;
        memory::reset_peak();
        let numbers = inputs.as_ref().map(|input| input.original_numbers().expect("the rows were received"));
        let selection = self.selection.map(|selection| selection.with_row_numbers_from(numbers));
        let mut tables = Tables { inputs, key_columns, order_columns, selection, typing: Some(typing) };

        let ranks = context.node.geometry.nodes().len();
        let open = |output| Target::open_part(output, context.node.number, ranks);
        let target = job.output.as_ref().map(open).transpose()?;
        let request = Request {
            target: target.as_ref(),
            share_of_host: self.share_of_host,
            borders: borders.as_ref(),
            rank: Some((context.node.number, &own.events)),
            ..Request::new(machine, &job)
        };
        let mut report = run_on_one_host(&mut Session::new(Events::ignored()), request, &mut tables)?;
        if !context.node.is_first_of_host() {
            // Each rank's workers have counted the whole host's uncore events, which a sum must have only once.
            let events = report.counters.iter_mut().flatten().flat_map(|counted| &mut counted.events);
            events.filter(|(name, _)| is_uncore(name)).for_each(|(_, count)| *count = count.map(|_| 0));
        }
        target.into_iter().for_each(|target| context.kept.put(target));
        Ok(serde_json::to_string(&report)?)
    }
}

/// What has gone from each rank to each other one, as `[from][to]`.
struct Exchanged {
    bytes: Vec<Vec<u64>>,
    seconds: Vec<Vec<f64>>,
    remote_rows: u64,
}

pub fn run(attempt: &mut Attempt) -> Result<Report> {
    let hosts = ljcoord_engine::cluster::ranks(attempt.request.machine);
    for input in attempt.tables.inputs.iter() {
        ensure!(
            !input.opened.is_spooled() || hosts.iter().all(|rank| rank.host == hosts[0].host),
            Error::usage(format!(
                "only this host can read {}; name a file that all hosts have",
                input.heading.name
            ))
        );
    }
    if attempt.request.job.is_on_order() {
        scan(attempt, Keys::KeptIfWords)?;
        on_order::agree_on_borders(attempt)?;
    } else {
        scan(attempt, Keys::Dropped)?;
    }
    let load_seconds = attempt.load_seconds();

    let ranks = hosts.len();
    let mut stages = Stages::default();
    let mut exchanged = Exchanged {
        bytes: vec![vec![0; ranks]; ranks],
        seconds: vec![vec![0.0; ranks]; ranks],
        remote_rows: 0,
    };
    for side in Side::BOTH {
        attempt.events.activity(format!("sending the rows of {}", attempt.tables.inputs[side].heading.name));
        exchange(attempt, side, &mut stages, &mut exchanged)?;
    }
    let exchange_peaks = attempt.cluster().peak_bytes()?;
    attempt.cluster().forget_relations()?;

    attempt.events.activity("joining on each rank");
    // The rank's own workers cannot use what its process has freed since the exchange.
    attempt.nodes().ask(stage::JOIN, ReturnFreed)?;
    let share =
        JoinShare { selection: attempt.tables.selection.clone(), share_of_host: spare_bytes(attempt)?.0 };
    let by_rank = attempt.nodes().ask(stage::JOIN, share)?;
    // A report borrows its names for as long as the program runs.
    let by_rank = by_rank
        .into_iter()
        .map(|json| serde_json::from_str(json.leak()))
        .collect::<Result<Vec<Report>, _>>()?;

    let tuples: Vec<_> =
        by_rank.iter().map(|report| report.nodes.iter().map(|node| node.tuples).sum()).collect();
    let mut nodes = report::nodes(attempt.cluster(), &tuples)?;
    for ((node, own), exchanging) in nodes.iter_mut().zip(&by_rank).zip(exchange_peaks) {
        node.peak_bytes = own.peak_bytes.max(exchanging);
    }
    let mut report = merged(by_rank, stages, exchanged, attempt.tables.rows());
    report::check_count(report.matches)?;
    attempt.nodes().ask(stage::FINISH, PublishPart)?;
    report.peak_bytes = nodes.iter().map(|node| node.peak_bytes).sum();
    report.nodes = nodes;
    report.load_seconds += load_seconds;
    report.setup_seconds += attempt.start_seconds;
    Ok(report)
}

/// Sends the rows of one table in rounds, of a part for each thread.
fn exchange(attempt: &mut Attempt, side: Side, stages: &mut Stages, exchanged: &mut Exchanged) -> Result<()> {
    /// A round's rows are parcels, then encoded, and then in an outbox and an inbox.
    const COPIES: u64 = 4;
    let input = &attempt.tables.inputs[side];
    let decoded = attempt.tables.with_keys(side);
    let longest = input.parts.iter().map(|part| part.rows).max().unwrap_or(0);
    let part_bytes = longest * (input.opened.row_bytes(&decoded) + size_of::<u64>() as u64);
    let (most, _) = allow_decoding(attempt, side, &decoded, COPIES * part_bytes)?;
    let threads = attempt.nodes().environment().geometry.threads.iter().map(|&own| own.min(most)).sum();
    let parts = attempt.tables.inputs[side].parts.len();
    let columns = attempt.tables.written(side);
    let mut remarks = Remarks::default();
    for first in (0..parts.max(1)).step_by(threads) {
        let split = SplitRows { side, columns: columns.clone(), parts: first..parts.min(first + threads) };
        let (by_rank, scanning) =
            attempt.timed(stage::SCAN, |attempt| attempt.nodes().ask(stage::SCAN, split))?;
        by_rank.into_iter().for_each(|more| remarks.merge(more));
        stages.add(scanning);
        stages
            .add(attempt.timed(stage::EXCHANGE, |attempt| send_round(attempt, side, &columns, exchanged))?.1);
    }
    attempt.note(side, remarks);
    Ok(())
}

/// Each rank fetches from the one after it first, so that no sender has all receivers at once.
fn send_round(attempt: &mut Attempt, side: Side, columns: &[usize], exchanged: &mut Exchanged) -> Result<()> {
    let by_sender = publish_parcels(attempt, stage::EXCHANGE, OUTBOX)?;
    let ranks = by_sender.len();
    let senders = |receiver: usize| (1..=ranks).map(move |step| (receiver + step) % ranks);
    let entries = |sender: usize, receiver: usize| addressed_to(&by_sender[sender], receiver);
    let piece = |sender, receiver| {
        let bytes = span(entries(sender, receiver));
        AreaPart { node: sender, area: OUTBOX, offset: bytes.start, bytes: bytes.len() }
    };
    let pieces = |receiver| senders(receiver).map(move |sender| piece(sender, receiver));

    let nodes = attempt.nodes();
    nodes.reserve_items::<u8>(INBOX, |receiver| pieces(receiver).map(|piece| piece.bytes).sum())?;
    let moved = nodes
        .run_each(stage::EXCHANGE, |receiver| Gather { into: INBOX, parts: pieces(receiver).collect() })?;
    nodes.run_each(stage::EXCHANGE, |receiver| StoreRows {
        side,
        columns: columns.to_vec(),
        entries: senders(receiver).flat_map(|sender| entries(sender, receiver)).cloned().collect(),
    })?;
    for (receiver, moved) in moved.iter().enumerate() {
        for sender in senders(receiver).filter(|&sender| sender != receiver) {
            exchanged.bytes[sender][receiver] += moved.bytes[sender];
            exchanged.seconds[sender][receiver] += moved.seconds[sender];
            exchanged.remote_rows +=
                entries(sender, receiver).iter().map(|entry| entry.rows as u64).sum::<u64>();
        }
    }
    Ok(())
}

/// A sender's entries are in the order of their receivers.
fn addressed_to(entries: &[Entry], receiver: usize) -> &[Entry] {
    let before = |receiver| entries.partition_point(|entry| entry.address.to < Some(receiver));
    &entries[before(receiver)..before(receiver + 1)]
}

fn span(entries: &[Entry]) -> Range<usize> {
    entries.first().zip(entries.last()).map_or(0..0, |(first, last)| first.bytes.start..last.bytes.end)
}

/// The times and settings of the slowest rank after those of the exchange, with the counts of all ranks.
fn merged(mut by_rank: Vec<Report>, mut stages: Stages, exchanged: Exchanged, rows: PerSide<u64>) -> Report {
    let sum = |count: fn(&Report) -> u64| by_rank.iter().map(count).fold(0, u64::saturating_add);
    let tally = |report: &Report| Tally {
        matches: report.matches,
        checksum: report.checksum.parse().expect("a rank has written this number"),
    };
    let Tally { matches, checksum } = by_rank.iter().map(tally).sum();
    let sync_seconds = by_rank.iter().map(|report| report.sync_seconds).fold(0.0, f64::max);
    let output_rows = sum(|report| report.output_rows);
    let r_unmatched = Some(sum(|report| report.r_unmatched.unwrap_or(0)));
    let s_unmatched = Some(sum(|report| report.s_unmatched.unwrap_or(0)));
    let index_bytes = sum(|report| report.index_bytes as u64) as usize;
    // Each rank has decided for itself whether to filter its share.
    let semi_filter = by_rank.iter().filter_map(|report| report.semi_filter).reduce(|all, own| SemiFilter {
        bytes: all.bytes.max(own.bytes),
        tested: all.tested + own.tested,
        dropped: all.dropped + own.dropped,
        ..all
    });
    let audit: Option<Vec<_>> = by_rank.iter_mut().map(|report| report.audit.take()).collect();
    let of_rank = |(rank, report): (usize, &mut Report)| {
        Some(report.counters.take()?.into_iter().map(move |counted| Counted { node: rank, ..counted }))
    };
    let counters: Option<Vec<_>> = by_rank.iter_mut().enumerate().map(of_rank).collect();
    let seconds: Vec<_> = by_rank.iter().map(|report| report.seconds).collect();
    let slowest =
        by_rank.into_iter().max_by(|a, b| a.seconds.total_cmp(&b.seconds)).expect("there is a rank");

    let mut report = Report {
        matches,
        checksum: checksum.to_string(),
        output_rows,
        r_unmatched,
        s_unmatched,
        sync_seconds,
        index_bytes,
        semi_filter,
        audit: audit.map(|audits| audits.into_iter().flatten().collect()),
        counters: counters.map(|counters| counters.into_iter().flatten().collect()),
        transport: Transport::Mpi,
        shuffle: Traffic {
            strategy: Strategy::Next,
            transfer: Transfer::Pull,
            local_bytes: vec![0; exchanged.bytes.len()],
            bytes: exchanged.bytes,
            seconds: Some(exchanged.seconds),
            payload_bytes: 0,
            remote_share: exchanged.remote_rows as f64 / (rows.r + rows.s).max(1) as f64,
            wait_seconds: seconds.iter().map(|own| slowest.seconds - own).collect(),
        },
        ..slowest
    };
    report.stages.iter().for_each(|&stage| stages.add(stage));
    stages.replace_those_of(&mut report);
    report.count_rows(rows.map(|rows| rows as usize));
    report
}
