//! The answers of a socket study in words: what a remote byte costs, which shuffle wins, and how far the model is off.
//!
//! They are worked out from the survey and from the points of the experiment that asked for it. A question whose
//! points are missing gets no answer.

use serde::Serialize;

use crate::plan::{Plan, Point};
use crate::results::Results;
use crate::sample::{Sample, Spread};
use crate::survey::Bandwidths;
use crate::sweep::Verb;
use crate::units::{counted, distinct, listed, rounded};

#[derive(Serialize)]
pub struct Answer {
    pub question: &'static str,
    pub answer: String,
}

/// A point with its runs.
struct Measured<'a> {
    point: &'a Point,
    runs: &'a [Sample],
    seconds: Spread,
}

/// Empty unless one of the experiments has surveyed the machine.
pub fn answers(results: &Results) -> Vec<Answer> {
    let Some(plan) = results.plans.iter().find(|plan| plan.survey) else { return Vec::new() };
    let points = measured(results, plan);
    let (shuffles, joins): (Vec<_>, Vec<_>) =
        points.iter().partition(|own| own.point.verb() == Verb::Shuffle);
    let is_emulated = points.iter().flat_map(|own| own.runs).any(|run| run.emulated);
    let caveat = "No. The nodes are emulated, so the times of shuffles and joins say nothing about sockets.";
    let answers = [
        ("Are these real nodes?", is_emulated.then(|| caveat.into())),
        ("What does a remote byte cost?", remote_cost(results, &shuffles)),
        ("Which strategy wins?", strategies(&shuffles)),
        ("How far is the model off?", model_error(&shuffles)),
        ("How much of a join is the shuffle?", shuffle_share(&joins)),
        (
            "What does placement change?",
            against_the_first(&joins, "placement", &["placement", "memory-nodes"]),
        ),
        ("How do joins scale over sockets?", against_the_first(&joins, "sockets", &["use-sockets"])),
        ("And over nodes?", against_the_first(&joins, "nodes", &["use-nodes"])),
        ("Is the machine set up for measuring?", health(results)),
    ];
    answers.into_iter().filter_map(|(question, answer)| Some(Answer { question, answer: answer? })).collect()
}

fn measured<'a>(results: &'a Results, plan: &'a Plan) -> Vec<Measured<'a>> {
    let with_runs = |point: &'a Point| {
        let runs = results.state(point).samples();
        Some(Measured { point, runs, seconds: Spread::of(runs, |run| Some(run.seconds))? })
    };
    plan.points.iter().filter_map(with_runs).collect()
}

impl Measured<'_> {
    fn has_local_visits(&self) -> bool {
        self.point.tag("local-visits") == Some("on")
    }

    /// Reading in place writes nothing, so its time does not compare with that of a copy.
    fn copies(&self) -> bool {
        self.point.tag("shuffle") != Some("direct") && self.point.tag("transfer") != Some("inline")
    }

    fn strategy(&self) -> String {
        let order = self.point.tag("shuffle").unwrap_or_default();
        self.point.tag("transfer").map_or(order.into(), |transfer| format!("{order} ({transfer})"))
    }
}

/// The least and the most of some values, as "12.0" or "12.0 to 19.5". None if there are no values.
fn range(values: &[f64]) -> Option<String> {
    let ends = [values.iter().copied().reduce(f64::min)?, values.iter().copied().reduce(f64::max)?];
    Some(distinct(ends.map(rounded)).join(" to "))
}

fn remote_cost(results: &Results, shuffles: &[&Measured]) -> Option<String> {
    let models: Vec<_> =
        shuffles.iter().flat_map(|own| own.runs).filter_map(|run| run.model.as_ref()).collect();
    let ports: Vec<f64> = models.iter().filter_map(|model| model.port_gbps).collect();
    if let Some(port) = Spread::new(ports) {
        let core = Spread::new(models.iter().filter_map(|model| model.core_gbps).collect())?.median();
        return Some(format!(
            "A host's port carries {} GB/s, and one core copies {} GB/s within its host. So a byte from another host costs {} times as much.",
            rounded(port.median()),
            rounded(core),
            rounded(core / port.median())
        ));
    }
    let survey = results.survey.as_ref()?;
    let Some(measured) = survey.bandwidths() else {
        return Some(format!("It is unknown: {}.", survey.errors.join("; ")));
    };
    between_nodes(&measured)
}

fn between_nodes(measured: &Bandwidths) -> Option<String> {
    let local =
        |matrix| Spread::new(measured.cells(matrix, |memory, cpus| memory == cpus)).map(|own| own.median());
    let local = local(&measured.read_gbps).zip(local(&measured.latency_ns));
    let own_memory = |(gbps, latency)| {
        format!(
            "A node reads its own memory at {} GB/s, and a load takes {} ns.",
            rounded(gbps),
            rounded(latency)
        )
    };
    let mut sentences = Vec::from_iter(local.map(own_memory));
    for (name, has_cpus) in [("Another node's memory", true), ("Memory without CPUs", false)] {
        let is_meant = |memory, cpus| memory != cpus && measured.nodes.contains(&memory) == has_cpus;
        let rates = measured.cells(&measured.read_gbps, is_meant);
        let latencies = measured.cells(&measured.latency_ns, is_meant);
        let Some((gbps, nanoseconds)) = range(&rates).zip(range(&latencies)) else { continue };
        let costs =
            local.and_then(|(local, _)| range(&rates.iter().map(|rate| local / rate).collect::<Vec<_>>()));
        let cost = costs
            .map(|times| format!(", so a byte from there costs {times} times as much"))
            .unwrap_or_default();
        sentences.push(format!("{name} gives {gbps} GB/s and {nanoseconds} ns{cost}."));
    }
    if sentences.len() == 1 && local.is_some() {
        sentences.push("There is no other node, so no byte is remote.".into());
    }
    (!sentences.is_empty()).then(|| sentences.join(" "))
}

fn strategies(shuffles: &[&Measured]) -> Option<String> {
    let kinds = [
        ("Of the shuffles that copy", true, false),
        ("With local visits, as in the paper", true, true),
        ("Reading in place, which writes nothing", false, false),
    ];
    let sentence = |(opening, copies, local): (&str, bool, bool)| {
        let is_of_kind = |own: &&&Measured| own.copies() == copies && own.has_local_visits() == local;
        let mut ranked: Vec<&Measured> = shuffles.iter().filter(is_of_kind).copied().collect();
        ranked.sort_by(|a, b| a.seconds.median().total_cmp(&b.seconds.median()));
        let [best, others @ ..] = &ranked[..] else { return None };
        let worst = others.last()?;
        // One that is within 5%, or that has beaten the best in any run, is not told apart from it.
        let is_level = |other: &&&Measured| {
            other.seconds.range().least <= best.seconds.range().most
                || other.seconds.median() < 1.05 * best.seconds.median()
        };
        let level: Vec<_> = others.iter().filter(is_level).map(|other| other.strategy()).collect();
        let seconds = rounded(best.seconds.median());
        if level.len() == others.len() {
            return Some(format!(
                "{opening}, none is clearly ahead; {} has the least median, {seconds} s.",
                best.strategy()
            ));
        }
        let ties = if level.is_empty() { String::new() } else { format!(", level with {}", listed(&level)) };
        let times = rounded(worst.seconds.median() / best.seconds.median());
        Some(format!(
            "{opening}, {} is fastest at {seconds} s{ties}; {} takes {times} times as long.",
            best.strategy(),
            worst.strategy()
        ))
    };
    let sentences: Vec<_> = kinds.into_iter().filter_map(sentence).collect();
    (!sentences.is_empty()).then(|| sentences.join(" "))
}

fn model_error(shuffles: &[&Measured]) -> Option<String> {
    let error = |own: &Measured| {
        Some(100.0 * (Spread::of(own.runs, Sample::model_seconds)?.median() / own.seconds.median() - 1.0))
    };
    let errors: Vec<_> = shuffles.iter().filter_map(|own| Some((error(own)?, own))).collect();
    let (worst, shuffle) = errors.iter().max_by(|a, b| a.0.abs().total_cmp(&b.0.abs()))?;
    let typical = Spread::new(errors.iter().map(|(error, _)| error.abs()).collect())?.median();
    let local = if shuffle.has_local_visits() { " with local visits" } else { "" };
    Some(format!(
        "Over {}, its predicted time is off by {typical:.0}% in the median. It is worst for {}{local}, at {worst:+.0}%.",
        counted(errors.len(), "shuffle"),
        shuffle.strategy()
    ))
}

fn in_group<'a>(joins: &[&'a Measured<'a>], group: &str) -> Vec<&'a Measured<'a>> {
    joins.iter().copied().filter(|own| own.point.tag("group") == Some(group)).collect()
}

fn shuffle_share(joins: &[&Measured]) -> Option<String> {
    let share = |own: &&Measured| {
        let share =
            Spread::of(own.runs, |run| Some(run.stage_seconds(&["shuffle"])? / run.seconds))?.median();
        Some(format!("{:.0}% of {}", 100.0 * share, own.point.tag("algorithm")?))
    };
    let shares: Vec<_> = in_group(joins, "stages").iter().filter_map(share).collect();
    (!shares.is_empty()).then(|| format!("It takes {}.", listed(&shares)))
}

/// The speed of a group's joins under each value of `keys`, over that under the first.
fn against_the_first(joins: &[&Measured], group: &str, keys: &[&str]) -> Option<String> {
    let joins = in_group(joins, group);
    let setting = |own: &Measured| {
        let (key, value) = keys.iter().find_map(|&key| Some((key, own.point.tag(key)?)))?;
        Some(match (key.strip_prefix("use-"), value.parse()) {
            (Some(plural), Ok(count)) => counted(count, plural.trim_end_matches('s')),
            _ => format!("{key} {value}"),
        })
    };
    let settings = distinct(joins.iter().filter_map(|own| setting(own)));
    let (first, others) = settings.split_first()?;
    let speed_up = |own: &&&Measured| {
        let is_base = |base: &&&Measured| {
            base.point.tag("algorithm") == own.point.tag("algorithm") && setting(base).as_ref() == Some(first)
        };
        Some(joins.iter().find(is_base)?.seconds.median() / own.seconds.median())
    };
    let clause = |other: &String| {
        let these = joins.iter().filter(|own| setting(own).as_ref() == Some(other));
        Some(format!(
            "{} times as fast with {other}",
            range(&these.filter_map(|own| speed_up(&own)).collect::<Vec<_>>())?
        ))
    };
    let clauses: Vec<_> = others.iter().filter_map(clause).collect();
    let names = listed(&distinct(joins.iter().filter_map(|own| own.point.tag("algorithm"))));
    (!clauses.is_empty()).then(|| format!("Against {first}, {names} are {}.", listed(&clauses)))
}

fn health(results: &Results) -> Option<String> {
    let findings = results.survey.as_ref()?.findings();
    let faults: Vec<_> =
        findings.iter().filter(|own| own.remedy.is_some()).map(|own| own.check.as_str()).collect();
    match (findings.len(), faults.len()) {
        (0, _) => None,
        (_, 0) => Some("Yes, `doctor` has found nothing to mend.".into()),
        _ => Some(format!("`doctor` would mend: {}.", listed(&faults))),
    }
}
