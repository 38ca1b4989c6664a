//! Fitting the work on cells into the memory that is left.
//!
//! Before each stage that decodes or encodes, the join asks what every node can still take. It then lets all
//! threads work if that fits, and otherwise makes the output's groups smaller or has fewer threads work. It
//! refuses only if one thread on each node is too much.

use anyhow::{Result, ensure};
use ljcoord_engine::cluster::admission::refusal;
use ljcoord_engine::job::Admission;
use ljcoord_kernels::Side;
use ljcoord_protocol::stage;
use ljcoord_rows::allowance::{Allowance, ReturnFreed};
use ljcoord_tables::{Format, Output, Selection};

use crate::attempt::Attempt;

pub const WORD_BYTES: u64 = 8;

/// What a thread holds of the rows that it is at: their keys, partners and pairs.
const ROWS_IN_HAND_BYTES: u64 = 5 << 20;

/// Groups shrink to this before any thread has to rest, because smaller ones compress and read badly.
const LEAST_GOOD_GROUP_BYTES: usize = 4 << 20;

/// The most that one node's threads may use of `budget`. If nothing fits, it is the least that works at all.
fn choose(budget: u64, threads: usize, bytes_of: &dyn Fn(Allowance) -> u64) -> Allowance {
    let halved = |from: usize, to: usize| {
        std::iter::successors(Some(from), move |&bytes| (bytes > to).then_some(bytes / 2))
    };
    let all_threads =
        halved(Allowance::FULL.group_bytes, LEAST_GOOD_GROUP_BYTES).map(|bytes| (threads, bytes));
    let fewer_threads = (1..threads).rev().map(|threads| (threads, LEAST_GOOD_GROUP_BYTES));
    let one_thread = halved(LEAST_GOOD_GROUP_BYTES, Format::LEAST_GROUP_BYTES).map(|bytes| (1, bytes));
    let mut choices = all_threads
        .chain(fewer_threads)
        .chain(one_thread)
        .map(|(threads, group_bytes)| Allowance { threads, group_bytes });
    let least = Allowance { threads: 1, group_bytes: Format::LEAST_GROUP_BYTES };
    choices.find(|&allowance| bytes_of(allowance) <= budget).unwrap_or(least)
}

/// The private memory that each node can still take, and the name of the limit.
pub fn spare_bytes(attempt: &mut Attempt) -> Result<(u64, &'static str)> {
    if attempt.request.machine.admission == Admission::Off || attempt.is_tiny() {
        return Ok(Admission::Off.available());
    }
    attempt.handlers.spare_bytes()
}

/// Refuses to go on unless the nodes together can take `bytes` more, in equal shares.
pub fn admit_evenly(attempt: &mut Attempt, bytes: u64) -> Result<()> {
    let nodes = attempt.nodes().environment().nodes();
    let bytes = vec![bytes as usize / nodes; nodes];
    attempt.nodes().admit(bytes.clone()).or_else(|_| {
        attempt.nodes().ask(stage::SCAN, ReturnFreed)?;
        attempt.nodes().admit(bytes)
    })
}

/// Gives the nodes an allowance that takes at most `percent` of their spare memory, for up to `tasks` tasks
/// at once. `bytes_of` is what a node takes under one. Returns it, and what it leaves over all nodes.
fn allow(
    attempt: &mut Attempt,
    tasks: usize,
    percent: u64,
    bytes_of: &dyn Fn(Allowance) -> u64,
) -> Result<(Allowance, u64)> {
    let threads_by_node = attempt.nodes().environment().geometry.threads.clone();
    let nodes = threads_by_node.len() as u64;
    let threads = threads_by_node.into_iter().max().unwrap_or(1).min(tasks.max(1));
    let full = Allowance { threads, ..Allowance::FULL };
    let share_of_host = attempt.request.share_of_host;
    let budget = |(spare, _): (u64, &str)| spare.min(share_of_host) / 100 * percent;
    let mut spare = spare_bytes(attempt)?;
    if bytes_of(full) > budget(spare) {
        attempt.nodes().ask(stage::SCAN, ReturnFreed)?;
        spare = spare_bytes(attempt)?;
    }
    let allowance = choose(budget(spare), threads, bytes_of);
    let (needed, (available, limit)) = (bytes_of(allowance), spare);
    ensure!(
        needed <= available,
        refusal(
            "reading and writing the tables",
            needed * nodes,
            available * nodes,
            limit,
            "--select fewer columns, lower --numa-nodes, save the tables in smaller row groups"
        )
    );
    if allowance.threads < threads {
        attempt.events.note(format!(
            "memory is short in {limit}, so only some threads read and write the tables at a time"
        ));
    }
    attempt.nodes().ask(stage::SCAN, allowance)?;
    Ok((allowance, (available - needed).saturating_mul(nodes)))
}

/// Prepares a pass in which each thread also holds `extra_bytes`. Returns how many threads of a node decode
/// at once, and the bytes that are left over all nodes for the cells that the pass keeps.
pub fn allow_decoding(
    attempt: &mut Attempt,
    side: Side,
    columns: &[usize],
    extra_bytes: u64,
) -> Result<(usize, u64)> {
    let input = &attempt.tables.inputs[side];
    let thread_bytes = input.decoder_bytes(columns) + extra_bytes;
    let (allowance, left) =
        allow(attempt, input.parts.len(), 25, &|allowance| allowance.threads as u64 * thread_bytes)?;
    Ok((allowance.threads, left))
}

/// Prepares for writing all rows, while the threads also decode a `streamed` table. Returns the bytes of
/// cells that a group may have.
pub fn allow_writing(
    attempt: &mut Attempt,
    selection: Option<&Selection>,
    streamed: Option<Side>,
) -> Result<usize> {
    /// Each node joins the chunks of a held table into one, if they are no larger than this together.
    const MOST_JOINED_BYTES: u64 = 16 << 20;
    if attempt.is_tiny() {
        return Ok(Allowance::FULL.group_bytes);
    }
    let tables = &*attempt.tables;
    let held = Side::BOTH.into_iter().filter(|&side| Some(side) != streamed);
    let joined_bytes: u64 =
        held.map(|side| tables.written_bytes(side)).filter(|&bytes| bytes <= MOST_JOINED_BYTES).sum();
    let kind = attempt.request.job.kind;
    let decoder_bytes = streamed.map_or(0, |side| tables.inputs[side].decoder_bytes(&tables.with_keys(side)));
    let row_bytes = |side: Side| tables.written_bytes(side).div_ceil(tables.rows()[side].max(1));
    let row_bytes = (row_bytes(Side::R) + row_bytes(Side::S)).max(16) as usize;
    // A streamed table's rows without a partner have a writer of their own.
    let writers = 1 + u64::from(streamed.is_some_and(|side| kind.has_pairs() && kind.has_single(side)));
    let has_singles = Side::BOTH.into_iter().any(|side| kind.has_single(side));
    let takes_turns = streamed.is_none() || has_singles || attempt.request.job.in_order_of_r;

    let mut writer_bytes = std::collections::BTreeMap::new();
    if let Some((selection, target)) = selection.zip(attempt.request.target) {
        for bytes in
            (Format::LEAST_GROUP_BYTES.ilog2()..=Allowance::FULL.group_bytes.ilog2()).map(|bits| 1 << bits)
        {
            let output = Output::new(tables.headings(), selection, target.format.with_group_bytes(bytes))?;
            writer_bytes.insert(bytes, output.writer_bytes(row_bytes) as u64);
        }
    }
    let bytes_of = |allowance: Allowance| {
        let Some(writer_bytes) = writer_bytes.get(&allowance.group_bytes) else {
            return allowance.threads as u64 * (decoder_bytes + ROWS_IN_HAND_BYTES);
        };
        let early_bytes = if takes_turns { allowance.early_bytes() as u64 } else { 0 };
        let of_thread = decoder_bytes + ROWS_IN_HAND_BYTES + writers * writer_bytes + early_bytes;
        // One further thread's rows stand for the batches that wait for an encoder.
        allowance.threads as u64 * of_thread
            + allowance.spooled_bytes() as u64
            + joined_bytes
            + ROWS_IN_HAND_BYTES
    };
    // Unless rows of the held table follow, no more threads have work than the streamed table has parts.
    let only_work = streamed.filter(|side| !kind.has_single(side.other()));
    let tasks = only_work.map_or(usize::MAX, |side| tables.inputs[side].parts.len());
    Ok(allow(attempt, tasks, 75, &bytes_of)?.0.group_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_shrink_before_threads_rest_and_shrink_further_only_for_one_thread() {
        let bytes_of = |allowance: Allowance| (allowance.threads * allowance.group_bytes) as u64;
        let chosen = |mebibytes: u64| {
            let Allowance { threads, group_bytes } = choose(mebibytes << 20, 8, &bytes_of);
            (threads, group_bytes >> 10)
        };
        let expected = [(8, 32_768), (8, 16_384), (8, 4096), (3, 4096), (1, 2048), (1, 256)];
        assert_eq!([256, 255, 32, 13, 3, 0].map(chosen), expected);
    }
}
