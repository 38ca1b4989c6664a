//! A join that the engine gains needs no change in this crate.

use std::collections::BTreeSet;

use crate::Lab;

/// The registry has two more joins, one of them in a new family, and a tuning flag that sounds like a size.
fn lab_with_new_joins() -> Lab {
    let mut lab = Lab::new();
    lab.fake.more_joins = vec![("hash", "bucket-join"), ("sketch", "bloom-join")];
    lab.fake.more_flags = vec!["bucket-size"];
    lab
}

/// The values of `attribute` on the `tag` elements of a figure.
fn colours(lab: &Lab, figure: &str, tag: &str, attribute: &str) -> BTreeSet<String> {
    let svg = lab.read(&format!("out/figures/{figure}.svg"));
    let document = roxmltree::Document::parse(&svg).unwrap();
    let elements = document.descendants().filter(|node| node.has_tag_name(tag));
    elements.filter_map(|node| node.attribute(attribute)).map(String::from).collect()
}

#[test]
fn a_built_in_experiment_picks_it_up_by_its_family() {
    let mut lab = lab_with_new_joins();
    assert_eq!(lab.execute("experiment datasets --quick --repeats 1 --out ./out").unwrap().failed_points, 0);
    assert!(lab.texts("out/figures/datasets-hash.svg").contains(&"bucket-join".into()));
}

#[test]
fn it_has_a_colour_of_its_own_and_its_family_a_panel() {
    let mut usual = Lab::new();
    let mut extended = lab_with_new_joins();
    let toml = "[[grid]]\nalgorithm = \"all\"\nsize = 1000\n[[figure]]\npanel = \"family\"";
    usual.sweep(toml, "").unwrap();
    extended.sweep(toml, "").unwrap();
    let fills = |lab: &Lab| colours(lab, "mine", "rect", "fill");
    assert_eq!(fills(&extended).difference(&fills(&usual)).count(), 2);
    assert!(extended.texts("out/figures/mine.svg").contains(&"sketch joins".into()));
}

#[test]
fn its_tuning_flag_is_swept_verified_and_drawn() {
    let mut lab = lab_with_new_joins();
    let toml = "[[grid]]\nalgorithm = \"bucket-join\"\nsize = 1000\nbucket-size = [64, \"4K\"]\nrepeats = 1\n\
                [[figure]]\nname = \"bars\"\n\
                [[figure]]\nname = \"lines\"\nkind = \"lines\"\nx = \"bucket-size\"\n\
                [[figure]]\nname = \"one\"\nonly = { bucket-size = 64 }";
    lab.sweep(toml, "").unwrap();
    assert!(lab.fake.calls.contains(&"run bucket-join --bucket-size 4K --seed 1 --size 1K".into()));
    assert_eq!(lab.column("checked"), ["verified"; 2]);
    assert_eq!(lab.column("option_bucket_size"), ["64", "4K"]);
    assert!(lab.texts("out/figures/mine-bars.svg").contains(&"bucket-join, bucket-size 4K".into()));
    assert!(lab.texts("out/figures/mine-lines.svg").contains(&"bucket-size".into()));
    assert!(lab.texts("out/figures/mine-one.svg").join(" ").contains("bucket-size 64"));

    // The line has the colour of the bars.
    let strokes = colours(&lab, "mine-lines", "polyline", "stroke");
    assert_eq!(colours(&lab, "mine-bars", "rect", "fill").intersection(&strokes).count(), 1);
}
