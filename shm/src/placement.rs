//! Telling the kernel on which nodes a segment's pages should lie, and asking where they do.

use std::ops::Range;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc;
use serde::{Deserialize, Serialize};

use crate::Mapping;
use crate::layout::base_page;

/// The most nodes that Linux can be built for.
pub(crate) const MOST_NODES: usize = 1024;
/// The flags of `get_mempolicy` that ask for a page's node, and about an address.
const MPOL_F_NODE: usize = 1;
const MPOL_F_ADDR: usize = 2;

/// The nodes on which a region's pages should lie.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Policy {
    Bind(u32),
    Interleave(Vec<u32>),
}

impl Policy {
    pub fn nodes(&self) -> &[u32] {
        match self {
            Self::Bind(node) => std::slice::from_ref(node),
            Self::Interleave(nodes) => nodes,
        }
    }
}

type NodeMask = [u64; MOST_NODES / 64];

impl Policy {
    /// The mode and the mask that the kernel takes.
    fn encoded(&self) -> (i32, NodeMask) {
        let mode = if matches!(self, Self::Bind(_)) { libc::MPOL_BIND } else { libc::MPOL_INTERLEAVE };
        (mode, mask_of(self.nodes()))
    }
}

fn mask_of(nodes: &[u32]) -> NodeMask {
    let mut mask = NodeMask::default();
    nodes.iter().for_each(|node| mask[*node as usize / 64] |= 1 << (node % 64));
    mask
}

/// The mode and the nodes of the calling thread's memory policy, if the kernel tells them.
pub(crate) fn thread_policy() -> Option<(i32, NodeMask)> {
    let mut mode = 0i32;
    let mut mask = NodeMask::default();
    // SAFETY: the kernel writes one integer to `mode`, and at most `MOST_NODES` bits to `mask`.
    let status = unsafe {
        libc::syscall(libc::SYS_get_mempolicy, &raw mut mode, mask.as_mut_ptr(), MOST_NODES, 0usize, 0usize)
    };
    (status == 0).then_some((mode, mask))
}

/// Decides where the pages go that the calling thread faults, until this is dropped. Where the kernel denies
/// such calls, as in a container, it does nothing.
pub(crate) struct ThreadPolicy {
    before: Option<(i32, NodeMask)>,
}

impl ThreadPolicy {
    pub fn follow(policy: &Policy) -> Self {
        let thread = Self { before: thread_policy() };
        thread.set(policy.encoded());
        thread
    }

    /// Like interleaving, this takes another node if `node` is full.
    pub fn prefer(&self, node: u32) {
        self.set((libc::MPOL_PREFERRED, mask_of(&[node])));
    }

    fn set(&self, (mode, mask): (i32, NodeMask)) {
        if self.before.is_some() {
            // SAFETY: the kernel reads one bit less of the mask than it is told.
            unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, mask.as_ptr(), MOST_NODES + 1) };
        }
    }
}

impl Drop for ThreadPolicy {
    fn drop(&mut self) {
        self.before.into_iter().for_each(|before| self.set(before));
    }
}

impl Mapping {
    /// Gives a faulted region its policy, so that NUMA balancing leaves its pages alone and any that are
    /// swapped out return to their nodes. Containers deny this by default.
    pub fn place(&self, index: usize, policy: &Policy) -> Result<()> {
        let (mode, mask) = policy.encoded();
        let range = self.layout().region(index);
        // SAFETY: `mbind` reads one bit less of the mask than it is told, and leaves the contents as they are.
        let status = unsafe {
            libc::syscall(
                libc::SYS_mbind,
                self.address(range.start),
                range.len(),
                mode as usize,
                mask.as_ptr(),
                MOST_NODES + 1,
                0usize,
            )
        };
        Errno::result(status).map(drop).context("mbind")
    }

    /// The number of nodes among which the kernel lets a region's pages take turns. It is 1 unless the
    /// region is interleaved.
    fn interleaved_nodes(&self, index: usize) -> usize {
        match self.ask_about(self.layout().region(index).start, MPOL_F_ADDR) {
            Ok((libc::MPOL_INTERLEAVE, nodes)) => nodes.max(1),
            _ => 1,
        }
    }

    /// Calls `get_mempolicy` for one byte. Returns the policy's mode, or with [`MPOL_F_NODE`] the page's
    /// node, and the number of the policy's nodes.
    fn ask_about(&self, offset: usize, flags: usize) -> nix::Result<(i32, usize)> {
        let mut answer = 0i32;
        let mut mask = NodeMask::default();
        // SAFETY: the call writes one integer, and no more bits of the mask than it is told.
        Errno::result(unsafe {
            libc::syscall(
                libc::SYS_get_mempolicy,
                &raw mut answer,
                mask.as_mut_ptr(),
                MOST_NODES,
                self.address(offset),
                flags,
            )
        })?;
        Ok((answer, mask.iter().map(|word| word.count_ones() as usize).sum()))
    }

    /// Asks the kernel for the node of up to `most` pages from all over a region. A page that is not in
    /// memory gets a negative number.
    pub fn page_nodes(&self, index: usize, most: usize) -> Result<Vec<i32>> {
        let page = base_page();
        let region = self.layout().region(index);
        let all = region.start / page..region.end / page;
        let sampled = sample(all, self.layout().alignment() / page, self.interleaved_nodes(index), most);
        let addresses: Vec<*mut u8> = sampled.iter().map(|number| self.address(number * page)).collect();
        let mut nodes = vec![-1; addresses.len()];
        // SAFETY: without target nodes `move_pages` moves nothing; it writes one status for each page.
        let status = unsafe {
            libc::syscall(
                libc::SYS_move_pages,
                0,
                addresses.len(),
                addresses.as_ptr(),
                0usize,
                nodes.as_mut_ptr(),
                0,
            )
        };
        if status >= 0 {
            return Ok(nodes);
        }
        // A container may allow the calls for policies, and still deny `move_pages`.
        let node = |number| Ok(self.ask_about(number * page, MPOL_F_ADDR | MPOL_F_NODE)?.0);
        let nodes: nix::Result<_> = sampled.into_iter().map(node).collect();
        nodes.context("the kernel will not say where pages lie (containers need CAP_SYS_NICE)")
    }
}

/// Picks up to `most` of the base `pages`, such that pages which take turns among `nodes` nodes show as
/// evenly spread, be they small or huge. Any fixed stride would fall in step with one of the two.
///
/// The sample is a run of pages from each of some huge pages. The numbers of those huge pages go through
/// all remainders by `nodes`, and each run begins at the remainder where the run before it ended.
fn sample(pages: Range<usize>, per_huge: usize, nodes: usize, most: usize) -> Vec<usize> {
    if pages.len() <= most {
        return pages.collect();
    }
    let is_coprime =
        |stride: &usize| !(2..=nodes).any(|by| nodes.is_multiple_of(by) && stride.is_multiple_of(by));
    let stride = (pages.len().div_ceil(per_huge * most)..).find(is_coprime).expect("primes never end");
    let starts = pages.clone().step_by(stride * per_huge);
    let run_length = (most / starts.len()).min(per_huge);
    let run = |(number, start): (usize, usize)| {
        let first = start + (number * run_length + nodes - start % nodes) % nodes;
        first..pages.end.min(first + run_length)
    };
    starts.enumerate().flat_map(run).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sample_shows_small_and_huge_interleaved_pages_as_evenly_spread() {
        for nodes in 1..=16 {
            for huge_pages in [1, 2, 3, 16, 100, 192, 256, 257, 768, 1024, 6144, 100_000] {
                let pages = 7 * 512..(7 + huge_pages * nodes) * 512;
                let sampled = super::sample(pages.clone(), 512, nodes, 256);
                assert!((64..=256).contains(&sampled.len()), "{nodes} {huge_pages}");
                assert!(sampled.iter().all(|page| pages.contains(page)));
                for page_size in [1, 512] {
                    let on = |node| sampled.iter().filter(|&page| page / page_size % nodes == node).count();
                    let counts = || (0..nodes).map(on);
                    assert!(counts().max().unwrap() - counts().min().unwrap() <= 1, "{nodes} {huge_pages}");
                }
            }
        }
    }
}
