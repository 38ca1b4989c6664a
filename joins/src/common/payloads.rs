//! `--payload-bytes` and `--materialize`: the plans' side of [`ljcoord_worker::payloads`].

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::Side;
use ljcoord_kernels::sink::Tally;
use ljcoord_protocol::{Area, stage};
use ljcoord_worker::payloads::{self, ClosePayloads, FetchPayloads, PayloadsRead};
pub use ljcoord_worker::payloads::{Materialize, Payloads};

use crate::{ChoiceParameter, Environment, Executor, Need, NumberParameter, Settings, Tuning};

const WORD_BYTES: usize = size_of::<u64>();

pub const PAYLOAD_BYTES: NumberParameter = NumberParameter {
    flag: "payload-bytes",
    help: "The bytes of each row's payload, a multiple of 8, of which the first 8 are its row number",
    range: 8..=248,
    default: 8,
};

pub const MATERIALIZE: ChoiceParameter<Materialize> = ChoiceParameter {
    flag: "materialize",
    field: "materialize",
    help: "Whether wide payloads travel with their keys, or are fetched for the matches [default: early]",
    choices: &[("early", Materialize::Early), ("late", Materialize::Late)],
    default: |_| Materialize::Early,
    shared_memory_only: &[],
};

/// Whether the user has asked for payloads that are more than a row number. Fails for a size that cannot be had.
pub fn are_wide(tuning: &Tuning) -> Result<bool> {
    let bytes = PAYLOAD_BYTES.given(tuning) as usize;
    ensure!(
        bytes.is_multiple_of(WORD_BYTES),
        Error::usage(format!(
            "--payload-bytes takes multiples of 8; try {}",
            bytes.next_multiple_of(WORD_BYTES)
        ))
    );
    Ok(bytes > WORD_BYTES)
}

/// `None` if a payload is just the row number.
pub fn of(settings: &Settings) -> Option<Payloads> {
    let words = PAYLOAD_BYTES.get(settings) as usize / WORD_BYTES - 1;
    (words > 0).then(|| Payloads { words, materialize: MATERIALIZE.get(settings) })
}

/// The payloads, if they travel with their keys.
pub fn early(settings: &Settings) -> Option<Payloads> {
    of(settings).filter(|payloads| payloads.materialize == Materialize::Early)
}

/// The tables, and for early payloads an area beside the scratch and the inbox.
pub fn needs(environment: &Environment, settings: &Settings) -> Vec<Need> {
    let Some(payloads) = of(settings) else { return Vec::new() };
    let table = |side| {
        let rows = |node| environment.geometry.loaded().chunk(side, node).len();
        environment.need_tuples(payloads::table(side), payloads.bytes(), rows)
    };
    let mut needs = Vec::from(Side::BOTH.map(table));
    if payloads.materialize == Materialize::Early {
        for of_tuples in super::wide_shuffle_needs(environment, settings) {
            let area = match of_tuples.area {
                Area::Scratch => payloads::SCRATCH,
                Area::Inbox => payloads::INBOX,
                _ => continue,
            };
            let tuples = |node: usize| of_tuples.bytes[node] / size_of::<ljcoord_kernels::Tuple>();
            needs.extend([environment.need_tuples(area, payloads.bytes(), tuples), of_tuples.clone()]);
        }
    }
    needs
}

/// Ends the reading that `OpenPayloads` has begun, and returns the tally of the payloads. Over MPI, late
/// ones are only now fetched, in the stage `fetch`.
pub fn finish(
    executor: &mut dyn Executor,
    settings: &Settings,
    payloads: Payloads,
    stage: &'static str,
) -> Result<Tally> {
    let mut read: PayloadsRead = executor.run(stage, ClosePayloads)?.into_iter().sum();
    if payloads.materialize == Materialize::Late && !executor.environment().shares_memory() {
        let fetch = FetchPayloads { payloads, strategy: settings.shuffle, rounds: read.rounds };
        read = executor.run(stage::FETCH, fetch)?.into_iter().sum();
    }
    check(read.wrong as usize).map(|()| read.tally)
}

/// Fails unless no row has been found with `wrong` words.
pub fn check(wrong: usize) -> Result<()> {
    ensure!(
        wrong == 0,
        Error::worker(format!("{wrong} rows got the payload of another; please report this"))
    );
    Ok(())
}
