//! The paper's real datasets. Only SOSD's own files go by these names.

use std::path::{Path, PathBuf};

/// The paper's file first, then smaller cuts of it.
const FILES: [(&str, &[&str]); 3] = [
    ("face", &["fb_200M_uint64"]),
    (
        "osm",
        &[
            "osm_cellids_800M_uint64",
            "osm_cellids_600M_uint64",
            "osm_cellids_400M_uint64",
            "osm_cellids_200M_uint64",
        ],
    ),
    ("wiki", &["wiki_ts_200M_uint64"]),
];

/// The file of a real dataset, or why there is none. None for any other name.
pub fn locate(dataset: &str, folder: Option<&Path>) -> Option<Result<PathBuf, String>> {
    let (_, files) = FILES.iter().find(|(name, _)| name.eq_ignore_ascii_case(dataset))?;
    let Some(folder) = folder else {
        return Some(Err("the real datasets need --sosd DIR".into()));
    };
    let mut paths = files.iter().flat_map(|file| [folder.join(file), folder.join(format!("{file}.zst"))]);
    Some(paths.find(|path| path.is_file()).ok_or_else(|| format!("the --sosd folder has no {}", files[0])))
}

pub fn is_real(dataset: &str) -> bool {
    locate(dataset, None).is_some()
}

/// Whether the command line reads a real dataset from another file than the paper's.
pub fn is_smaller_cut(dataset: &str, words: &[String]) -> bool {
    let reads = |file: &&str| words.iter().any(|word| word.trim_end_matches(".zst").ends_with(file));
    FILES.iter().any(|(name, files)| name.eq_ignore_ascii_case(dataset) && files[1..].iter().any(reads))
}

/// Whether the folder has any of the files.
pub fn found_in(folder: &Path) -> bool {
    FILES.iter().any(|(name, _)| matches!(locate(name, Some(folder)), Some(Ok(_))))
}
