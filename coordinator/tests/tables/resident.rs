//! Resident relations.

use std::fs;

use crate::Folder;

/// A name that no other test run has; the relation is dropped even if the test fails.
pub struct Name(pub String);

impl Name {
    pub fn new(word: &str) -> Self {
        Self(format!("test-{word}-{}", std::process::id()))
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        let _ = Folder::new().command(&format!("drop {}", self.0)).output();
    }
}

#[test]
fn a_relation_outlives_its_file_until_it_is_dropped() {
    let (folder, Name(name)) = (Folder::with("v,k\na,5\nb,NA\nc,-7\n", "k\n-7.0\n5\n"), &Name::new("life"));
    let load = format!("load r.csv --name {name} --on k --null NA");
    assert_eq!(folder.json(&load)["rows"], 3);
    folder.refuses(&load, 1, &["already", "drop"]);
    fs::remove_file(folder.path("r.csv")).unwrap();

    let listed =
        || folder.json("relations").as_array().unwrap().iter().find(|one| one["name"] == **name).cloned();
    assert_eq!(listed().unwrap()["rows"], 3);
    assert_eq!(
        folder.lines(&format!("--r shm:{name} --s s.csv --how left")),
        ["k,k_s", ",", "-7,-7.0", "5,5"]
    );
    let report = folder.json(&format!("run blsj --r shm:{name}"));
    assert_eq!([&report["r_rows"], &report["matches"]], [3, 2]);

    folder.run(&format!("drop {name}"));
    assert_eq!(listed(), None);
    folder.refuses(&format!("run blsj --r shm:{name}"), 1, &["no relation", "relations"]);
    folder.refuses(&format!("drop {name}"), 1, &["no relation"]);
}

#[test]
fn strings_and_several_columns_stay_exact() {
    let (folder, Name(name)) =
        (Folder::with("a,b\nx,007\nx,7\ny,7\n", "b,a\n7,x\n007,y\n"), &Name::new("text"));
    folder.run(&format!("load r.csv --name {name} --on a,b"));
    assert_eq!(folder.pairs(&format!("--r shm:{name} --s s.csv --s-key a,b --key-type text")), "1,0");
}

#[test]
fn sosd_keys_give_the_answer_of_their_file() {
    let (folder, Name(name)) = (Folder::new(), &Name::new("sosd"));
    folder.run("gen zipf --size 2000 --side s --output keys");
    folder.run(&format!("load keys --name {name}"));
    let [file, resident] =
        ["keys".into(), format!("shm:{name}")].map(|r| folder.json(&format!("run blsj --r {r} --s keys")));
    assert_eq!([&file["matches"], &file["checksum"]], [&resident["matches"], &resident["checksum"]]);
}

#[test]
fn a_name_cannot_be_a_path() {
    for line in ["drop ../x", "run blsj --r shm:a/b", "load r.csv --name .."] {
        Folder::new().refuses(line, 2, &["letters"]);
    }
}
