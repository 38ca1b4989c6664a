//! The engine's modules import downward only, and none prints. Cargo keeps the crates themselves in order.

use std::path::{Path, PathBuf};

/// From the top down.
const LAYERS: [&str; 7] = ["library", "study", "session", "cluster", "job", "settings", "events"];

fn files(path: PathBuf) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

#[test]
fn no_layer_uses_one_above_it() {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("../engine/src");
    for file in files(sources.clone()) {
        let module = file
            .strip_prefix(&sources)
            .unwrap()
            .iter()
            .next()
            .unwrap()
            .to_str()
            .unwrap()
            .trim_end_matches(".rs");
        if module == "lib" {
            continue;
        }
        let depth = LAYERS.iter().position(|&layer| layer == module).expect("every module has a layer");
        let mut forbidden: Vec<String> =
            LAYERS[..depth].iter().map(|above| format!("crate::{above}")).collect();
        // A group could hide any of them.
        forbidden.push("crate::{".into());
        forbidden.extend([" println!", " print!"].map(String::from));
        let text = std::fs::read_to_string(&file).unwrap();
        assert_eq!(forbidden.iter().find(|word| text.contains(*word)), None, "{}", file.display());
    }
}
