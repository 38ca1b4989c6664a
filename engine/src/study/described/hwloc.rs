//! The XML of hwloc, in its formats 2 and 3. An installed hwloc 2 would refuse the second.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use roxmltree::{Document, Node, ParsingOptions};

use super::{DescribedNode, Description, Matrix, Wiring, numbers};
use crate::numbered;

const AGAIN: &str = "write it again with `lstopo FILE.xml`";

pub(super) fn read(xml: &str) -> Result<Description> {
    let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
    let document = Document::parse_with_options(xml.trim_end_matches('\0'), options);
    let document = document.with_context(|| format!("it is not whole XML; {AGAIN}"))?;
    let version = document.root_element().attribute("version").unwrap_or_default();
    ensure!(
        version.starts_with("2.") || version.starts_with("3."),
        "it has hwloc's format {version}, and not 2 or 3; write it with `lstopo --export-xml-flags v2`"
    );

    let mut taken = BTreeSet::new();
    let mut found = Vec::new();
    for node in document.descendants().filter(|node| node.has_tag_name("object") && is_of(node, "NUMANode")) {
        let id = node.attribute("os_index").and_then(|id| id.parse::<u32>().ok());
        let cpus = node.attribute("cpuset").and_then(cpus_of);
        let (id, cpus) =
            id.zip(cpus).with_context(|| format!("a node lacks its number or its CPUs; {AGAIN}"))?;
        // A further memory of the same CPUs, such as HBM or CXL, is a node without any.
        let threads = cpus.into_iter().filter(|&cpu| taken.insert(cpu)).count();
        let package = node.ancestors().find(|above| is_of(above, "Package")).or(node.parent());
        found.push((id, threads, package.map(|package| package.id())));
    }
    found.sort_by_key(|&(id, ..)| id);
    let sockets = numbered(&found.iter().map(|&(.., package)| package).collect::<Vec<_>>());
    let nodes: Vec<_> = found
        .iter()
        .zip(sockets)
        .map(|(&(id, threads, _), socket)| DescribedNode { id, threads, socket })
        .collect();
    let mut matrices =
        document.descendants().filter(|node| node.has_tag_name("distances2") && is_of(node, "NUMANode"));
    let distances = matrices.find_map(|matrix| distances(matrix, &nodes));
    Ok(Description { nodes, wiring: Wiring::ByDistance, distances, rates: None })
}

fn is_of(node: &Node, kind: &str) -> bool {
    node.attribute("type") == Some(kind)
}

/// A set is words of 32 bits in hexadecimal, the highest first. One that is 0 may be left empty.
fn cpus_of(set: &str) -> Option<Vec<usize>> {
    let mut cpus = Vec::new();
    for (place, word) in set.rsplit(',').enumerate().filter(|(_, word)| !word.is_empty()) {
        let bits = u32::from_str_radix(word.trim_start_matches("0x"), 16).ok()?;
        cpus.extend((0..32).filter(|bit| bits >> bit & 1 == 1).map(|bit| 32 * place + bit));
    }
    Some(cpus)
}

/// The latencies in the order of `nodes`, if the matrix has those for all nodes with CPUs.
fn distances(matrix: Node, nodes: &[DescribedNode]) -> Option<Matrix> {
    const MEANS_BANDWIDTH: u32 = 8;
    let all_of = |tag: &str| {
        let lines =
            matrix.children().filter(|child| child.has_tag_name(tag)).filter_map(|child| child.text());
        numbers(&lines.collect::<Vec<_>>().join(" "))
    };
    let ids = all_of("indexes")?;
    let values = all_of("u64values").filter(|values| values.len() == ids.len().pow(2))?;
    matrix.attribute("kind")?.parse::<u32>().ok().filter(|kind| kind & MEANS_BANDWIDTH == 0)?;
    let place = |node: &DescribedNode| ids.iter().position(|&id| id == f64::from(node.id));
    let between = |a, b| place(a).zip(place(b)).map_or(f64::INFINITY, |(a, b)| values[a * ids.len() + b]);
    let is_complete = nodes.iter().all(|node| node.threads == 0 || place(node).is_some());
    is_complete.then(|| nodes.iter().map(|a| nodes.iter().map(|b| between(a, b)).collect()).collect())
}
