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
    // The survey's matrices show the real machine, and no join.
    for figure in
        figures.iter().filter(|figure| !figure.ends_with("bandwidth.svg") && !figure.ends_with("latency.svg"))
    {
        let texts = lab.texts(figure);
        let predicted = figure.ends_with("predicted.svg");
        assert_eq!(
            [has(&texts, "PREDICTED, NOT MEASURED"), has(&texts, "EMULATED NODES")],
            [predicted, !predicted]
        );
        let says = |phrase| texts.join(" ").contains(phrase);
        let pairs = figure.contains("/duplicates") || figure.ends_with("payloads.svg");
        let is_shuffle =
            predicted || figure.ends_with("sockets-shuffle.svg") || figure.ends_with("local-visits.svg");
        assert_eq!(has(&texts, "PREDICTED WHERE MARKED"), is_shuffle && !predicted);
        assert_eq!([says("Timed: count"), says("Timed: pairs")], [!pairs && !is_shuffle, pairs], "{figure}");
        assert_eq!(has(&texts, "PREDICTED, IGNORING MEMORY BANDWIDTH"), figure.contains("scalability"));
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
fn figures_and_the_csv_show_the_rows_that_were_joined() {
    let mut lab = Lab::new();
    lab.fake.rows = |line, asked| if line.contains("unif") { asked * 632 / 1000 } else { asked };
    let toml = "[[grid]]\nalgorithm = \"blsj\"\ndataset = [\"seq_h\", \"unif\"]\nsize = [\"1M\", \"2M\"]\nrepeats = 1\n\
                [[figure]]\npanel = \"dataset\"\n\
                [[figure]]\nkind = \"lines\"\nx = \"size\"\nonly = { dataset = \"unif\" }";
    lab.sweep(toml, "").unwrap();
    let bars = lab.texts("out/figures/mine.svg");
    assert!(has(&bars, "blsj, size 1M") && has(&bars, "blsj, size 1M (632K joined)"));
    assert!(bars.join(" ").contains("1M to 2M × 1M to 2M in seq_h, 632K to 1.264M × 632K to 1.264M in unif"));
    let lines = lab.texts("out/figures/mine-2.svg");
    assert!(has(&lines, "632K") && has(&lines, "1.264M") && !has(&lines, "1M"));
    assert_eq!(lab.column("s_rows"), ["1000000", "2000000", "632000", "1264000"]);
}

#[test]
fn what_was_timed_and_a_fired_guard_are_stored_and_shown() {
    let mut lab = Lab::new();
    lab.fake.guard_fired = |line| line.contains("lphj") && line.contains("pairs");
    let toml = "[[grid]]\nalgorithm = [\"phj\", \"lphj\"]\nresult = [\"count\", \"pairs\"]\nrepeats = 1";
    lab.sweep(toml, "").unwrap();
    lab.execute("report ./out").unwrap();
    assert_eq!(lab.column("result"), ["count", "pairs", "count", "pairs"]);
    assert_eq!(lab.column("guard_fired"), ["false", "false", "false", "true"]);
    let texts = lab.texts("out/figures/mine.svg");
    assert!(has(&texts, "GUARD FIRED") && texts.join(" ").contains("quadratic time: lphj, result pairs."));
    assert!(lab.read("out/index.html").contains("<th>result timed</th><td>count, pairs</td>"));
}

#[test]
fn packed_tuples_are_stored_and_named() {
    let mut lab = Lab::new();
    let toml = "[[grid]]\nalgorithm = \"phj\"\npack = [\"auto\", \"off\"]\nrepeats = 1\n\
                [[figure]]\nonly = { pack = \"auto\" }\n[[figure]]\nonly = { pack = \"off\" }";
    lab.sweep(toml, "").unwrap();
    assert_eq!(lab.column("tuple_bytes"), ["8", "16"]);
    let says_packed = |file| lab.texts(file).join(" ").contains("packed into 8 bytes");
    assert_eq!(["out/figures/mine.svg", "out/figures/mine-2.svg"].map(says_packed), [true, false]);
}

#[test]
fn the_predicted_speed_up_follows_from_the_serial_time() {
    let mut lab = Lab::new();
    let toml = "[[grid]]\nalgorithm = \"blsj\"\nthreads = [2, 40]\nrepeats = 1\n\
                [[figure]]\ny = [\"predicted-seconds\", \"busy-share\"]\n\
                [[figure]]\nkind = \"lines\"\nx = \"threads\"\ny = \"predicted-speed-up\"";
    lab.sweep(toml, "").unwrap();
    assert_eq!([lab.column("cpu_seconds"), lab.column("serial_seconds")], [["8.2"; 2], ["0.2"; 2]]);
    let bars = lab.texts("out/figures/mine.svg");
    for value in ["4.20", "0.400", "95.2", "50.0"] {
        assert!(has(&bars, value), "{value}");
    }

    // The ideal rises from 1 to 20, and the join to 4.2 / 0.4.
    let svg = lab.read("out/figures/mine-2.svg");
    let document = roxmltree::Document::parse(&svg).unwrap();
    let height = |node: roxmltree::Node, name| node.attribute(name).unwrap().parse::<f64>().unwrap();
    let markers: Vec<_> = document
        .descendants()
        .filter(|node| node.has_tag_name("circle"))
        .map(|node| height(node, "cy"))
        .collect();
    let is_ideal =
        |node: &roxmltree::Node| node.has_tag_name("text") && node.text().unwrap().trim() == "ideal";
    let ideal = height(document.descendants().find(is_ideal).unwrap(), "y");
    let speed_up = 1.0 + 19.0 * (markers[0] - markers[1]) / (markers[0] - ideal);
    assert!((speed_up - 10.5).abs() < 0.15, "{speed_up}");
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
