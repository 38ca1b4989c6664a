//! `results.csv`: a row for each timed run, and one for each point without any.

use std::collections::BTreeSet;

use super::Machine;
use crate::sample::Sample;
use crate::units::parse_rows;

pub const OPENING: &str = "machine,experiment,";
const EVENTS: [&str; 9] = [
    "cycles",
    "instructions",
    "l1_misses",
    "llc_misses",
    "dtlb_misses",
    "branch_misses",
    "remote_loads",
    "task_clock_ns",
    "page_faults",
];
const POINT: &str =
    "algorithm,family,dataset,status,reason,checked,command,version,scale,seed,cpu,topology,kernel,repeat";
const RUN: &str = "seconds,throughput,index_seconds,index_bytes,r_rows,s_rows,matches,checksum,nodes,threads,\
    emulated,predicted,pages,simd,shuffled_bytes,predict_seconds,search_seconds,mean_steps";
const OWN_COLUMNS: [&str; 4] = ["algorithm", "family", "dataset", "seed"];

pub fn table(machines: &[Machine]) -> String {
    let points = || machines.iter().flat_map(|machine| &machine.results.plans).flat_map(|plan| &plan.points);
    let options =
        points().flat_map(|point| point.tags.keys()).filter(|key| !OWN_COLUMNS.contains(&key.as_str()));
    let options: BTreeSet<_> = options.collect();
    let samples =
        machines.iter().flat_map(|machine| points().flat_map(|point| machine.results.samples(&point.id)));
    let stages: BTreeSet<_> = samples.flat_map(|sample| &sample.stages).map(|stage| &stage.name).collect();

    let fixed = format!("{OPENING}{POINT},{RUN},{}", EVENTS.join(","));
    let mut header: Vec<_> = fixed.split(',').map(String::from).collect();
    header.extend(stages.iter().map(|name| format!("stage_{}_seconds", name.replace('-', "_"))));
    let measures = header.len();
    header.extend(options.iter().map(|key| format!("option_{}", key.replace('-', "_"))));
    let mut text = line(&header);

    for Machine { name, results } in machines {
        let setup = &results.setup;
        for (plan, point) in
            results.plans.iter().flat_map(|plan| plan.points.iter().map(move |point| (plan, point)))
        {
            let (state, tag) = (results.state(point), |key: &str| point.tag(key).unwrap_or_default());
            let (seed, topology, command) =
                (setup.seed.to_string(), setup.topology.to_string(), point.words.join(" "));
            let checked = results.check(point).filter(|_| !state.samples().is_empty()).unwrap_or_default();
            let about = [
                name.as_str(),
                &plan.name,
                tag("algorithm"),
                tag("family"),
                tag("dataset"),
                state.name(),
                state.reason(),
                checked,
                if point.skipped.is_some() { "" } else { &command },
                &setup.version,
                setup.scale.name(),
                point.tag("seed").unwrap_or(&seed),
                &setup.cpu,
                &topology,
                &setup.kernel,
            ];
            let option = |key: &&String| match parse_rows(tag(key)) {
                Some(rows) if key.ends_with("size") => rows.to_string(),
                _ => tag(key).into(),
            };
            for repeat in 0..state.samples().len().max(1) {
                let mut row = about.map(String::from).to_vec();
                if let Some(sample) = state.samples().get(repeat) {
                    row.push((repeat + 1).to_string());
                    row.extend(run(sample));
                    row.extend(stages.iter().map(|name| {
                        let seconds = sample
                            .stages
                            .iter()
                            .filter(|stage| stage.name == **name)
                            .map(|stage| stage.seconds);
                        optional(seconds.reduce(|a, b| a + b))
                    }));
                }
                row.resize(measures, String::new());
                row.extend(options.iter().map(option));
                text += &line(&row);
            }
        }
    }
    text
}

/// The columns of [`RUN`] and [`EVENTS`].
fn run(sample: &Sample) -> impl Iterator<Item = String> {
    let lookups = sample.lookups.as_ref();
    let fields = [
        sample.seconds.to_string(),
        optional(sample.throughput),
        optional(sample.index_seconds),
        optional(sample.index_bytes),
        optional(sample.r_rows),
        optional(sample.s_rows),
        optional(sample.matches),
        optional(sample.checksum.as_ref()),
        sample.workers.to_string(),
        optional(sample.threads),
        sample.emulated.to_string(),
        sample.predicted.to_string(),
        optional(sample.pages.as_ref()),
        optional(sample.simd.as_ref()),
        sample.moved_bytes().to_string(),
        optional(lookups.and_then(|lookups| lookups.predict_seconds)),
        optional(lookups.and_then(|lookups| lookups.search_seconds)),
        optional(lookups.and_then(|lookups| lookups.mean_steps)),
    ];
    fields.into_iter().chain(EVENTS.map(|event| optional(sample.event(event))))
}

fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn line(fields: &[String]) -> String {
    fields.iter().map(|text| field(text)).collect::<Vec<_>>().join(",") + "\n"
}

/// Quoted as RFC 4180 says, with an apostrophe before what a spreadsheet would take for a formula.
fn field(text: &str) -> String {
    let formula = text.trim_start().starts_with(['=', '+', '-', '@']) && text.parse::<f64>().is_err();
    let text = if formula { format!("'{text}") } else { text.into() };
    if text.contains([',', '"', '\n', '\r', ';', '\t']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}
