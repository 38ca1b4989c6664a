//! Starting the binary as the ranks of an MPI job.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Ranks talk TCP, as between hosts, on the loopback interface alone.
pub fn ranks(folder: &Path, count: usize, line: &str) -> Command {
    let options = "--allow-run-as-root --oversubscribe --bind-to none --timeout 120 --mca pml ob1 --mca btl self,tcp \
        --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo --mca odls_base_sigkill_timeout 0";
    // Launchers that start together race for a shared session folder.
    static LAUNCHES: AtomicUsize = AtomicUsize::new(0);
    let launch = LAUNCHES.fetch_add(1, Ordering::Relaxed);
    let session = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("mpi{launch}"));
    std::fs::create_dir_all(&session).unwrap();
    let mut command = Command::new("mpirun");
    command.current_dir(folder).env("OMPI_MCA_orte_tmpdir_base", session).args(options.split_whitespace());
    command
        .args(["-n", &count.to_string(), crate::BINARY, "--transport", "mpi"])
        .args(line.split_whitespace());
    command
}
