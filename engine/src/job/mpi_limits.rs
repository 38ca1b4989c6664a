//! What cannot work across the ranks of an MPI job, why not, and what to do instead.

use anyhow::{Result, bail};
use ljcoord_errors::Error;
use ljcoord_joins::AddressSpace;
use ljcoord_protocol::report::{Placement, Transport};
use ljcoord_protocol::shuffle::{Strategy, Transfer};

use super::{Job, Machine};

fn needs_one_address_space(what: &str, remedy: &str) -> Error {
    Error::usage(format!("{what} needs one address space, which MPI ranks lack; {remedy}"))
}

/// Checks a shuffle by any of `strategies`, and the placement of its segments.
pub fn check_shuffle(machine: &Machine, strategies: &[Strategy], transfer: Transfer) -> Result<()> {
    if machine.transport != Transport::Mpi {
        return Ok(());
    }
    if strategies.contains(&Strategy::Direct) {
        bail!(needs_one_address_space("--shuffle direct", "use ring"));
    }
    match transfer {
        Transfer::Push => bail!(needs_one_address_space("--transfer push", "use pull")),
        Transfer::Inline => bail!(needs_one_address_space("--transfer inline", "use pull")),
        Transfer::Pull => {}
    }
    if machine.placement != Placement::Local {
        bail!(needs_one_address_space("--placement", "leave it out"));
    }
    Ok(())
}

pub(super) fn check_job(machine: &Machine, job: &Job) -> Result<()> {
    if machine.transport != Transport::Mpi {
        return Ok(());
    }
    check_shuffle(machine, job.options.shuffle.as_slice(), job.options.transfer.unwrap_or_default())?;
    if let AddressSpace::Shared { instead } = job.join.address_space {
        bail!(needs_one_address_space(job.join.name, &format!("use {instead}")));
    }
    for parameter in job.join.all_parameters() {
        if let Some((value, instead)) = parameter.needs_shared_memory(&job.options.tuning) {
            bail!(needs_one_address_space(
                &format!("--{} {value}", parameter.flag().name),
                &format!("use {instead}")
            ));
        }
    }
    Ok(())
}
