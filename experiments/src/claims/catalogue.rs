//! What is compared: the paper's claims, and the questions that only we ask.

use std::ops::RangeInclusive;

/// The datasets of the paper's evaluation.
pub const PAPER_DATASETS: &[&str] = &["seq_h", "unif", "lognorm", "face", "osm", "wiki"];

/// On how many datasets a claim must be borne out.
#[derive(Clone, Copy, PartialEq)]
pub enum Quorum {
    /// A claim with "can".
    One,
    Most,
    All,
}

/// A join that is expected to be faster than its rivals.
#[derive(Clone)]
pub struct Comparison {
    /// The built-in experiment whose points are compared.
    pub experiment: &'static str,
    pub join: &'static str,
    /// Of several, the fastest on each dataset counts.
    pub rivals: Vec<&'static str>,
    pub option: Option<DifferingOption>,
    pub requirement: Requirement,
}

/// An option in which the two sides differ. A side with `None` does not set it.
#[derive(Clone, Copy)]
pub struct DifferingOption {
    pub key: &'static str,
    pub own: Option<&'static str>,
    pub rivals: Option<&'static str>,
}

/// What a comparison needs of the machine, beyond large inputs and enough repeats.
#[derive(Clone, Copy, PartialEq)]
pub enum Requirement {
    Nothing,
    RealNodes,
    /// The join must have been given huge pages, and its rival none.
    HugePages,
}

pub struct Claim {
    pub text: String,
    /// The paper's figure, as the table shows it.
    pub paper: String,
    pub comparison: Comparison,
    /// The least ratio that the paper gives, if it gives any.
    pub ratio: Option<f64>,
    pub quorum: Quorum,
    /// The datasets for which the paper makes the claim. Only these vote.
    pub datasets: &'static [&'static str],
    /// For a claim about a real dataset alone, the generated one whose ratio is shown in its absence.
    pub stand_in: Option<&'static str>,
    /// The rows of the paper's generated relations.
    pub sizes: RangeInclusive<u64>,
}

/// A comparison under our defaults that the paper does not make.
pub struct Question {
    pub text: &'static str,
    pub comparison: Comparison,
}

impl Comparison {
    fn of_joins(join: &'static str, rivals: &[&'static str]) -> Self {
        Self {
            experiment: "datasets",
            join,
            rivals: rivals.into(),
            option: None,
            requirement: Requirement::Nothing,
        }
    }

    /// One join under two values of an option.
    fn of_values(join: &'static str, key: &'static str, own: &'static str, rivals: &'static str) -> Self {
        let option = DifferingOption { key, own: Some(own), rivals: Some(rivals) };
        Self { option: Some(option), ..Self::of_joins(join, &[join]) }
    }
}

impl Claim {
    /// A claim about all of the paper's datasets, without a figure.
    fn new(text: &str, quorum: Quorum, comparison: Comparison) -> Self {
        Self {
            text: text.into(),
            paper: "no figure".into(),
            comparison,
            ratio: None,
            quorum,
            datasets: PAPER_DATASETS,
            stand_in: None,
            // The paper has five sizes, and does not say which its main comparison shows.
            sizes: 16_000_000..=1_664_000_000,
        }
    }

    fn by(self, ratio: f64, paper: &str) -> Self {
        Self { ratio: Some(ratio), paper: paper.into(), ..self }
    }

    fn on(self, datasets: &'static [&'static str]) -> Self {
        Self { datasets, ..self }
    }
}

pub fn claims() -> Vec<Claim> {
    let mut claims = main_comparison();
    claims.push(write_combining());
    // The paper's "naive" names no order. `next` is the default in its authors' code.
    for baseline in ["next", "naive"] {
        let gains = [("blsj", "BL-SJ", 1.17), ("mway", "MWAY", 1.3), ("mpsm", "MPSM", 1.45)];
        claims.extend(gains.map(|(join, name, ratio)| ring(join, name, baseline, ratio)));
    }
    let gains = [("blsj", "BL-SJ", 1.13), ("mway", "MWAY", 1.07), ("mpsm", "MPSM", 1.08)];
    claims.extend(gains.map(|(join, name, ratio)| huge_pages(join, name, ratio)));
    claims
}

/// The claims of the abstract, and of the paragraph "Real and Synthetic Datasets".
fn main_comparison() -> Vec<Claim> {
    use Quorum::{All, Most, One};
    let claim =
        |text, quorum, join, rivals: &[_]| Claim::new(text, quorum, Comparison::of_joins(join, rivals));
    let sort_joins = ["mway", "mway-ls", "mpsm", "mpsm-ls"];
    let indexes = [
        "rmi-inlj",
        "grmi-inlj",
        "rshash-inlj",
        "alex-inlj",
        "art-inlj",
        "css-inlj",
        "bcss-inlj",
        "hash-inlj",
        "cuckoo-inlj",
    ];
    vec![
        claim("BL-SJ leads the sort-based joins on every dataset", All, "blsj", &sort_joins),
        claim("BGRMI leads the indexed joins on every dataset but seq_h", All, "bgrmi-inlj", &indexes)
            .on(&["unif", "lognorm", "face", "osm", "wiki"]),
        claim("BL-SJ can be twice as fast as MWAY", One, "blsj", &["mway"]).by(2.0, "2×"),
        claim("BGRMI can probe 2.7 times as fast as the hash index", One, "bgrmi-inlj", &["hash-inlj"])
            .by(2.7, "2.7×"),
        claim("Buffers speed up GRMI", Most, "bgrmi-inlj", &["grmi-inlj"]).by(1.05, "1.05 to 1.25×"),
        claim("Buffers speed up the CSS-tree on every dataset", All, "bcss-inlj", &["css-inlj"])
            .by(1.09, "1.09 to 1.15×"),
        claim("Black-box LearnedSort slows MWAY", Most, "mway", &["mway-ls"]),
        claim("Black-box LearnedSort slows MPSM", Most, "mpsm", &["mpsm-ls"]),
        claim("A learned hash function slows the non-partitioned hash join", Most, "nphj", &["lnphj"])
            .by(15.0, "mostly 15× or more"),
        claim("A learned hash function slows the partitioned hash join", Most, "phj", &["lphj"])
            .by(15.0, "mostly 15× or more"),
    ]
}

/// The paper's figure has no `lognorm`.
fn write_combining() -> Claim {
    let comparison = Comparison { experiment: "write-combining", ..Comparison::of_joins("blsj", &["lsj"]) };
    let claim = Claim::new("Write-combining speeds up L-SJ, except on seq_h", Quorum::Most, comparison);
    Claim { sizes: 640_000_000..=640_000_000, ..claim }
        .by(1.1, "1.10 to 1.30×")
        .on(&["unif", "face", "osm", "wiki"])
}

fn ring(join: &'static str, name: &str, baseline: &'static str, ratio: f64) -> Claim {
    let comparison = Comparison {
        experiment: "shuffle",
        requirement: Requirement::RealNodes,
        ..Comparison::of_values(join, "shuffle", "ring", baseline)
    };
    let text = format!("The ring shuffle speeds up {name} on osm, against {baseline}");
    Claim { stand_in: Some("clustered"), ..Claim::new(&text, Quorum::All, comparison) }
        .by(ratio, &format!("{ratio:.2}×"))
        .on(&["osm"])
}

fn huge_pages(join: &'static str, name: &str, ratio: f64) -> Claim {
    let comparison = Comparison {
        experiment: "pages",
        requirement: Requirement::HugePages,
        ..Comparison::of_values(join, "pages", "auto", "4k")
    };
    let text = format!("Huge pages speed up {name} on face");
    Claim { stand_in: Some("sparse"), ..Claim::new(&text, Quorum::All, comparison) }
        .by(ratio, &format!("{ratio:.2}×"))
        .on(&["face"])
}

pub fn questions() -> Vec<Question> {
    let hash_index = Comparison::of_joins("bgrmi-inlj", &["hash-inlj"]);
    let without_prefetching = DifferingOption { key: "prefetch", own: None, rivals: Some("off") };
    let against_preset = |join| Comparison::of_values(join, "preset", "default", "paper");
    let questions = [
        ("BGRMI against the hash index, both prefetching", hash_index.clone()),
        (
            "BGRMI with prefetching against the hash index without",
            Comparison { option: Some(without_prefetching), ..hash_index },
        ),
        ("BGRMI against GRMI, both prefetching", Comparison::of_joins("bgrmi-inlj", &["pgrmi-inlj"])),
        ("BL-SJ against the partitioned hash join", Comparison::of_joins("blsj", &["phj"])),
        ("Our BL-SJ against the paper's", against_preset("blsj")),
        ("Our BGRMI against the paper's", against_preset("bgrmi-inlj")),
    ];
    questions.into_iter().map(|(text, comparison)| Question { text, comparison }).collect()
}
