//! What distances tell of a machine's sockets and links.

use super::{DescribedNode, Matrix};
use crate::numbered;

/// Distances that differ by less than this factor count as equal, since measured ones vary.
const TOLERANCE: f64 = 1.12;
/// If all other nodes are equally far, they are in other sockets from this multiple of the local distance on.
const LEAST_REMOTE: f64 = 1.5;

/// The nodes with these ids and threads, in sockets that are inferred from their `distances`.
///
/// The nearest nodes share a socket, if that makes groups whose members are all near each other. A node without
/// CPUs belongs to the socket that is nearest to it.
pub(super) fn by_distance(ids: &[u32], threads: &[usize], distances: &Matrix) -> Vec<DescribedNode> {
    let with_cpus: Vec<_> = (0..ids.len()).filter(|&node| threads[node] > 0).collect();
    let apart = |a: usize, b: usize| (distances[a][b] + distances[b][a]) / 2.0;
    let pairs = || with_cpus.iter().flat_map(|&a| with_cpus.iter().map(move |&b| (a, b)));
    let mut remote: Vec<_> = pairs().filter(|(a, b)| a < b).map(|(a, b)| apart(a, b)).collect();
    remote.sort_by(f64::total_cmp);
    let local = with_cpus.first().map_or(0.0, |&node| distances[node][node]);
    let first_gap = remote.windows(2).find(|pair| pair[1] > TOLERANCE * pair[0]).map(|pair| pair[0]);
    let near = first_gap.unwrap_or(LEAST_REMOTE * local);

    let is_near = |a: usize, b: usize| a == b || apart(a, b) <= near;
    let first_near = |node: usize| with_cpus.iter().copied().find(|&other| is_near(node, other));
    let are_groups = pairs().all(|(a, b)| is_near(a, b) == (first_near(a) == first_near(b)));
    let leader = |node: usize| {
        let by_nearness = |&a: &usize, &b: &usize| distances[a][node].total_cmp(&distances[b][node]);
        let host = if threads[node] > 0 { Some(node) } else { with_cpus.iter().copied().min_by(by_nearness) };
        host.and_then(|host| if are_groups { first_near(host) } else { Some(host) })
    };
    let sockets = numbered(&(0..ids.len()).map(leader).collect::<Vec<_>>());
    (0..ids.len())
        .map(|node| DescribedNode { id: ids[node], threads: threads[node], socket: sockets[node] })
        .collect()
}

/// Two sockets have a link of their own unless a third is nearer to both than they are to each other.
pub fn linked_sockets(nodes: &[DescribedNode], distances: Option<&Matrix>) -> Vec<Vec<bool>> {
    let sockets = nodes.iter().map(|node| node.socket + 1).max().unwrap_or(0);
    let mut apart = vec![vec![f64::INFINITY; sockets]; sockets];
    let with_cpus = || nodes.iter().enumerate().filter(|(_, node)| node.threads > 0);
    for (a, from) in with_cpus() {
        for (b, to) in with_cpus() {
            let least = &mut apart[from.socket][to.socket];
            *least = least.min(distances.map_or(1.0, |distances| distances[a][b]));
        }
    }
    let is_linked = |a: usize, b: usize| {
        (0..sockets).all(|via| TOLERANCE * apart[a][via].max(apart[via][b]) >= apart[a][b])
    };
    (0..sockets).map(|a| (0..sockets).map(|b| a != b && is_linked(a, b)).collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(threads: &[usize], distance: fn(usize, usize) -> u32) -> (Vec<DescribedNode>, Matrix) {
        let all = 0..threads.len();
        let row = |a| all.clone().map(|b| if a == b { 10.0 } else { distance(a, b).into() }).collect();
        let distances = all.clone().map(row).collect();
        (by_distance(&Vec::from_iter(0..threads.len() as u32), threads, &distances), distances)
    }

    fn sockets(threads: &[usize], distance: fn(usize, usize) -> u32) -> Vec<usize> {
        nodes(threads, distance).0.iter().map(|node| node.socket).collect()
    }

    #[test]
    fn near_nodes_share_a_socket_only_if_they_make_groups() {
        assert_eq!(sockets(&[1; 4], |a, b| if a / 2 == b / 2 { 21 } else { 31 }), [0, 0, 1, 1]);
        assert_eq!(sockets(&[1; 4], |a, b| if a % 2 == b % 2 { 12 } else { 32 }), [0, 1, 0, 1]);
        assert_eq!(sockets(&[1; 4], |_, _| 12), [0; 4]);
        assert_eq!(sockets(&[1; 2], |_, _| 21), [0, 1]);
        assert_eq!(sockets(&[1, 1, 0], |a, b| if a + b == 3 { 14 } else { 24 }), [0, 1, 1]);

        let (ring, distances) = nodes(&[1; 4], |a, b| if a.abs_diff(b) == 2 { 31 } else { 21 });
        assert_eq!(linked_sockets(&ring, Some(&distances))[0], [false, true, false, true]);
    }
}
