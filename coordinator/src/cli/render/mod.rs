//! Results as text for people.

pub mod machine;
pub mod report;
pub mod study;

/// A list of CPUs, such as `0-3,8`.
fn cpu_list(cpus: &[usize]) -> String {
    let span = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    cpus.chunk_by(|a, b| a + 1 == *b).map(span).collect::<Vec<_>>().join(",")
}

fn matrix<T>(title: &str, rows: &[Vec<T>], number: impl Fn(&T) -> f64) -> String {
    let line =
        |row: &Vec<T>| row.iter().map(|cell| format!("{:>9.2}", number(cell))).collect::<String>() + "\n";
    format!("{title}\n{}", rows.iter().map(line).collect::<String>())
}
