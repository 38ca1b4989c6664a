//! A line in the registry is all that the command line needs to know of a join.

use std::path::Path;

use ljcoord_joins::{Family, Syntax, Visibility, registry};
use ljcoord_kernels::simd::CAN_PREFETCH;
use serde_json::Value;

use crate::{algorithms, json, refuses, stdout_in};

#[test]
fn list_and_help_show_just_the_listed_joins_and_their_flags() {
    let help = stdout_in(Path::new("."), "run --help");
    let words: Vec<&str> = help.split([' ', ',', ']', '\n']).collect();
    let listed = algorithms();
    for join in registry::JOINS {
        let is_listed = join.visibility == Visibility::Listed;
        assert_eq!(
            listed.contains(&(join.name.into(), join.family.name().into())),
            is_listed,
            "{}",
            join.name
        );
        assert_eq!(words.contains(&join.name), is_listed, "{}", join.name);
        for flag in join.parameters.iter().map(|parameter| format!("--{}", parameter.flag().name)) {
            assert_eq!(words.contains(&&*flag), is_listed, "{flag}");
        }
    }
}

#[test]
fn every_value_of_a_parameter_is_reported_and_keeps_the_answer() {
    for (parameter, join) in registry::parameters() {
        let flag = parameter.flag();
        if flag.name == "prefetch" && !CAN_PREFETCH {
            continue;
        }
        let values: Vec<String> = match flag.syntax {
            Syntax::Number { range, .. } => vec![range.start().to_string(), range.end().to_string()],
            Syntax::Choice { names } => names.into_iter().map(String::from).collect(),
        };
        let line =
            format!("--numa-nodes 2 run {} --dataset unif --size 3K --verify --{}", join.name, flag.name);
        let section = if join.family == Family::Index { "index" } else { "settings" };
        let reported: Vec<Value> =
            values.iter().map(|value| json(&format!("{line} {value}"))[section].take()).collect();
        assert!(reported.windows(2).all(|pair| pair[0] != pair[1]), "{line}: {reported:?}");
        refuses(Path::new("."), &format!("{line} nonsense"), 2, flag.name);
    }
}

#[test]
fn a_new_parameter_is_reported_only_by_the_join_that_has_it() {
    assert_eq!(json("run example --size 100 --example-batch 7")["settings"]["example_batch"], 7);
    assert!(json("run phj --size 100 --example-batch 7")["settings"].get("example_batch").is_none());
}

#[test]
fn a_new_index_gets_its_tuning_and_the_lookup_command() {
    let lookup = |stride: u32| json(&format!("lookup example --size 4K --verify --example-stride {stride}"));
    let [fine, coarse] = [1, 1000].map(lookup);
    assert!(fine["index_bytes"].as_u64() > coarse["index_bytes"].as_u64());
    assert!(fine["lookups"]["mean_steps"].as_f64() < coarse["lookups"]["mean_steps"].as_f64());
}
