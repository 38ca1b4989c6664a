//! Machines that are only described, in the forms that nothing but hwloc reads.

use anyhow::Result;

/// The XML, in today's format, for a synthetic description or for a file of an old format.
#[cfg(feature = "hwloc")]
pub fn as_hwloc_xml(description: &str) -> Result<String> {
    let builder = hwlocality::Topology::builder();
    let is_file = std::path::Path::new(description).is_file();
    let builder =
        if is_file { builder.from_xml_file(description)? } else { builder.from_synthetic(description)? };
    Ok(builder.build()?.export_xml(Default::default())?.to_string())
}

#[cfg(not(feature = "hwloc"))]
pub fn as_hwloc_xml(_: &str) -> Result<String> {
    anyhow::bail!(
        "this build has no hwloc; use a preset or XML of format 2 or 3, or build with the default features"
    )
}
