//! What works across the ranks of an MPI job, and why the rest does not.

use anyhow::{Result, bail};
use ljcoord_protocol::report::{IndexPlacement, Placement, Transport};
use ljcoord_protocol::{Shuffle, Transfer};

use crate::cli::{Machine, Misuse, Run, Study};
use crate::inputs;
use crate::plans::Algorithm;

const ONE_SPACE: &str = "needs one address space, which MPI ranks lack";
const WHOLE: &str = "needs a whole relation in one process, and each MPI rank holds only its share";

/// Fails on the first of `limits` that applies: each is what was asked for, the reason, and the remedy.
fn refuse(machine: &Machine, limits: &[(bool, &str, &str, &str)]) -> Result<()> {
    let placement = (machine.placement != Placement::Local, "--placement", ONE_SPACE, "leave it out");
    match limits.iter().chain([&placement]).find(|limit| limit.0 && machine.transport == Transport::Mpi) {
        Some((_, what, reason, remedy)) => bail!(Misuse(format!("{what} {reason}; {remedy}"))),
        None => Ok(()),
    }
}

fn check_shuffle(machine: &Machine, direct: bool, transfer: Transfer) -> Result<()> {
    refuse(
        machine,
        &[
            (direct, "--shuffle direct", ONE_SPACE, "use ring"),
            (transfer == Transfer::Push, "--transfer push", ONE_SPACE, "use pull"),
        ],
    )
}

pub fn check_join(machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<()> {
    check_shuffle(machine, options.shuffle == Shuffle::Direct, options.transfer)?;
    let interleaved =
        algorithm.family == "index" && options.index.index_placement == Some(IndexPlacement::Interleave);
    refuse(
        machine,
        &[
            (algorithm.needs_one_space(), algorithm.name, ONE_SPACE, "use phj or lphj"),
            (interleaved, "--index-placement interleave", ONE_SPACE, "use partition or replicate"),
            (options.verify, "--verify", WHOLE, "compare matches and checksum with another join's"),
            (
                inputs::draws_probes(options),
                "`lookup` or --miss-ratio",
                WHOLE,
                "use `run` on the data as it is",
            ),
            (
                inputs::made_whole(options),
                "removing duplicates (--dedup, --preset paper)",
                WHOLE,
                "write the relations with `gen --dedup` and join the files",
            ),
        ],
    )
}

pub fn check_study(machine: &Machine, study: &Study) -> Result<()> {
    check_shuffle(machine, study.shuffle.contains(&Shuffle::Direct), study.transfer)?;
    refuse(
        machine,
        &[
            (study.data.dedup, "--dedup", WHOLE, "leave it out"),
            (
                study.predict.is_some(),
                "--predict",
                "starts workers of its own",
                "run it without --transport mpi",
            ),
        ],
    )
}
