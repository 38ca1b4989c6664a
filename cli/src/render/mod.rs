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

/// The numbers of the nodes that a matrix has for its rows and its columns.
#[derive(Clone, Copy)]
struct Labels<'a> {
    /// What the rows are, a backslash, and what the columns are.
    corner: &'a str,
    rows: &'a [u32],
    columns: &'a [u32],
}

impl Labels<'_> {
    fn matrix<T>(self, title: &str, rows: &[Vec<T>], number: impl Fn(&T) -> f64) -> String {
        let width = self.corner.len();
        let mut text = format!("{title}\n{}", self.corner);
        text.extend(self.columns.iter().map(|id| format!("{id:>10}")));
        for (id, row) in self.rows.iter().zip(rows) {
            text += &format!("\n{id:>width$}");
            text.extend(row.iter().map(|cell| format!("{:>10.3}", number(cell))));
        }
        text + "\n"
    }
}
