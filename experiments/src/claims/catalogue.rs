//! What is compared: the paper's claims, and the questions that only we ask.

use std::ops::RangeInclusive;

use super::comparison::{Comparison, Measure, Requirement, Values};
use super::rule::Quorum::{self, All, Most, One};

/// The datasets of the paper's evaluation.
pub const PAPER_DATASETS: &[&str] = &["seq_h", "unif", "lognorm", "face", "osm", "wiki"];
const REAL_DATASETS: &[&str] = &["face", "osm", "wiki"];
const MILLION: u64 = 1_000_000;

pub struct Claim {
    pub text: String,
    /// The paper's figure, as the table shows it.
    pub paper: String,
    pub comparison: Comparison,
    /// The same question under our defaults, if it is asked there.
    pub with_defaults: Option<Comparison>,
    /// The least and the most ratio that the paper gives, if it gives any.
    pub ratios: Option<RangeInclusive<f64>>,
    pub quorum: Quorum,
    /// The datasets for which the paper makes the claim. Only these vote.
    pub datasets: &'static [&'static str],
    /// Those among them for which it gives its figure, if that is not all.
    pub datasets_of_figure: Option<&'static [&'static str]>,
    /// For a claim about real datasets alone, the generated one whose ratio is shown in their absence.
    pub stand_in: Option<&'static str>,
    /// The rows of the paper's generated relations.
    pub sizes: RangeInclusive<u64>,
}

/// A comparison under our defaults that the paper does not make.
pub struct Question {
    pub text: &'static str,
    pub comparison: Comparison,
}

impl Claim {
    /// A claim about all of the paper's datasets, without a figure.
    fn new(text: &str, quorum: Quorum, comparison: Comparison) -> Self {
        Self {
            text: text.into(),
            paper: "no figure".into(),
            comparison,
            with_defaults: None,
            ratios: None,
            quorum,
            datasets: PAPER_DATASETS,
            datasets_of_figure: None,
            stand_in: None,
            // The paper has five sizes, and does not say which its main comparison shows.
            sizes: 16 * MILLION..=1664 * MILLION,
        }
    }

    fn also_with_defaults(self) -> Self {
        Self { with_defaults: Some(self.comparison.clone()), ..self }
    }

    /// By default the buffered joins prefetch, so there they are set against rivals that do too.
    fn with_defaults_against(self, rivals: &[&'static str]) -> Self {
        Self { with_defaults: Some(Comparison { rivals: rivals.into(), ..self.comparison.clone() }), ..self }
    }

    fn by(self, least: f64, most: f64) -> Self {
        let paper = match most {
            f64::INFINITY => format!("{least}× or more"),
            _ if least == most => format!("{least}×"),
            _ => format!("{least:.2} to {most:.2}×"),
        };
        Self { ratios: Some(least..=most), paper, ..self }
    }

    fn on(self, datasets: &'static [&'static str]) -> Self {
        Self { datasets, ..self }
    }

    fn shown_on(self, stand_in: &'static str) -> Self {
        Self { stand_in: Some(stand_in), ..self }
    }

    fn of_millions(self, rows: u64) -> Self {
        Self { sizes: rows * MILLION..=rows * MILLION, ..self }
    }
}

/// In the order of the paper's evaluation.
pub fn claims() -> Vec<Claim> {
    [main_comparison(), on_other_inputs(), on_stages_and_threads(), of_indexes(), of_sort_joins()]
        .into_iter()
        .flatten()
        .collect()
}

/// The claims of the abstract, and of the paragraph "Real and Synthetic Datasets".
fn main_comparison() -> Vec<Claim> {
    let claim = |text, quorum, join, rivals: &[_]| {
        Claim::new(text, quorum, Comparison::of_joins("datasets", join, rivals)).also_with_defaults()
    };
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
    let css = claim("Buffers speed up the CSS-tree on every dataset", All, "bcss-inlj", &["css-inlj"]);
    let slowed = |text, join, learned| Claim {
        datasets_of_figure: Some(REAL_DATASETS),
        ..claim(text, Most, join, &[learned]).by(15.0, f64::INFINITY)
    };
    vec![
        claim("BL-SJ leads the sort-based joins on every dataset", All, "blsj", &sort_joins),
        claim("BGRMI leads the indexed joins on every dataset but seq_h", All, "bgrmi-inlj", &indexes)
            .with_defaults_against(&["pgrmi-inlj", "bcss-inlj", "hash-inlj", "cuckoo-inlj"])
            .on(&["unif", "lognorm", "face", "osm", "wiki"]),
        claim("BL-SJ can be twice as fast as MWAY", One, "blsj", &["mway"]).by(2.0, 2.0),
        claim("BGRMI can probe 2.7 times as fast as the hash index", One, "bgrmi-inlj", &["hash-inlj"])
            .by(2.7, 2.7),
        claim("Buffers speed up GRMI", Most, "bgrmi-inlj", &["grmi-inlj"])
            .with_defaults_against(&["pgrmi-inlj"])
            .by(1.05, 1.25),
        Claim { with_defaults: Some(css.comparison.clone().with_rivals_at("prefetch", "on")), ..css }
            .by(1.09, 1.15),
        claim("Black-box LearnedSort slows MWAY", Most, "mway", &["mway-ls"]),
        claim("Black-box LearnedSort slows MPSM", Most, "mpsm", &["mpsm-ls"]),
        slowed("A learned hash function slows the non-partitioned hash join", "nphj", "lnphj"),
        slowed("A learned hash function slows the partitioned hash join", "phj", "lphj"),
    ]
}

/// The paragraphs "Dataset Sizes", "Datasets Ratio", "Duplicates" and "Skewness".
fn on_other_inputs() -> Vec<Claim> {
    let classical = ["hash-inlj", "bcss-inlj"];
    let sort_joins = ["mway", "mpsm"];
    let size = |text, join, rivals: &[_], values| {
        Claim::new(text, All, Comparison::of_joins("sizes", join, rivals).at("size", values)).on(&["seq_h"])
    };
    let small_r = |name, join| {
        let text =
            format!("With R at 0.1% and 1% of osm, {name} is twice as fast as the hash index and BCSS");
        let comparison =
            Comparison::of_joins("ratios", join, &classical).at("r-share", Values::Only(&["0.001", "0.01"]));
        Claim::new(&text, All, comparison).by(2.0, f64::INFINITY).on(&["osm"]).shown_on("clustered")
    };
    let duplicates = |text, join, rivals: &[_]| {
        let comparison = Comparison::of_joins("duplicates", join, rivals)
            .at("duplicates", Values::Only(&["25", "50", "75"]));
        Claim::new(text, All, comparison).on(&["seq_h"]).of_millions(640)
    };
    let skew = |text, join, rivals: &[_]| {
        let comparison =
            Comparison::of_joins("skew", join, rivals).at("sigma", Values::Only(&["0.25", "0.5"]));
        Claim::new(text, All, comparison).on(&["lognorm"]).of_millions(640)
    };
    vec![
        size("BL-SJ stays ahead of MWAY and MPSM at every size", "blsj", &sort_joins, Values::All),
        size(
            "At the largest size, BGRMI is ahead of ART and BCSS",
            "bgrmi-inlj",
            &["art-inlj", "bcss-inlj"],
            Values::Largest,
        )
        .of_millions(1664),
        small_r("BGRMI", "bgrmi-inlj"),
        small_r("RMI", "rmi-inlj"),
        duplicates("With duplicates, BGRMI stays ahead of the hash index and BCSS", "bgrmi-inlj", &classical),
        duplicates("With duplicates, BL-SJ stays ahead of MWAY and MPSM", "blsj", &sort_joins),
        skew(
            "At a sigma of 0.5 or less, BGRMI is ahead of the hash index and BCSS",
            "bgrmi-inlj",
            &classical,
        ),
        skew("At a sigma of 0.5 or less, BL-SJ is ahead of MPSM", "blsj", &["mpsm"]),
    ]
}

/// The paragraphs "Performance Breakdown" and "Parallelism".
fn on_stages_and_threads() -> Vec<Claim> {
    let stage = |text, quorum, join, rivals: &[_], measure| {
        let comparison = Comparison::of_joins("breakdown", join, rivals).timing(measure);
        Claim::new(text, quorum, comparison).on(&["seq_h", "unif", "face", "osm", "wiki"]).of_millions(640)
    };
    let threads = Comparison::of_joins("threads", "bgrmi-inlj", &["art-inlj", "bcss-inlj", "hash-inlj"]);
    vec![
        stage(
            "BGRMI searches 3 times as fast as RMI, except on seq_h",
            All,
            "bgrmi-inlj",
            &["rmi-inlj"],
            Measure::LastMile,
        )
        .by(3.0, f64::INFINITY)
        .on(&["unif", "face", "osm", "wiki"]),
        stage("BL-SJ sorts 3 times as fast as MPSM", Most, "blsj", &["mpsm"], Measure::Sort).by(3.0, 3.0),
        stage("BL-SJ sorts twice as fast as MWAY", Most, "blsj", &["mway"], Measure::Sort).by(2.0, 2.0),
        stage(
            "BL-SJ's join stage is 1.7 times as fast as MWAY's and MPSM's",
            All,
            "blsj",
            &["mway", "mpsm"],
            Measure::Join,
        )
        .by(1.7, f64::INFINITY),
        Claim::new(
            "BGRMI is ahead of the classical indexes at every thread count",
            All,
            threads.at("threads", Values::All),
        )
        .on(&["seq_h"])
        .of_millions(640),
    ]
}

/// The section on the indexed joins alone.
fn of_indexes() -> Vec<Claim> {
    let error = Comparison::of_values("spline-error", "rshash-inlj", "spline-error", ["4", "2048"]);
    let gaps = Comparison::of_values("gaps", "bgrmi-inlj", "gaps", ["8", "1"]);
    let others = ["rmi-inlj", "grmi-inlj", "bcss-inlj", "hash-inlj", "cuckoo-inlj"];
    let lookups = Comparison::of_joins("lookups", "bgrmi-inlj", &others).at("miss-ratio", Values::All);
    let with_misses = |text, join, rival| {
        let comparison =
            Comparison::of_joins("lookups", join, &[rival]).at("miss-ratio", Values::Only(&["0.75"]));
        Claim::new(text, All, comparison).on(&["osm"]).shown_on("clustered")
    };
    vec![
        Claim::new("A larger spline error slows RS-HASH on wiki", All, error)
            .on(&["wiki"])
            .shown_on("lognorm"),
        Claim::new("More gaps speed up BGRMI on face and osm", All, gaps)
            .on(&["face", "osm"])
            .shown_on("clustered"),
        Claim::new("BGRMI has the fastest lookups in every workload", All, lookups)
            .on(&["unif", "face", "osm"]),
        with_misses("With 75% misses on osm, RMI is ahead of GRMI", "rmi-inlj", "grmi-inlj"),
        with_misses(
            "With 75% misses on osm, bucket chaining is ahead of cuckoo hashing",
            "hash-inlj",
            "cuckoo-inlj",
        ),
    ]
}

/// The section on the sort joins alone.
fn of_sort_joins() -> Vec<Claim> {
    let write_combining = Comparison::of_joins("write-combining", "blsj", &["lsj"]);
    let write_combining =
        Claim::new("Write-combining speeds up L-SJ, except on seq_h", Most, write_combining);
    // The paper's figure has no `lognorm`.
    let mut claims = vec![
        write_combining
            .also_with_defaults()
            .by(1.1, 1.3)
            .on(&["unif", "face", "osm", "wiki"])
            .of_millions(640),
    ];
    // The paper sees a best fan-out between its least and its greatest, and uses 10,000.
    claims.extend([("2000", "2,000"), ("60000", "60,000")].map(|(other, name)| {
        let comparison = Comparison::of_values("fanout", "blsj", "fanout", ["10000", other]);
        let text = format!("BL-SJ is faster with a fan-out of 10,000 than with {name}");
        Claim::new(&text, All, comparison).on(&["seq_h", "lognorm"]).of_millions(128)
    }));
    // The paper's "naive" names no order. `next` is the default in its authors' code.
    for baseline in ["next", "naive"] {
        claims.extend([("blsj", "BL-SJ", 1.17), ("mway", "MWAY", 1.3), ("mpsm", "MPSM", 1.45)].map(
            |(join, name, ratio)| {
                let comparison = Comparison::of_values("shuffle", join, "shuffle", ["ring", baseline])
                    .needing(Requirement::RealNodes);
                let text = format!("The ring shuffle speeds up {name} on osm, against {baseline}");
                Claim::new(&text, All, comparison)
                    .also_with_defaults()
                    .by(ratio, ratio)
                    .on(&["osm"])
                    .shown_on("clustered")
            },
        ));
    }
    claims.extend([("blsj", "BL-SJ", 1.13), ("mway", "MWAY", 1.07), ("mpsm", "MPSM", 1.08)].map(
        |(join, name, ratio)| {
            let comparison =
                Comparison::of_values("pages", join, "pages", ["auto", "4k"]).needing(Requirement::HugePages);
            let text = format!("Huge pages speed up {name} on face");
            Claim::new(&text, All, comparison)
                .also_with_defaults()
                .by(ratio, ratio)
                .on(&["face"])
                .shown_on("sparse")
        },
    ));
    claims
}

pub fn questions() -> Vec<Question> {
    let hash_index = Comparison::of_joins("datasets", "bgrmi-inlj", &["hash-inlj"]);
    let against_preset = |join| Comparison::of_values("datasets", join, "preset", ["default", "paper"]);
    let questions = [
        ("BGRMI against the hash index, both prefetching", hash_index.clone()),
        (
            "BGRMI with prefetching against the hash index without",
            hash_index.with_rivals_at("prefetch", "off"),
        ),
        ("BL-SJ against the partitioned hash join", Comparison::of_joins("datasets", "blsj", &["phj"])),
        ("Our BL-SJ against the paper's", against_preset("blsj")),
        ("Our BGRMI against the paper's", against_preset("bgrmi-inlj")),
    ];
    questions.into_iter().map(|(text, comparison)| Question { text, comparison }).collect()
}
