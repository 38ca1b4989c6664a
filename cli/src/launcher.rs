//! Noticing that `srun` or `mpirun` has started several copies of the program that do not work together.
//!
//! Each copy then runs the whole job on its own and prints a plausible report, which is easy to take for that
//! of one job over all hosts.

/// The variables in which launchers tell a process how many they have started, from the most specific on.
/// `SLURM_NTASKS` is not among them, because a batch script has it too.
const COUNTS: [&str; 4] = ["OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

/// The number of processes that a launcher has started, if one has.
#[derive(Clone, Copy)]
pub struct Launch(Option<usize>);

impl Launch {
    /// Call this before MPI starts, which may set some of the variables itself.
    pub fn of_this_process() -> Self {
        Self(COUNTS.iter().find_map(|name| std::env::var(name).ok()?.parse().ok()))
    }

    /// The warning for a process that is not to use MPI.
    pub fn without_mpi(self) -> Option<String> {
        let count = self.0.filter(|&count| count > 1)?;
        Some(format!(
            "the launcher has started {count} copies of ljcoord, and each runs the whole job on its own; give \
             --transport mpi to have them share one job, or start only one"
        ))
    }

    /// The warning for a process whose MPI job has turned out to have so many `ranks`.
    #[cfg(feature = "mpi")]
    pub fn with_ranks(self, ranks: usize) -> Option<String> {
        match self.0 {
            _ if ranks > 1 => None,
            Some(1) => None,
            Some(count) => Some(format!(
                "the launcher has started {count} copies of ljcoord, but MPI has made each a singleton that runs \
                 the whole job on its own; use `srun --mpi=pmix`, or the mpirun of the MPI that ljcoord was built with"
            )),
            None => Some(
                "this MPI job is a singleton, with one rank; start it with `mpirun -n N` or `srun -n N`"
                    .into(),
            ),
        }
    }
}
