//! Resident relations: `load`, `relations`, `drop`, and the stored segment.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::fixture;
use crate::folder::Folder;
use crate::json_fields::assert_prints_as_released;
use crate::shape::assert_keeps_shape;
use crate::sosd;
use crate::values::{assert_has, items};

/// The name of a relation that no other test uses. Its segment is removed even if the test fails.
struct Relation {
    name: String,
}

impl Relation {
    fn named(purpose: &str) -> Self {
        Self { name: format!("released-{purpose}-{}", std::process::id()) }
    }

    fn path(&self) -> PathBuf {
        format!("/dev/shm/ljcoord-{}-{}", nix::unistd::geteuid(), self.name).into()
    }

    fn install(&self, segment: &[u8]) {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(self.path()).unwrap();
        file.write_all(segment).unwrap();
    }

    /// Its entry in `relations`, which also lists whatever else the user keeps.
    fn listed(&self, folder: &Folder) -> Option<Value> {
        items(&folder.json("relations")).iter().find(|entry| entry["name"] == self.name).cloned()
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path());
    }
}

/// What `load customers.csv --on id,name` wrote.
fn stored_segment() -> Vec<u8> {
    fs::read(fixture::path("stored/customers.segment")).unwrap()
}

#[test]
fn the_stored_segment_opens_whole() {
    let folder = Folder::new();
    let relation = Relation::named("stored");
    let name = &relation.name;
    relation.install(&stored_segment());
    assert_has(&relation.listed(&folder).unwrap(), &json!({"rows": 4, "bytes": 904}), "relations");

    let both_columns = format!("run blsj --r shm:{name} --s customers.csv --on id,name");
    assert_has(&folder.json(&both_columns), &json!({"r_rows": 4, "matches": 3, "checksum": "5"}), "both");
    let last_column = format!("run blsj --r customers.csv --s shm:{name} --on name");
    assert_has(&folder.json(&last_column), &json!({"matches": 4, "checksum": "14"}), "name");
    // Only a column that is still marked as untyped is compared with typed keys.
    folder.write("numbers", sosd::encode(&[3, 9]));
    let typed = format!("run blsj --r shm:{name} --s numbers --r-key id --pairs --output -");
    assert_eq!(folder.text(&typed), "r_row,s_row\n2,0\n");

    folder.text(&format!("drop shm:{name}"));
    assert!(!relation.path().exists());
}

#[test]
fn load_makes_a_private_segment_that_lasts_until_drop() {
    let folder = Folder::new();
    let relation = Relation::named("cycle");
    let name = &relation.name;
    let load = format!("load customers.csv --name {name} --on id,name");
    assert_prints_as_released(&folder, &[("load", &load)]);
    assert_keeps_shape(
        &relation.listed(&folder).unwrap(),
        &fixture::json("printed/relations.json")[0],
        "relations",
    );
    assert_eq!(relation.path().metadata().unwrap().mode() & 0o777, 0o600);
    // The magic, the version and the rows come first.
    assert_eq!(fs::read(relation.path()).unwrap()[..24], stored_segment()[..24]);
    folder.assert_exits(1, &[&load]);

    let drop = format!("drop {name}");
    assert_prints_as_released(&folder, &[("drop", &drop)]);
    assert_eq!(relation.listed(&folder), None);
    folder.assert_exits(1, &[&drop, &format!("run blsj --r shm:{name}")]);
}

#[test]
fn load_takes_key_for_on_and_the_flags_for_text() {
    let folder = Folder::new();
    let relation = Relation::named("flags");
    let name = &relation.name;
    folder.write("awkward.txt", b"a:b\nid:town\nx:Z\xfcrich\n:\nNA\n");
    let flags = "--delimiter : --header 2 --encoding windows-1252 --null NA --pad-rows --keep-empty-rows";
    let loaded = folder.json(&format!("load awkward.txt --name {name} --key id {flags}"));
    assert_has(&loaded, &json!({"name": name, "rows": 3}), "load");
    assert_eq!(folder.json(&format!("run blsj --r shm:{name}"))["matches"], 1);
}

#[test]
fn load_needs_no_key_for_a_key_file() {
    let relation = Relation::named("keys");
    assert_eq!(Folder::new().json(&format!("load keys_uint32.zst --name {}", relation.name))["rows"], 40);
}

#[test]
fn a_segment_of_an_unknown_version_is_listed_with_an_error_and_refused() {
    let folder = Folder::new();
    let relation = Relation::named("future");
    let mut segment = stored_segment();
    segment[8] = 200;
    relation.install(&segment);
    assert!(relation.listed(&folder).unwrap()["error"].is_string());
    folder.assert_exits(1, &[&format!("run blsj --r shm:{} --on id", relation.name)]);
}
