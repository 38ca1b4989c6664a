//! Binding threads, tying a worker's life to the coordinator's, and passing descriptors.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::libc::{self, c_ulong};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// The CPUs in one word of an affinity mask. The C library's own mask has only 1,024 in all, and the kernel
/// refuses to fill one that is smaller than its number of possible CPUs.
const CPUS_PER_WORD: usize = c_ulong::BITS as usize;

/// The CPUs that taskset and cpusets leave to the calling thread.
pub fn allowed_cpus() -> Result<Vec<usize>> {
    /// Linux can be built for up to 8,192.
    const MOST_CPUS: usize = 1 << 16;
    let mut mask: Vec<c_ulong> = vec![0; MOST_CPUS / CPUS_PER_WORD];
    // SAFETY: the call writes no more bytes of the mask than it is told, and returns how many.
    let status =
        unsafe { libc::syscall(libc::SYS_sched_getaffinity, 0, size_of_val(&*mask), mask.as_mut_ptr()) };
    let bytes = Errno::result(status).context("cannot read the allowed CPUs")? as usize;
    Ok((0..8 * bytes).filter(|cpu| mask[cpu / CPUS_PER_WORD] >> (cpu % CPUS_PER_WORD) & 1 == 1).collect())
}

/// Keeps the calling thread, and the threads that it starts, on `cpus`.
pub fn bind_thread(cpus: &[usize]) -> Result<()> {
    let mut mask: Vec<c_ulong> = vec![0; cpus.iter().max().unwrap_or(&0) / CPUS_PER_WORD + 1];
    cpus.iter().for_each(|cpu| mask[cpu / CPUS_PER_WORD] |= 1 << (cpu % CPUS_PER_WORD));
    // SAFETY: the call reads no more bytes of the mask than it is told.
    let status = unsafe { libc::syscall(libc::SYS_sched_setaffinity, 0, size_of_val(&*mask), mask.as_ptr()) };
    Errno::result(status).map(drop).with_context(|| format!("cannot bind to CPUs {cpus:?}"))
}

/// Has the kernel kill this process when the thread of `parent` that forked it ends.
pub fn die_with_parent(parent: u32) -> Result<()> {
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
    ensure!(std::os::unix::process::parent_id() == parent, "the coordinator has already gone");
    Ok(())
}

/// Closes the descriptors, beyond the standard three, that this process has inherited.
///
/// A worker that kept its caller's pipe or socket open would keep the other end from ever seeing it closed.
/// Descriptors that were opened in this process are marked close-on-exec, and inherited ones cannot be.
pub fn close_inherited_descriptors() {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for fd in open.into_iter().filter(|&fd| fd > libc::STDERR_FILENO) {
        // SAFETY: a descriptor without the mark is owned by nothing in this process. Asking about one that has
        // been closed meanwhile gives -1.
        unsafe {
            if libc::fcntl(fd, libc::F_GETFD) == 0 {
                libc::close(fd);
            }
        }
    }
}

/// Ends the process by SIGABRT, but without a core file, which would be as large as all its segments.
pub fn abort_without_core() -> ! {
    let _ = nix::sys::prctl::set_dumpable(false);
    std::process::abort()
}

/// Ends the process at once. No destructor or exit handler runs, as other threads may be in any state.
pub fn exit_at_once(status: i32) -> ! {
    // SAFETY: `_exit` only ends the process.
    unsafe { libc::_exit(status) }
}

pub fn send_fd(socket: &UnixStream, fd: &OwnedFd) -> Result<()> {
    let rights = ControlMessage::ScmRights(&[fd.as_raw_fd()]);
    sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&[0])], &[rights], MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

pub fn receive_fd(socket: &UnixStream) -> Result<OwnedFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut data = [IoSliceMut::new(&mut byte)];
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    match message.cmsgs()?.next() {
        // SAFETY: the kernel has just opened this descriptor for us, and nothing else owns it.
        Some(ControlMessageOwned::ScmRights(fds)) => Ok(unsafe { OwnedFd::from_raw_fd(fds[0]) }),
        _ => bail!("a segment's descriptor did not arrive"),
    }
}

pub fn current_cpu() -> Result<usize> {
    Ok(nix::sched::sched_getcpu()?)
}

/// Sends this process a signal by its name, if there is such a signal.
pub fn raise(name: &str) {
    let _ = name.parse().map(nix::sys::signal::raise);
}
