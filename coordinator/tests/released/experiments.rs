//! The built-in experiments, the flags of `experiment`, and the keys of a sweep file.

use serde_json::{Value, json};

use crate::fixture;
use crate::folder::Folder;
use crate::values::{assert_has, assert_includes, items, strings};

fn dry_run(folder: &Folder, arguments: &str) -> Value {
    folder.json(&format!("experiment {arguments} --dry-run"))
}

/// The command line of each point.
fn commands(plan: &Value) -> Vec<String> {
    let command = |point: &Value| {
        items(&point["words"]).iter().map(|word| word.as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    items(&plan["points"]).iter().map(command).collect()
}

#[test]
fn every_experiment_is_listed_shown_and_part_of_all() {
    let folder = Folder::new();
    let list = fixture::json("printed/experiment-list.json");
    let names = strings(&list, "name");
    assert_includes(&strings(&folder.json("experiment list"), "name"), &names);
    assert_includes(&strings(&dry_run(&folder, "all --base-size 1K")["points"], "experiment"), &names);
    for name in names {
        let shown = folder.json(&format!("experiment show {name}"));
        assert_eq!(shown["name"], name);
        assert_eq!(shown["toml"], folder.text(&format!("experiment show {name}")));
    }
    assert!(!folder.path("results").exists());
}

#[test]
fn a_sweep_file_that_was_copied_from_a_built_in_one_still_plans() {
    let folder = Folder::new();
    folder.write("mine.toml", fixture::json("printed/experiment-show.json")["toml"].as_str().unwrap());
    assert_eq!(dry_run(&folder, "mine.toml --quick")["points"][0]["experiment"], "mine");
}

#[test]
fn the_stored_sweep_file_makes_the_released_points() {
    let plan = dry_run(&Folder::new(), "sweep.toml --base-size 1K");
    let released = fixture::json("printed/experiment-dry-run.json");
    assert_eq!(commands(&plan), commands(&released));
    for (point, released) in items(&plan["points"]).iter().zip(items(&released["points"])) {
        assert_has(point, &json!({"tags": released["tags"], "repeats": released["repeats"]}), "sweep.toml");
        assert_eq!(point["skipped"].is_null(), released["skipped"].is_null());
    }
}

#[test]
fn a_scale_sets_the_base_size_and_picks_from_tables_by_scale() {
    let folder = Folder::new();
    for (flags, base_rows, size) in
        [("--quick", 500_000, "500"), ("--paper-scale", 640_000_000, "640M"), ("--base-size 3K", 3000, "3K")]
    {
        let plan = dry_run(&folder, &format!("sweep.toml {flags}"));
        assert_eq!(plan["base_rows"], base_rows, "{flags}");
        assert_eq!(plan["points"][0]["tags"]["size"], size, "{flags}");
    }
}

#[test]
fn repeats_and_seed_have_defaults_and_flags() {
    let folder = Folder::new();
    folder.write("least.toml", "[[grid]]\nalgorithm = 'phj'\nsize = 100\n");
    for (flags, repeats, seed) in [("", 3, 1), ("--repeats 7 --seed 9", 7, 9)] {
        let plan = dry_run(&folder, &format!("least.toml {flags}"));
        assert_eq!(plan["points"][0]["repeats"], repeats);
        assert_eq!(commands(&plan), [format!("run phj --seed {seed} --size 100")]);
    }
}

#[test]
fn the_real_datasets_are_found_by_their_file_names() {
    let folder = Folder::new();
    folder.write("real.toml", "[[grid]]\nalgorithm = 'phj'\ndataset = ['face', 'osm', 'wiki']\n");
    let files = ["fb_200M_uint64", "osm_cellids_200M_uint64", "wiki_ts_200M_uint64.zst"];
    for file in files {
        let stored = if file.ends_with(".zst") { "keys_uint64.zst" } else { "keys_uint64" };
        folder.write(&format!("sosd/{file}"), folder.read(stored));
    }
    let commands = commands(&dry_run(&folder, "real.toml --sosd sosd"));
    assert_eq!(commands.len(), files.len());
    for (command, file) in commands.iter().zip(files) {
        assert!(command.contains(file) && command.contains("--permute"), "{command}");
    }
}

#[test]
fn values_that_stand_for_several_are_expanded() {
    let folder = Folder::new();
    let tags = |grid: &str, key: &str| -> Vec<String> {
        folder.write("grid.toml", format!("[[grid]]\nsize = 100\n{grid}\n"));
        let plan = dry_run(&folder, "grid.toml");
        items(&plan["points"]).iter().map(|point| point["tags"][key].as_str().unwrap().to_owned()).collect()
    };
    assert_eq!(tags("algorithm = 'phj'\nthreads = 'doubling'", "threads"), ["1", "2"]);
    assert_eq!(tags("algorithm = 'phj'\nuse-nodes = 'doubling'", "use-nodes"), ["1", "2"]);
    assert_includes(
        &tags("algorithm = 'hash'", "algorithm"),
        &["nphj", "phj", "lnphj", "lphj"].map(String::from),
    );
    assert_includes(
        &tags("algorithm = 'all'", "family"),
        &["sort", "hash", "index", "auto"].map(String::from),
    );
}

#[test]
fn a_sweep_runs_lookups_and_shuffles_and_skips_what_lacks_nodes() {
    let folder = Folder::new();
    folder.write("probes.toml", "command = 'lookup'\n[[grid]]\nalgorithm = 'rmi-inlj'\nsize = 100\n");
    folder.write(
        "moves.toml",
        "command = 'shuffle'\n[[grid]]\nsize = 100\n[[grid]]\nsize = 100\npredict = 'ring:2'\n",
    );
    folder.write("wide.toml", "min-nodes = 3\n[[grid]]\nalgorithm = 'phj'\nsize = 100\n");
    let printed = folder.json("experiment probes.toml moves.toml wide.toml --repeats 1 --out mine");
    let expected = json!({"measured": 3, "skipped": 1, "failed": 0, "runs": 3, "report": "mine/index.html"});
    assert_has(&printed, &expected, "experiment");
    let table = folder.read_text("mine/results.csv");
    assert!(table.contains(",lookup rmi-inlj ") && table.contains(",shuffle --predict ring:2 "), "{table}");
}
