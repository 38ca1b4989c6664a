//! The declared settings, and what the command line and the library make of them.

use std::collections::BTreeSet;
use std::path::Path;

use ljcoord_engine::job::{Machine, machine_settings};
use ljcoord_engine::settings::{Declaration, Form, Given};
use ljcoord_joins::Visibility;

use crate::{BINARY, answer, json, refuses, stdout_in};

fn of_jobs() -> Vec<Declaration> {
    [ljcoord_engine::job::settings::all(), ljcoord_table_joins::settings::all()].concat()
}

fn all() -> Vec<Declaration> {
    [of_jobs(), machine_settings::of_workers(), machine_settings::of_launch()].concat()
}

/// The long flags that a help text lists.
fn flags_in(line: &str) -> BTreeSet<String> {
    let help = stdout_in(Path::new("."), line);
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    flags.filter(|flag| *flag != "json").map(String::from).collect()
}

#[test]
fn the_short_help_has_a_dozen_flags_and_the_long_help_and_the_man_page_have_all() {
    let common = "r s on how select output dataset size repeat verify numa-nodes threads";
    assert_eq!(flags_in("run -h"), common.split(' ').map(String::from).collect());

    let listed = all().into_iter().filter(|declaration| declaration.visibility == Visibility::Listed);
    assert_eq!(flags_in("run --help"), listed.map(|declaration| declaration.flag.name.into()).collect());
    assert!(stdout_in(Path::new("."), "man").contains("in the sort joins [default: from the cache size]"));
}

#[test]
fn names_are_distinct_defaults_are_valid_and_conflicts_name_settings() {
    let mut names = BTreeSet::from([ljcoord_table_joins::settings::TO_CALLER.flag.name]);
    all().iter().for_each(|Declaration { flag, .. }| assert!(names.insert(flag.name), "{}", flag.name));
    for Declaration { flag, check, .. } in all() {
        assert_eq!(flag.default.map_or(Ok(()), |default| check(default.as_ref())), Ok(()), "{}", flag.name);
        assert!(flag.excludes.iter().chain(flag.needs).all(|other| names.contains(other)), "{}", flag.name);
    }
    assert_eq!(Machine::new(&Given::default()).unwrap(), Machine::default());
}

#[test]
fn the_command_line_and_the_library_refuse_each_conflict_in_the_same_words() {
    let mut engine = ljcoord::Engine::builder().worker_program(BINARY).start().unwrap();
    let declared = of_jobs();
    let mut assert_refused = |names: &[&str], cause: String| {
        let mut job = ljcoord::Job::new("blsj").unwrap();
        let mut line = "run blsj".to_owned();
        for name in names {
            let declaration = declared.iter().find(|declaration| declaration.flag.name == *name).unwrap();
            let is_switch = declaration.flag.form == Form::Switch;
            let value = if is_switch { "true" } else { declaration.names.first().unwrap_or(&"1") };
            job = job.set(name, value).unwrap();
            line += &if is_switch { format!(" --{name}") } else { format!(" --{name} {value}") };
        }
        refuses(Path::new("."), &line, 2, &cause);
        let error = engine.run(&job).unwrap_err();
        assert!(error.kind() == ljcoord::ErrorKind::Usage && error.to_string().contains(&cause), "{error}");
    };
    for Declaration { flag, .. } in &declared {
        for other in flag.excludes {
            assert_refused(&[flag.name, other], format!("--{} and --{other} exclude each other", flag.name));
        }
        if let Some(needed) = flag.needs.first() {
            assert_refused(&[flag.name], format!("--{} needs --{needed};", flag.name));
        }
    }
}

#[test]
fn permute_may_stand_beside_any_flag_for_generated_data_and_changes_nothing() {
    for data in
        ["--size 90", "--r-size 90 --s-size 70", "--dataset unif --size 90", "--duplicates 5 --size 90"]
    {
        let answers = ["", "--permute"].map(|flag| answer(&json(&format!("run phj {data} {flag}"))));
        assert_eq!(answers[0], answers[1], "{data}");
    }
}

#[test]
fn each_simd_path_takes_effect_or_is_refused_with_those_that_the_cpu_has() {
    let available: Vec<_> =
        ljcoord_kernels::simd::Simd::available().into_iter().map(|path| path.name()).collect();
    for path in ["portable", "avx2", "avx512", "neon"] {
        let line = format!("--simd {path} run blsj --size 20K --verify");
        match available.contains(&path) {
            true => assert_eq!(crate::json(&line)["simd"], path),
            false => crate::refuses(
                std::path::Path::new("."),
                &line,
                2,
                &format!("use auto, {}", available.join(", ")),
            ),
        }
    }
}
