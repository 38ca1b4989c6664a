//! The names of the joins and families, and the commands that take few flags.

use serde_json::json;

use crate::fixture;
use crate::folder::Folder;
use crate::shape::assert_keeps_shape;
use crate::values::{assert_includes, items, number, strings};

/// The name and family of each released join.
pub fn released_joins() -> Vec<(String, String)> {
    let list = fixture::json("printed/list.json");
    let joins = strings(&list, "name").into_iter().zip(strings(&list, "family"));
    joins.map(|(name, family)| (name.to_owned(), family.to_owned())).collect()
}

#[test]
fn list_has_every_join_in_its_family() {
    let folder = Folder::new();
    let list = folder.json("list");
    let joins: Vec<_> = strings(&list, "name").into_iter().zip(strings(&list, "family")).collect();
    let text = folder.text("list");
    for (name, family) in released_joins() {
        assert_includes(&joins, &[(&name, &family)]);
        // Scripts read the first two columns of the text.
        assert!(text.lines().any(|line| line.split_whitespace().take(2).eq([&name, &family])), "{name}");
    }
}

#[test]
fn lookup_takes_every_index_with_or_without_its_ending() {
    let folder = Folder::new();
    for (name, _) in released_joins().iter().filter(|(_, family)| family == "index") {
        for spelling in [name, name.strip_suffix("-inlj").unwrap()] {
            assert_eq!(folder.json(&format!("lookup {spelling} --size 100"))["algorithm"], **name);
        }
    }
}

#[test]
fn compare_takes_joins_and_families_and_by_default_runs_all() {
    let folder = Folder::new();
    let joins = released_joins();
    for wanted in ["sort", "hash", "index", "auto", "mway hash", ""] {
        let printed = folder.json(&format!("compare {wanted} --size 100"));
        let ran = strings(&printed["results"], "algorithm");
        for (name, family) in &joins {
            let is_wanted = wanted.is_empty() || wanted.split(' ').any(|word| word == name || word == family);
            assert_eq!(ran.contains(&name.as_str()), is_wanted, "{name} in `compare {wanted}`");
        }
        let costs = items(&printed["results"]).iter();
        assert!(
            costs.map(|report| number(&report["seconds"]) + number(&report["index_seconds"])).is_sorted()
        );
    }
}

#[test]
fn names_ignore_case_hyphens_and_underscores() {
    let folder = Folder::new();
    let report = folder.json("run BL-SJ --size 1K --dataset SEQH --shuffle Ring_Sync");
    assert_eq!(report["algorithm"], "blsj");
    assert_eq!(report["checksum"], fixture::json("printed/run.json")["checksum"]);
    assert_eq!(report["settings"]["shuffle"], "ring-sync");
}

#[test]
fn sizes_take_powers_of_ten_fractions_and_underscores() {
    let folder = Folder::new();
    for size in ["2000", "2_000", "2K", "2k", "2e3", "0.002M", "0.000002G"] {
        assert_eq!(folder.json(&format!("gen seq_h --size {size} --output keys"))["rows"], 2000, "{size}");
    }
}

#[test]
fn help_and_version_have_their_long_and_short_forms() {
    let folder = Folder::new();
    for line in ["--version", "-V"] {
        assert_eq!(folder.text(line).trim(), concat!("ljcoord ", env!("CARGO_PKG_VERSION")));
    }
    for line in ["--help", "-h", "help"] {
        assert!(folder.text(line).contains("--numa-nodes"), "{line}");
    }
    for line in ["run --help", "run -h", "help run"] {
        assert!(folder.text(line).contains("--dataset"), "{line}");
    }
}

/// Running with these defaults takes too long, so they are read from the help.
#[test]
fn the_large_defaults_stay() {
    let folder = Folder::new();
    for command in ["run", "lookup", "compare", "shuffle", "gen", "memcpy"] {
        assert!(flag_help(&folder, command, "--size").contains("[default: 16M]"), "{command}");
    }
    assert!(flag_help(&folder, "topology", "--bytes").contains("[default: 1G]"));
}

/// The entry of one flag in a command's help, on one line.
fn flag_help(folder: &Folder, command: &str, flag: &str) -> String {
    let help = folder.text(&format!("{command} --help"));
    let mut lines = help.lines().map(str::trim).skip_while(|line| !line.starts_with(&format!("{flag} <")));
    let first = lines.next().unwrap_or_else(|| panic!("the help of {command} lacks {flag}"));
    let rest = lines.take_while(|line| !line.starts_with("--"));
    [first].into_iter().chain(rest).collect::<Vec<_>>().join(" ")
}

#[test]
fn every_shell_has_completions_and_the_man_page_is_roff() {
    let folder = Folder::new();
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        assert!(folder.text(&format!("completions {shell}")).contains("numa-nodes"), "{shell}");
    }
    assert!(folder.text("man").lines().any(|line| line.starts_with(".TH ljcoord 1")));
}

#[test]
fn doctor_keeps_its_checks() {
    let released = fixture::json("printed/doctor.json");
    assert_includes(&strings(&Folder::new().json("doctor"), "check"), &strings(&released, "check"));
}

#[test]
fn topology_measures_only_when_asked_and_saves_what_it_prints() {
    let folder = Folder::new();
    let plain = folder.json("topology");
    assert_eq!(plain.get("measured"), None);
    assert!([json!("hwloc"), json!("sysfs")].contains(&plain["source"]));

    let printed = folder.json("topology --measure --bytes 1M --save saved.json");
    let saved = folder.read_json("saved.json");
    assert_eq!(saved, printed["measured"]);
    assert_eq!(saved["version"], 1);
    assert_keeps_shape(&saved, &fixture::json("stored/bandwidths.json"), "--save");
}

#[test]
fn memcpy_takes_the_data_flags() {
    let flags = "--size 1K --r-size 100 --s-size 200 --seed 2 --sigma 2 --theta 2 --duplicates 10 --dedup";
    assert!(number(&Folder::new().json(&format!("memcpy {flags}"))["seconds"]) > 0.0);
}
