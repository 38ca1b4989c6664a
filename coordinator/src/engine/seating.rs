//! Which CPUs and memory each worker gets, on this machine or on the hosts of an MPI job.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use ljcoord_protocol::Introduction;
use ljcoord_protocol::report::Transport;
use ljcoord_shm::{Seat, Topology};

use crate::cli::{Machine, Misuse};
use crate::crew::Crew;
use crate::crew::forked::Forked;

/// Who the ranks are; none with shared memory.
pub fn ranks(machine: &Machine) -> &'static [Introduction] {
    match machine.transport {
        #[cfg(feature = "mpi")]
        Transport::Mpi => crate::crew::ranks::introductions(),
        _ => &[],
    }
}

pub fn hire(machine: &Machine, count: usize) -> Result<Crew> {
    let timeout = machine.timeout.map(Duration::from_secs_f64);
    #[cfg(feature = "mpi")]
    if machine.transport == Transport::Mpi {
        return Ok(Crew::new(crate::crew::ranks::Ranks { timeout }, count));
    }
    let program = machine.program.clone().map_or_else(std::env::current_exe, Ok)?;
    Ok(Crew::new(Forked::start(&program, count, timeout)?, count))
}

pub fn seats(machine: &Machine, topology: &Topology) -> Result<Vec<Seat>> {
    let seats = match machine.transport {
        Transport::Mpi => seat_ranks(machine, topology, ranks(machine))?,
        Transport::Shm => {
            let mut chosen = topology.clone();
            if !machine.nodes.is_empty() {
                chosen.keep(&machine.nodes).map_err(|error| Misuse(format!("--nodes: {error}")))?;
            }
            chosen.seats(machine.numa_nodes, machine.threads)
        }
    };
    if let Some(threads) = machine.threads.filter(|&threads| threads < seats.len()) {
        bail!(Misuse(format!(
            "--threads {threads} leaves some of the {} nodes without one; raise it or lower --numa-nodes",
            seats.len()
        )));
    }
    Ok(seats)
}

/// A rank keeps the CPUs that its launcher gave it. Ranks that were given the same ones divide them.
fn seat_ranks(machine: &Machine, topology: &Topology, ranks: &[Introduction]) -> Result<Vec<Seat>> {
    ensure!(
        machine.nodes.is_empty() && machine.numa_nodes.is_none_or(|count| count == ranks.len()),
        Misuse(format!(
            "the {} ranks are the nodes; choose them with mpirun, not --numa-nodes or --nodes",
            ranks.len()
        ))
    );
    let place = |rank: &Introduction| {
        (rank.host.clone(), rank.nodes.iter().flat_map(|node| node.cpus.clone()).collect::<Vec<_>>())
    };
    let places: Vec<_> = ranks.iter().map(place).collect();
    let seat = |(number, rank): (usize, &Introduction)| {
        let alike = |places: &[_]| places.iter().filter(|&other| *other == place(rank)).count();
        let own = Topology { nodes: rank.nodes.clone(), ..topology.clone() };
        let mut seat = own.seats(Some(alike(&places)), None).swap_remove(alike(&places[..number]));
        if let Some(total) = machine.threads {
            let threads = (total + ranks.len() - 1 - number) / ranks.len();
            seat.cpus = seat.cpus.into_iter().cycle().take(threads.max(1)).collect();
        }
        seat
    };
    let seats: Vec<Seat> = ranks.iter().enumerate().map(seat).collect();
    let homes: std::collections::BTreeSet<_> =
        ranks.iter().zip(&seats).map(|(rank, seat)| (&rank.host, seat.memory_node)).collect();
    let emulated = homes.len() < seats.len();
    Ok(seats.into_iter().map(|seat| Seat { emulated, ..seat }).collect())
}

#[cfg(test)]
mod tests {
    use ljcoord_shm::Node;

    use super::*;

    #[test]
    fn ranks_divide_shared_cpus_and_are_emulated_only_if_they_share_a_node() {
        let rank = |host: &str, cpus: [Vec<usize>; 2]| {
            let node = |(cpus, id)| Node { id, cpus, memory_bytes: 1, distances: Vec::new() };
            let nodes = cpus.into_iter().zip(0..).map(node).collect();
            Introduction { version: String::new(), host: host.into(), pid: 1, nodes, available_bytes: 1 }
        };
        let machine = crate::cli::parse_words(["list".into()]).unwrap().machine;
        let seated = |ranks: &[Introduction]| -> Vec<_> {
            let seats = seat_ranks(&machine, &Topology::discover().unwrap(), ranks).unwrap();
            seats.into_iter().map(|seat| (seat.cpus, seat.memory_node, seat.emulated)).collect()
        };
        let (low, high) = (|host| rank(host, [vec![0, 1], vec![]]), |host| rank(host, [vec![], vec![2, 3]]));
        let real = [(vec![0, 1], 0, false), (vec![2, 3], 1, false), (vec![0, 1], 0, false)];
        assert_eq!(seated(&[low("a"), high("a"), low("b")]), real);
        assert_eq!(seated(&[low("a"), low("a")]), [(vec![0], 0, true), (vec![1], 0, true)]);
    }
}
