//! The last steps of a join whose partitions line up: the shuffle, the join, and any payloads.
//!
//! `--overlap on` runs the shuffle within the join's stage. Either way the report has a `shuffle`, which is
//! then the time that the threads have spent on fetching their partitions or on waiting for them.

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_protocol::report::Transport;
use ljcoord_protocol::shuffle::{Strategy, Transfer};
use ljcoord_protocol::{Area, stage};
use ljcoord_worker::payloads::{OpenPayloads, PartitionPayloads};
use serde::Serialize;

use super::assignment::Assignment;
use super::payloads;
use crate::{ChoiceParameter, Environment, Executor, Need, Outcome, Preset, Settings};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Overlap {
    Off,
    On,
}

pub const OVERLAP: ChoiceParameter<Overlap> = ChoiceParameter {
    flag: "overlap",
    field: "overlap",
    help: "Whether a partition is joined as soon as it has arrived, during the shuffle [default: off]",
    choices: &[("off", Overlap::Off), ("on", Overlap::On)],
    default: |_| Overlap::Off,
    shared_memory_only: &[],
};

pub const LOCAL_VISITS: ChoiceParameter<bool> = ChoiceParameter {
    flag: "local-visits",
    field: "local_visits",
    help: "Whether the shuffle of BL-SJ and MWAY also copies a node's own pieces, each at its step of the order [default: off]",
    choices: &[("off", false), ("on", true)],
    default: |settings| settings.preset == Preset::Paper && settings.transport == Transport::Shm,
    shared_memory_only: &[true],
};

/// Whether the shuffle visits a node's own pieces. An overlapped one and one with wide payloads never do.
pub fn visits_own_pieces(settings: &Settings) -> bool {
    LOCAL_VISITS.get(settings) && !is_special(settings)
}

pub fn copies_own_pieces(settings: &Settings) -> bool {
    visits_own_pieces(settings) && settings.shuffle.copies(settings.transfer)
}

fn overlaps(settings: &Settings) -> bool {
    OVERLAP.get(settings) == Overlap::On
}

/// Whether the settings ask for more than a shuffle and then a join.
pub fn is_special(settings: &Settings) -> bool {
    overlaps(settings) || payloads::of(settings).is_some()
}

/// Refuses settings that could not take effect together.
pub fn check(settings: &Settings) -> Result<()> {
    let is_early = payloads::early(settings).is_some();
    let pulls_freely = settings.transfer == Transfer::Pull
        && ![Strategy::Direct, Strategy::RingSync].contains(&settings.shuffle);
    ensure!(
        !overlaps(settings) || pulls_freely,
        Error::usage(
            "--overlap on pulls partitions as they are needed; use --shuffle ring and --transfer pull"
        )
    );
    ensure!(
        !(overlaps(settings) && is_early),
        Error::usage("early payloads are shuffled before the join; use --overlap off, or --materialize late")
    );
    ensure!(
        !is_early || settings.shuffle.copies(settings.transfer),
        Error::usage(
            "early payloads need a shuffle that copies; use --shuffle ring and --transfer pull, or --materialize late"
        )
    );
    Ok(())
}

/// The areas of a plain shuffle, changed as the settings ask.
pub fn needs(mut plain: Vec<Need>, environment: &Environment, settings: &Settings) -> Vec<Need> {
    if overlaps(settings) && environment.shares_memory() {
        plain.retain(|need| need.area != Area::Inbox);
    }
    [plain, payloads::needs(environment, settings)].concat()
}

/// `join` runs the stage that finds the matches, whose body must go through `join_partitions`.
pub fn shuffle_and_join(
    executor: &mut dyn Executor,
    settings: &Settings,
    assignment: &Assignment,
    join: impl FnOnce(&mut dyn Executor) -> Result<Outcome>,
) -> Result<Outcome> {
    let early = payloads::early(settings);
    early.map(|payloads| executor.run(stage::PARTITION, PartitionPayloads(payloads))).transpose()?;
    if overlaps(settings) {
        assignment.prepare_overlap(executor, settings)?;
    } else {
        assignment.shuffle(executor, settings)?;
    }
    early.map(|payloads| assignment.shuffle_payloads(executor, settings, payloads)).transpose()?;
    let Some(payloads) = payloads::of(settings) else { return join(executor) };
    executor.ask(stage::JOIN, OpenPayloads(payloads))?;
    let outcome = join(executor)?;
    let tally = payloads::finish(executor, settings, payloads, stage::JOIN)?;
    ensure!(
        tally.matches == outcome.tally.matches,
        Error::worker("the payloads of some matches were not read; please report this")
    );
    Ok(Outcome { tally, ..outcome })
}
