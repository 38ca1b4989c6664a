//! The words that pandas and Polars have for a result's columns: suffixes, the indicator, and stars.

use arrow_schema::DataType;
use ljcoord::{Engine, Job};

use crate::{BINARY, Folder, sorted, spelled};

const FLAGS: &str = "--r r.csv --s s.csv --on k";

fn folder() -> Folder {
    Folder::with("k,v,a\n1,x,p\n2,y,q\n,z,r\n", "v,k\nm,2\nn,3\n")
}

#[test]
fn the_indicator_tells_where_a_row_comes_from_on_every_way() {
    let folder = folder();
    let kinds = [
        ("inner", "both"),
        ("left", "both left_only left_only"),
        ("right", "both right_only"),
        ("outer", "both left_only left_only right_only"),
        ("semi", "both"),
        ("anti", "left_only left_only"),
    ];
    for way in ["auto", "phj", "blsj --order r", "blsj --numa-nodes 3"] {
        for (kind, words) in kinds {
            let flags = format!("{FLAGS} --how {kind} --indicator --select _merge");
            let [rows, _] = folder.run(&format!("run {way} {flags} --output -"));
            assert_eq!(sorted(rows.lines()).join(" "), format!("_merge {words}"), "{way} {kind}");
        }
    }
    for output in ["o.parquet", "o.arrow"] {
        folder.run(&format!(
            "run auto {FLAGS} --how outer --coalesce --select k --indicator --output {output}"
        ));
        let rows = ["1|left_only", "2|both", "3|right_only", "NULL|left_only"];
        assert_eq!(sorted(spelled(&folder.batches(output))), rows);
    }
}

#[test]
fn suffixes_stars_and_the_indicator_name_the_columns() {
    let folder = folder();
    for (flags, header) in [
        ("--suffix _right", "k,v,a,v_right,k_right"),
        ("--suffix -b --select v-b,s.k", "v-b,k-b"),
        ("--suffix= --select r.k,s.v", "k,v"),
        ("--indicator", "k,v,a,v_s,k_s,_merge"),
        ("--indicator=from --select from,a", "from,a"),
        ("--indicator v --select k", "k,v"),
        ("--select r.*", "k,v,a"),
        ("--select s.*,a", "v_s,k_s,a"),
        ("--select a,R.*,s.v", "a,k,v,v_s"),
        ("--select s.k,*", "k_s,k,v,a,v_s"),
        ("--coalesce --select s.*,r.*", "v_s,k,v,a"),
        ("--coalesce --select s.*", "v_s,k_s"),
        ("--how semi --select r.* --suffix _b", "k,v,a"),
    ] {
        assert_eq!(folder.lines(&format!("{FLAGS} {flags}"))[0], header, "{flags}");
    }
    for (flags, causes) in [
        ("--suffix=", ["two columns named 'v'", "--suffix"]),
        ("--indicator=A", ["two columns named 'A'", "--indicator=NAME"]),
        ("--indicator=a --select a", ["two columns named 'a'", "--indicator=NAME"]),
        ("--how anti --select s.*", ["no column 's.*'", "'k', 'v', 'a'"]),
        ("--indicator --pairs", ["--indicator", "--pairs"]),
        ("--suffix _b --pairs", ["--suffix", "--pairs"]),
    ] {
        let output = folder.command(&format!("run auto {FLAGS} {flags} --output -")).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{flags}: {error}");
        assert!(causes.iter().all(|cause| error.contains(cause)), "{flags}: {error}");
    }
}

#[test]
fn a_column_that_is_called_as_a_star_is_that_column() {
    let folder = Folder::with("k,*\n1,a\n", "k,s.*,w\n1,b,c\n");
    assert_eq!(folder.lines(&format!("{FLAGS} --select s.*,r.*")), ["s.*,*", "b,a"]);
    assert_eq!(folder.lines(&format!("{FLAGS} --select *")), ["*", "a"]);
}

#[test]
fn validate_takes_the_words_of_pandas() {
    let folder = Folder::with("k\n1\n", "k\n1\n1\n");
    for shape in ["one_to_many", "many_to_many"] {
        assert_eq!(folder.json(&format!("run auto {FLAGS} --validate {shape}"))["matches"], 2);
    }
    for shape in ["one_to_one", "many_to_one"] {
        folder.refuses(&format!("run auto {FLAGS} --validate {shape}"), 1, &["s.csv", "repeats"]);
    }
}

#[test]
fn rows_in_memory_have_the_indicator_as_categories() {
    let folder = folder();
    let mut engine = Engine::builder().worker_program(BINARY).start().unwrap();
    let job = Job::new("auto").unwrap().r(folder.path("r.csv")).s(folder.path("s.csv")).on(["k"]);
    let job = job.set("how", "outer").unwrap().set("suffix", "_y").unwrap().select(["v_y"]);
    let rows = engine.rows(&job.clone().set("indicator", true).unwrap()).unwrap();
    assert_eq!(
        sorted(spelled(&rows.batches)),
        ["NULL|left_only", "NULL|left_only", "m|both", "n|right_only"]
    );
    assert!(matches!(rows.schema.field_with_name("_merge").unwrap().data_type(), DataType::Dictionary(..)));
    assert_eq!(engine.rows(&job.set("indicator", false).unwrap()).unwrap().schema.fields().len(), 1);
}

#[cfg(feature = "mpi")]
#[test]
fn ranks_write_the_indicator_and_the_suffix() {
    let folder = folder();
    let flags = "--how outer --suffix _y --indicator --select s.*";
    let output = folder.on_ranks(2, &format!("run blsj {FLAGS} {flags} --output o.arrow"));
    assert!(output.status.success(), "{output:?}");
    let batches = [0, 1].map(|rank| folder.batches(&format!("o-0000{rank}-of-00002.arrow"))).concat();
    let rows = ["NULL|NULL|left_only", "NULL|NULL|left_only", "m|2|both", "n|3|right_only"];
    assert_eq!(sorted(spelled(&batches)), rows);
    assert_eq!(batches[0].schema().field(0).name(), "v_y");
}
