//! A machine that is only described, by an hwloc XML file or a synthetic description.

use anyhow::Result;

/// Its NUMA nodes that have CPUs.
pub struct Described {
    pub threads: Vec<usize>,
    /// The distance between each pair, if the description has them.
    pub distances: Option<Vec<Vec<u64>>>,
}

#[cfg(feature = "hwloc")]
pub fn describe(description: &str) -> Result<Described> {
    use hwlocality::object::types::ObjectType::NUMANode;

    let builder = hwlocality::Topology::builder();
    let is_file = std::path::Path::new(description).is_file();
    let topology =
        if is_file { builder.from_xml_file(description)? } else { builder.from_synthetic(description)? }
            .build()?;
    let mut seen = Vec::new();
    let (mut ids, mut threads) = (Vec::new(), Vec::new());
    for node in topology.objects_with_type(NUMANode) {
        let cpus: Vec<usize> =
            node.cpuset().map(|set| set.iter_set().map(usize::from).collect()).unwrap_or_default();
        if cpus.iter().any(|cpu| !seen.contains(cpu)) {
            ids.push(node.os_index());
            threads.push(cpus.len());
            seen.extend(cpus);
        }
    }
    let distances = topology.distances(None)?.iter().find_map(|matrix| {
        let nodes = matrix
            .objects()
            .map(|object| object.filter(|o| o.object_type() == NUMANode).and_then(|o| o.os_index()));
        let listed: Vec<_> = nodes.collect();
        let places: Vec<usize> =
            ids.iter().map(|id| listed.iter().position(|other| other == id)).collect::<Option<_>>()?;
        Some(
            places
                .iter()
                .map(|a| places.iter().map(|b| matrix.distances()[a * listed.len() + b]).collect())
                .collect(),
        )
    });
    Ok(Described { threads, distances })
}

#[cfg(not(feature = "hwloc"))]
pub fn describe(_: &str) -> Result<Described> {
    anyhow::bail!("this build has no hwloc; use a preset, or build with the default features")
}
