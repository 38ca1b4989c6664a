//! Verdicts, from times that the tests choose.

use std::fs;

use anyhow::{Result, ensure};

use crate::Lab;

const YES: &str = "reproduced";
const NO: &str = "not reproduced here";
const PARTLY: &str = "partly reproduced";
const OPEN: &str = "undecided";
const UNTESTED: &str = "not tested";
/// Beyond any cache.
const LARGE: &str = "--base-size 640M";

type Times = fn(&str, usize) -> Result<f64>;

/// A machine with the given times and the files of all real datasets, which `--sosd ./` finds.
fn timed(seconds: Times) -> Lab {
    let mut lab = Lab::new();
    lab.fake.seconds = seconds;
    lab.fake.rows = |line, asked| if line.contains("--permute") { 200_000_000 } else { asked };
    for file in ["fb_200M_uint64", "osm_cellids_800M_uint64", "wiki_ts_200M_uint64"] {
        fs::write(lab.path(file), "keys").unwrap();
    }
    lab
}

fn swept(mut lab: Lab, line: &str) -> Lab {
    lab.execute(&format!("experiment {line} --out ./out")).unwrap();
    lab
}

impl Lab {
    /// The cells of `claims.md` under some headings, in the row that starts with `claim`.
    fn cells<const N: usize>(&self, claim: &str, headings: [&str; N]) -> [String; N] {
        let text = self.read("out/claims.md");
        let opening = format!("| {claim}");
        let table = text
            .split("\n\n")
            .find(|table| table.contains(&opening) && table.contains(&format!("| {} |", headings[0])))
            .unwrap();
        let cells = |row: &str| row.split('|').map(|cell| cell.trim().to_owned()).collect::<Vec<_>>();
        let header = cells(table.lines().next().unwrap());
        let row = cells(table.lines().find(|row| row.starts_with(&opening)).unwrap());
        headings.map(|heading| row[header.iter().position(|other| other == heading).unwrap()].clone())
    }

    /// The ratio under the preset, and the verdicts on direction and size.
    fn verdicts(&self, claim: &str) -> [String; 3] {
        self.cells(claim, ["--preset paper", "direction", "size"])
    }
}

fn write_combining(seconds: Times) -> Lab {
    swept(timed(seconds), &format!("write-combining {LARGE} --sosd ./"))
}

fn datasets(seconds: Times) -> Lab {
    swept(timed(seconds), &format!("datasets {LARGE}"))
}

/// The time of a run that takes `seconds` if its line has all the space-separated `marks`, and else 1.
fn slow(line: &str, marks: &str, seconds: f64) -> Result<f64> {
    let has = |mark: &str| line.split(' ').any(|word| word == mark || word.ends_with(&format!("/{mark}")));
    Ok(if marks.split(' ').all(has) { seconds } else { 1.0 })
}

#[test]
fn a_verdict_respects_the_confidence_interval() {
    let clear = write_combining(|line, _| slow(line, "lsj", 1.2));
    assert_eq!(clear.verdicts("Write"), ["1.20×", YES, YES]);
    assert_eq!(
        clear.cells("Write", ["votes"]),
        ["ahead on 4 of 4 datasets; 1.1× reached on 4 of 4 datasets"]
    );
    let noisy = write_combining(|line, run| slow(line, "lsj", [1.0, 1.2, 1.4][run % 3]));
    assert_eq!(noisy.verdicts("Write"), ["1.19×", YES, OPEN]);
    assert!(noisy.cells("Write", ["votes"])[0].ends_with("1.1× undecided on 4 of 4 datasets"));
    let noisier = write_combining(|line, run| slow(line, "lsj", [0.6, 1.2, 2.4][run % 3]));
    assert_eq!(noisier.verdicts("Write"), ["1.20×", OPEN, OPEN]);
    assert!(noisier.cells("Write", ["what we found"])[0].ends_with("which is too close to call."));
    // A seed that slows both sides alike does not widen the interval.
    let paired = write_combining(|line, _| Ok(slow(line, "lsj", 1.2)? * slow(line, "--seed 2", 5.0)?));
    assert_eq!(paired.verdicts("Write"), ["1.20×", YES, YES]);
}

#[test]
fn small_and_large_effects_have_one_rule_for_direction_and_size() {
    assert_eq!(write_combining(|line, _| slow(line, "lsj", 1.05)).verdicts("Write"), ["1.05×", YES, NO]);
    assert_eq!(write_combining(|line, _| slow(line, "lsj", 0.9)).verdicts("Write"), ["0.90×", NO, NO]);
    let far_above = write_combining(|line, _| slow(line, "lsj", 2.0));
    assert_eq!(far_above.verdicts("Write"), ["2.00×", YES, "far above the paper's"]);
    assert_eq!(
        far_above.cells("Write", ["verdict", "what we found"]),
        [
            PARTLY,
            "blsj is 2.00 times as fast as lsj on unif, face, osm and wiki, which is far more than the paper's 1.10 to 1.30×."
        ]
    );
}

#[test]
fn only_real_datasets_decide_the_slowdown_of_learned_hashing() {
    let claim = "A learned hash function slows the partitioned";
    assert_eq!(datasets(|line, _| slow(line, "lphj", 1.1)).verdicts(claim), ["1.10×", PARTLY, UNTESTED]);
    let with_real = |times| swept(timed(times), &format!("datasets {LARGE} --sosd ./")).verdicts(claim);
    assert_eq!(
        with_real(|line, _| Ok(slow(line, "lphj", 2.0)? * slow(line, "lphj --permute", 7.5)?)),
        ["2.00 to 15.00×", YES, YES]
    );
    assert_eq!(with_real(|line, _| slow(line, "lphj", 4.6)), ["4.60×", YES, NO]);
}

#[test]
fn a_claim_about_a_varied_key_has_a_case_for_each_value_that_it_names() {
    let times: Times =
        |line, _| Ok(slow(line, "blsj", 0.5)? * slow(line, "blsj 0.25", 4.0)? * slow(line, "mway", 1.1)?);
    let lab = swept(timed(times), &format!("skew sizes breakdown {LARGE}"));
    assert_eq!(
        lab.cells("At a sigma of 0.5 or less, BL-SJ", ["verdict", "what we found"]),
        [
            NO,
            "blsj is 0.50 to 2.00 times as fast as mpsm on lognorm, so it is not ahead on lognorm at sigma 0.25."
        ]
    );
    assert_eq!(lab.cells("BL-SJ stays ahead", ["votes"]), ["ahead on 4 of 4 cases"]);
    assert_eq!(lab.cells("At the largest size", ["votes"]), ["not ahead on 1 of 1 case"]);
    assert_eq!(lab.verdicts("BL-SJ sorts twice"), ["2.20×", PARTLY, PARTLY]);
}

#[test]
fn with_our_defaults_the_buffers_are_set_against_rivals_that_prefetch_too() {
    let lab = datasets(|line, _| {
        Ok(if line.contains("--prefetch on") || line.contains("pgrmi") {
            1.5
        } else {
            slow(line, "grmi-inlj", 3.0)? * slow(line, "css-inlj", 3.0)?
        })
    });
    for claim in ["Buffers speed up GRMI", "Buffers speed up the CSS"] {
        assert_eq!(lab.cells(claim, ["--preset paper", "our defaults"]), ["3.00×", "1.50×"]);
    }
}

#[test]
fn the_preset_is_judged_at_every_scale_and_our_defaults_stand_beside_it() {
    for scale in ["", " --quick", " --paper-scale"] {
        let lab = swept(
            timed(|line, _| slow(line, "lsj default", 3.0)),
            &format!("write-combining {LARGE}{scale} --sosd ./"),
        );
        assert_eq!(lab.verdicts("Write"), ["1.00×", NO, NO]);
        assert_eq!(lab.cells("Write", ["our defaults"]), ["3.00×"]);
    }
}

#[test]
fn one_dataset_is_enough_only_for_a_claim_with_can() {
    let most = write_combining(|line, _| slow(line, "lsj unif", 3.0));
    assert_eq!(most.verdicts("Write"), ["1.00 to 3.00×", NO, NO]);
    assert_eq!(datasets(|line, _| slow(line, "mway unif", 3.0)).verdicts("BL-SJ can")[1..], [YES, YES]);
}

#[test]
fn only_the_papers_datasets_vote_and_an_untested_one_leaves_can_open() {
    let times: Times = |line, _| Ok(slow(line, "mway", 1.3)? * slow(line, "mway zipf", 3.0)?);
    let text = Lab::new().execute("experiment show datasets").unwrap().text;
    let lab = timed(times);
    fs::write(lab.path("datasets.toml"), text.replace("\"lognorm\",", "\"lognorm\", \"zipf\",")).unwrap();
    let lab = swept(lab, &format!("./datasets.toml {LARGE}"));
    assert_eq!(lab.verdicts("BL-SJ can"), ["1.30×", YES, OPEN]);
    assert!(
        lab.cells("BL-SJ can", ["what we found"])[0]
            .ends_with("short of the paper's 2×; there are no results for face, osm and wiki.")
    );

    let all_six = swept(timed(times), &format!("datasets {LARGE} --sosd ./"));
    assert_eq!(all_six.verdicts("BL-SJ can"), ["1.30×", YES, NO]);
}

#[test]
fn to_lead_is_to_beat_every_rival_on_every_dataset() {
    let verdicts = |seconds| {
        let lab = datasets(seconds);
        ["BL-SJ leads", "BGRMI leads"].map(|claim| lab.verdicts(claim)[1].clone())
    };
    fn ahead(line: &str) -> Result<f64> {
        Ok(slow(line, "blsj", 0.5)? * slow(line, "bgrmi-inlj", 0.5)?)
    }
    assert_eq!(verdicts(|line, _| ahead(line)), [PARTLY, PARTLY]);
    let all_six = swept(timed(|line, _| ahead(line)), &format!("datasets {LARGE} --sosd ./"));
    assert_eq!(all_six.cells("BL-SJ leads", ["verdict"]), [YES]);
    assert_eq!(verdicts(|line, _| Ok(ahead(line)? * slow(line, "mpsm-ls lognorm", 0.4)?)), [NO, PARTLY]);
    assert_eq!(verdicts(|line, _| Ok(ahead(line)? * slow(line, "cuckoo-inlj unif", 0.4)?)), [PARTLY, NO]);
    assert_eq!(
        verdicts(|line, _| Ok(ahead(line)? * slow(line, "rshash-inlj seq_h", 0.4)?)),
        [PARTLY, PARTLY]
    );
}

#[test]
fn the_hash_index_is_judged_with_and_without_prefetching() {
    let lab =
        datasets(|line, _| Ok(slow(line, "hash-inlj paper", 3.0)? * slow(line, "--prefetch off", 4.0)?));
    assert_eq!(lab.verdicts("BGRMI can probe"), ["3.00×", YES, YES]);
    let finding = |text| lab.cells(text, ["measured here", "outcome"]);
    assert_eq!(finding("BGRMI against the hash index, both"), ["1.00×", "not ahead on 6 of 6 datasets"]);
    assert_eq!(finding("BGRMI with prefetching against"), ["4.00×", "ahead on 3 of 3 datasets"]);
}

#[test]
fn what_differed_from_the_paper_is_listed() {
    let lab = swept(timed(|_, _| Ok(1.0)), "write-combining --base-size 320M");
    let text = lab.read("out/claims.md");
    for difference in [
        "data: without face, osm, wiki",
        "size: 320M rows generated (paper: 640M)",
        "threads: 4 (paper: 32)",
        "nodes: 2 emulated (paper: 2 real)",
        "pages: thp (paper: 4 KiB",
        "SIMD: avx2 (paper: AVX-512)",
        "Timed with --result count",
    ] {
        assert_eq!(text.matches(difference).count(), 1, "{difference}");
    }
    let mut like_the_paper = timed(|_, _| Ok(1.0));
    like_the_paper.fake.real_nodes = 2;
    let text = swept(like_the_paper, "write-combining --paper-scale --sosd ./").read("out/claims.md");
    assert!(
        ["without face", "size:", "nodes:"].iter().all(|difference| !text.contains(difference)),
        "{text}"
    );
}

#[test]
fn weak_evidence_gives_no_verdict() {
    for (flags, why) in
        [("--base-size 1000", "last-level cache"), ("--base-size 640M --repeats 2", "fewer than 3")]
    {
        let mut lab = timed(|line, _| slow(line, "lsj", 1.2));
        let outcome = lab.execute(&format!("experiment write-combining {flags} --out ./out")).unwrap();
        let claim = &outcome.json["machines"][0]["claims"][0];
        assert_eq!(claim["verdict"], "cannot be tested on this machine");
        assert!(claim["direction"] == UNTESTED && claim["why"].as_str().unwrap().contains(why), "{claim}");
        assert!(lab.cells("Write", ["--preset paper"])[0].starts_with("1.20×"));
    }
    let mostly_failing = |line: &str, _| {
        ensure!(line.contains("unif"), "out of memory");
        slow(line, "lsj", 1.2)
    };
    assert_eq!(write_combining(mostly_failing).verdicts("Write")[1..], [OPEN, OPEN]);
}

#[test]
fn an_edited_copy_that_overrides_the_preset_or_keeps_one_seed_gives_no_verdict() {
    for (from, to, why) in [
        ("[options]", "[options]\nsorter = 'model'", "sets options of its own"),
        ("vary-seed = true", "", "the same seed"),
    ] {
        let mut lab = timed(|line, _| slow(line, "lsj", 1.2));
        let text = lab.execute("experiment show write-combining").unwrap().text;
        fs::write(lab.path("write-combining.toml"), text.replace(from, to)).unwrap();
        let text = swept(lab, &format!("./write-combining.toml {LARGE}")).read("out/claims.md");
        assert!(text.contains(why) && !text.contains(YES), "{text}");
    }
}

#[test]
fn every_figure_says_whose_settings_it_shows() {
    let lab = swept(timed(|_, _| Ok(1.0)), "fanout");
    for (file, note) in [("fanout-paper", "With the paper's settings."), ("fanout", "With our defaults,")] {
        assert!(
            lab.texts(&format!("out/figures/{file}.svg")).iter().any(|text| text.starts_with(note)),
            "{file}"
        );
    }
}

#[test]
fn a_fired_guard_is_named_and_never_counts_against_a_claim() {
    let mut lab = timed(|line, _| slow(line, "lphj", 2.0));
    lab.fake.guard_fired = |line| line.contains("lphj") && line.contains("paper") && !line.contains("seq_h");
    let lab = swept(lab, &format!("datasets {LARGE} --sosd ./"));
    let verdicts = lab.verdicts("A learned hash function slows the partitioned");
    assert_eq!(verdicts, ["2.00×; the guard fired on unif, lognorm, face, osm, wiki", YES, OPEN]);
    assert!(lab.read("out/index.html").contains("Where the guard fired, a learned hash table gave up"));
}

#[test]
fn the_ring_needs_real_nodes_and_huge_pages_must_be_given() {
    let sweep = |real_nodes, huge_pages, flags| {
        let mut lab = timed(|line, _| Ok(slow(line, "naive", 1.4)? * slow(line, "4k", 1.2)?));
        lab.fake.real_nodes = real_nodes;
        lab.fake.huge_pages = huge_pages;
        swept(lab, &format!("write-combining shuffle pages {LARGE}{flags}"))
    };
    let against_naive = "The ring shuffle speeds up MWAY on osm, against naive";
    let lacking = sweep(1, false, " --sosd ./");
    assert_eq!(
        lacking.cells(against_naive, ["size", "votes"]),
        [UNTESTED, "the ring needs two real NUMA nodes"]
    );
    assert_eq!(lacking.cells("Huge", ["size", "votes"]), [UNTESTED, "the kernel gave no huge pages"]);

    let equipped = sweep(2, true, " --sosd ./");
    assert_eq!(equipped.verdicts(against_naive)[1..], [YES, YES]);
    assert_eq!(equipped.verdicts(&against_naive.replace("naive", "next"))[1..], [NO, NO]);
    assert_eq!(equipped.verdicts("Huge")[1..], [YES, YES]);

    let stand_in = sweep(2, true, "");
    assert_eq!(stand_in.verdicts("Huge"), ["1.20× (1.20 to 1.20) on sparse", UNTESTED, UNTESTED]);
}

#[test]
fn the_preset_of_the_first_release_gives_no_verdict() {
    let mut lab = timed(|line, _| slow(line, "lsj", 1.2));
    lab.fake.first_release = true;
    let lab = swept(lab, "write-combining --paper-scale --sosd ./");
    assert_eq!(lab.cells("Write", ["--preset paper", "our defaults"]), ["none", "1.20×"]);
    let warning = "0.1.0 was not the paper's algorithms";
    let text = lab.read("out/claims.md");
    assert!(text.contains(warning) && !text.contains(YES));
    let notes = lab.texts("out/figures/write-combining-paper.svg").join(" ");
    assert!(notes.contains(warning) && notes.contains("Timed: count"));
}

#[test]
fn a_page_without_verdicts_says_so_once_and_leads_with_its_figures() {
    let quick = swept(timed(|_, _| Ok(1.0)), "claims --quick --base-size 1000");
    for file in ["out/index.html", "out/claims.md"] {
        assert_eq!(quick.read(file).matches(UNTESTED).count(), 1, "{file}");
    }
    let leads_with_figures = |lab: &Lab| {
        let page = lab.read("out/index.html");
        page.find("<svg").unwrap() < page.find("<table").unwrap()
    };
    assert!(leads_with_figures(&quick) && !leads_with_figures(&write_combining(|_, _| Ok(1.0))));
}

#[test]
fn claims_runs_fewer_points_for_the_same_verdicts_and_spoils_no_figure() {
    let times: Times = |line, _| Ok(line.len() as f64);
    let part = swept(timed(times), &format!("claims {LARGE}"));
    let whole = swept(timed(times), &format!("all {LARGE}"));
    let verdicts = |lab: &Lab| lab.read("out/claims.md").split("Our own findings").next().unwrap().to_owned();
    verdicts(&part).lines().zip(verdicts(&whole).lines()).for_each(|(part, whole)| assert_eq!(part, whole));
    assert!(part.fake.calls.iter().all(|call| !call.contains("zipf") && !call.contains("random")));

    let before = whole.read("out/results.jsonl");
    assert_eq!(swept(whole, &format!("claims {LARGE}")).read("out/results.jsonl"), before);
}
