//! What the figures and the page say.

use std::fs;

use crate::{Lab, TWO_JOINS, bad_usage, error};

fn has(texts: &[String], wanted: &str) -> bool {
    texts.iter().any(|text| text == wanted)
}

#[test]
fn every_experiment_is_drawn_and_marked() {
    let mut lab = Lab::new();
    let outcome = lab.execute("experiment all --quick --repeats 1 --out ./out").unwrap();
    assert_eq!(outcome.failed_points, 0);
    let figures: Vec<String> = serde_json::from_value(outcome.json["figures"].clone()).unwrap();
    for row in lab.execute("experiment list").unwrap().json.as_array().unwrap() {
        let name = format!("figures/{}", row["name"].as_str().unwrap());
        assert!(figures.iter().any(|figure| figure.contains(&name)), "{name}");
    }
    for figure in &figures {
        let texts = lab.texts(figure);
        let predicted = figure.ends_with("predicted.svg");
        assert_eq!(
            [has(&texts, "PREDICTED, NOT MEASURED"), has(&texts, "EMULATED NODES")],
            [predicted, !predicted]
        );
    }
    let counters = lab.texts("out/figures/counters.svg");
    assert!(
        has(&counters, "42.0") && counters.iter().any(|text| text.starts_with("Unavailable here: cycles"))
    );
    assert!(has(&lab.texts("out/figures/pages.svg"), "blsj, pages auto (thp)"));
    assert!(has(&lab.texts("out/figures/traffic.svg"), "3.00"));

    let page = lab.read("out/index.html");
    assert!(page.find("The paper's claims") < page.find("<svg"));
    assert!(!page.contains("src=") && !page.contains("<script") && !page.contains("<link"));
    fs::remove_file(lab.path("out/index.html")).unwrap();
    lab.execute("report ./out").unwrap();
    assert!(lab.read("out/index.html") == page);
}

#[test]
fn bars_show_the_median_and_say_whether_the_build_counts() {
    let mut lab = Lab::new();
    lab.fake.real_nodes = 2;
    lab.fake.seconds = |_, run| Ok([99.0, 1.0, 8.0, 0.5][run]);
    let toml = "[[grid]]\nalgorithm = \"rmi-inlj\"\nsize = \"7M\"\n[[figure]]\n[[figure]]\ny = \"throughput-with-build\"";
    lab.sweep(toml, "").unwrap();
    let [without, with] = ["out/figures/mine.svg", "out/figures/mine-2.svg"].map(|name| lab.texts(name));
    let warns = |texts: &[String]| texts.join(" ").contains("Building the index is not counted");
    assert!(has(&without, "14.0") && warns(&without) && !has(&without, "EMULATED NODES"));
    assert!(has(&with, "3.50") && !warns(&with));
}

#[test]
fn points_that_differ_never_share_a_bar() {
    let mut lab = Lab::new();
    lab.sweep(&format!("{TWO_JOINS}fanout = [8, 9]\ndedup = [true, false]"), "").unwrap();
    let texts = lab.texts("out/figures/mine.svg");
    assert_eq!(texts.iter().filter(|text| text.starts_with("blsj, ")).count(), 4);
    assert!(has(&texts, "mway, no dedup, fanout 9"));
}

#[test]
fn a_shuffle_alone_is_drawn_as_bandwidth() {
    let mut lab = Lab::new();
    lab.sweep("command = \"shuffle\"\n[[grid]]\nshuffle = [\"naive\", \"ring\"]", "").unwrap();
    let texts = lab.texts("out/figures/mine.svg");
    assert!(has(&texts, "shuffle naive") && has(&texts, "0.00533") && has(&texts, "EMULATED NODES"));
}

#[test]
fn users_text_stays_text() {
    let mut lab = Lab::new();
    let hostile = "=1+<b>&\"]]></svg>";
    let toml = format!(
        "title = '{hostile}'\nabout = '{hostile}'\n{TWO_JOINS}label = '{hostile}'\ngroup = \"a\\u0000\\nb\"\n\
         [[figure]]\nname = '../../x'\npanel = 'group'"
    );
    lab.sweep(&toml, "").unwrap();
    let texts = lab.texts("out/figures/mine-______x.svg");
    assert!(has(&texts, hostile) && has(&texts, &format!("blsj, {hostile}")) && has(&texts, "a  b"));
    assert!(!lab.read("out/index.html").contains("<b>"));
    assert!(lab.read("out/results.csv").contains(",\"'=1+<b>&\"\"]]></svg>\","));
}

#[test]
fn machines_stand_side_by_side() {
    let mut lab = Lab::new();
    for (name, real_nodes) in [("laptop", 1), ("server", 2)] {
        lab.fake.real_nodes = real_nodes;
        lab.execute(&format!("experiment fanout write-combining --quick --out ./{name}")).unwrap();
    }
    assert!(bad_usage(lab.execute("report ./laptop ./server")).contains("--out"));
    assert!(error(lab.execute("report ./nowhere")).contains("has no results"));
    lab.execute("report ./laptop ./server --out ./out").unwrap();
    let texts = lab.texts("out/figures/fanout.svg");
    assert!(has(&texts, "laptop: seq_h") && has(&texts, "server: seq_h"));
    let mut machines = lab.column("machine");
    machines.dedup();
    assert_eq!(machines, ["laptop", "server"]);
    assert_eq!(lab.read("out/claims.md").matches("| Write-combining").count(), 2);
}
