//! One combination of a grid's values as a checked command line.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use indicatif::DecimalBytes;
use toml::Value;

use super::{Choice, Planner, Point};
use crate::sweep::{MOST_REPEATS, Scale, Sweep, Verb, word};
use crate::{BadUsage, Forecast, sosd, units};

const REPEATS: usize = 3;
const PAPER_THREADS: usize = 32;
const SIZE_KEYS: [&str; 3] = ["size", "r-size", "s-size"];
pub const MACHINE_KEYS: [&str; 8] =
    ["numa-nodes", "threads", "pages", "simd", "nodes", "placement", "timeout", "transport"];
/// Options that cannot change an answer. Any other is taken to, which at worst verifies once too often.
const TUNING_KEYS: [&str; 16] = [
    "shuffle",
    "transfer",
    "models",
    "sorter",
    "learned",
    "fanout",
    "sample",
    "gaps",
    "spline-error",
    "prefetch",
    "index-placement",
    "counters",
    "profile-lookups",
    "audit-placement",
    "verify",
    "trace",
];

/// A point before it is checked.
#[derive(Default)]
struct Draft {
    algorithm: Option<String>,
    /// A switch has no value.
    flags: BTreeMap<String, Option<String>>,
    /// Switches that are set to false.
    unset: Vec<String>,
    tags: BTreeMap<String, String>,
    repeats: Option<usize>,
    skipped: Option<String>,
}

impl Draft {
    fn count(&self, key: &str) -> Option<usize> {
        self.flags.get(key)?.as_ref()?.parse().ok()
    }

    fn suggest(&mut self, key: &str, value: impl ToString) {
        self.flags.entry(key.into()).or_insert(Some(value.to_string()));
    }

    fn head(&self, verb: Verb) -> Vec<String> {
        let verb = match verb {
            Verb::Run => "run",
            Verb::Lookup => "lookup",
            Verb::Shuffle => "shuffle",
        };
        [verb.into()].into_iter().chain(self.algorithm.clone()).collect()
    }

    fn flag_words(&self, keep: impl Fn(&str) -> bool) -> Vec<String> {
        let words = |(key, value): (&String, &Option<String>)| match value {
            Some(value) if value.starts_with('-') => vec![format!("--{key}={value}")],
            _ => [format!("--{key}")].into_iter().chain(value.clone()).collect(),
        };
        self.flags.iter().filter(|(key, _)| keep(key)).flat_map(words).collect()
    }

    /// Tells an input file from another that later takes its name.
    fn stamps(&self) -> String {
        let files =
            ["r", "s"].into_iter().filter_map(|key| std::fs::metadata(self.flags.get(key)?.as_ref()?).ok());
        files.map(|file| format!(" @{}:{}.{}", file.len(), file.mtime(), file.mtime_nsec())).collect()
    }
}

impl Planner<'_> {
    pub(super) fn point(&self, sweep: &Sweep, line: usize, choices: &[Choice]) -> Result<Point, BadUsage> {
        let mut draft = Draft::default();
        // Sizes come last, as they may depend on the number of nodes.
        let (sizes, others): (Vec<&Choice>, Vec<_>) =
            choices.iter().partition(|choice| SIZE_KEYS.contains(&choice.key));
        for choice in others.into_iter().chain(sizes) {
            self.choose(&mut draft, choice).map_err(|why| sweep.error(choice.line, &why))?;
        }
        self.use_real_dataset(&mut draft);
        self.fit_to_machine(&mut draft, sweep);
        let forecast = self.check(&draft, sweep.verb).map_err(|(key, why)| {
            let culprit = choices.iter().find(|choice| Some(choice.key) == key.as_deref());
            sweep.error(culprit.map_or(line, |choice| choice.line), why.trim_start_matches("error: "))
        })?;

        let too_large = (forecast.bytes > self.available_bytes).then(|| {
            format!(
                "needs {} of memory, and {} is available",
                DecimalBytes(forecast.bytes),
                DecimalBytes(self.available_bytes)
            )
        });
        let (head, stamps) = (draft.head(sweep.verb), draft.stamps());
        let data = draft.flag_words(|key| !MACHINE_KEYS.contains(&key) && !TUNING_KEYS.contains(&key));
        let words = [head.clone(), draft.flag_words(|_| true)].concat();
        let predicted = draft.flags.contains_key("predict");
        // A dataset without its file has no command line of its own, so its name goes into the id.
        let missing = draft
            .tags
            .get("dataset")
            .filter(|_| !draft.flags.contains_key("dataset") && !draft.flags.contains_key("r"));
        Ok(Point {
            id: words.join(" ") + &stamps + &missing.map(|name| format!(" @{name}")).unwrap_or_default(),
            data: format!("{} {}{stamps}", head[0], data.join(" ")),
            words,
            repeats: if predicted { 1 } else { self.repeats.or(draft.repeats).unwrap_or(REPEATS) },
            bytes: if missing.is_some() { 0 } else { forecast.bytes },
            skipped: draft.skipped.or(too_large).or(forecast.refusal),
            tags: draft.tags,
        })
    }

    fn choose(&self, draft: &mut Draft, &Choice { key, value, .. }: &Choice) -> Result<(), String> {
        let mut text = word(value);
        let count = |most: usize| {
            let count = text.parse().ok().filter(|count| (1..=most).contains(count));
            count.ok_or_else(|| format!("`{key}` needs a number from 1 to {most}"))
        };
        match (key, value) {
            ("repeats", _) => {
                draft.repeats = Some(count(MOST_REPEATS)?);
                return Ok(());
            }
            ("label" | "group", _) => {}
            ("algorithm", _) => {
                let join = self.algorithms.iter().find(|join| join.name == text);
                draft.tags.extend(join.map(|join| ("family".into(), join.family.clone())));
                draft.algorithm = Some(text.clone());
            }
            ("use-nodes", _) => {
                let (count, most) = (count(256)?, self.most_nodes());
                if count > most {
                    draft.skipped =
                        Some(format!("needs {count} nodes with threads of their own, and there are {most}"));
                }
                self.node_flags(count).into_iter().for_each(|(key, value)| draft.suggest(key, value));
            }
            (_, Value::Boolean(false)) => draft.unset.push(key.into()),
            (_, Value::Boolean(true)) => drop(draft.flags.insert(key.into(), None)),
            _ => {
                if SIZE_KEYS.contains(&key) {
                    text = units::rows(self.rows(&text, draft).ok_or_else(|| {
                        format!("`{key}` cannot be '{text}'; give up to 1000G rows, such as 8M, \"0.5x\" or \"2M per node\"")
                    })?);
                }
                if let ("predict", Some((shape, sockets))) = (key, text.split_once(':'))
                    && sockets.parse::<usize>().is_ok()
                {
                    draft
                        .tags
                        .extend([("interconnect".into(), shape.into()), ("sockets".into(), sockets.into())]);
                }
                draft.flags.insert(key.into(), Some(text.clone()));
            }
        }
        draft.tags.insert(key.into(), text);
        Ok(())
    }

    fn rows(&self, text: &str, draft: &Draft) -> Option<u64> {
        let nodes = draft.count("numa-nodes").unwrap_or(self.setup.topology.workers.len());
        let (text, times) = text.strip_suffix(" per node").map_or((text, 1), |each| (each, nodes));
        let rows = match text.strip_suffix('x') {
            Some(factor) => {
                let factor = factor.parse::<f64>().ok().filter(|&factor| factor > 0.0)?;
                (factor * self.setup.base_rows as f64).round().max(1.0) as u64
            }
            None => units::parse_rows(text)?,
        };
        rows.checked_mul(times as u64).filter(|&rows| rows <= 1_000_000_000_000)
    }

    /// A real dataset is joined whole with itself. Its rows are shuffled, as sorted ones would skip the sort.
    fn use_real_dataset(&self, draft: &mut Draft) {
        let Some(file) = draft.tags.get("dataset").and_then(|name| sosd::locate(name, self.sosd)) else {
            return;
        };
        draft.flags.remove("dataset");
        for key in SIZE_KEYS {
            draft.flags.remove(key);
            draft.tags.remove(key);
        }
        match file {
            Ok(path) => {
                draft.suggest("r", path.display());
                draft.flags.insert("permute".into(), None);
            }
            Err(why) => draft.skipped = Some(why),
        }
    }

    fn fit_to_machine(&self, draft: &mut Draft, sweep: &Sweep) {
        let (setup, topology) = (self.setup, &self.setup.topology);
        draft.suggest("seed", setup.seed);
        if sweep.verb == Verb::Shuffle {
            draft.suggest("shuffle", "ring");
            draft.suggest("repeat", 1);
            draft.tags.entry("shuffle".into()).or_insert("ring".into());
        }
        if setup.scale == Scale::Paper {
            let users_own = setup.machine_flags.iter().any(|word| word.starts_with("--threads"));
            if topology.threads() > PAPER_THREADS && !users_own {
                draft.suggest("threads", PAPER_THREADS);
            }
            if let Some(threads) = draft.count("threads").filter(|&threads| threads > topology.cpus()) {
                draft
                    .skipped
                    .get_or_insert(format!("needs {threads} CPUs, and there are {}", topology.cpus()));
            }
        }
        if let Some(threads) =
            draft.count("threads").filter(|threads| (1..topology.workers.len()).contains(threads))
        {
            draft.suggest("numa-nodes", threads);
        }
        if draft.count("numa-nodes").unwrap_or(topology.workers.len()) < sweep.min_nodes {
            let least = sweep.min_nodes;
            draft.skipped.get_or_insert(format!("needs {least} nodes; --numa-nodes {least} emulates them"));
        }
    }

    /// An error comes with the key whose removal changes it.
    fn check(&self, draft: &Draft, verb: Verb) -> Result<Forecast, (Option<String>, String)> {
        let check = |flags: Vec<String>| {
            self.runner.check(&[draft.head(verb), flags].concat()).map_err(|error| format!("{error:#}"))
        };
        let forecast = check(draft.flag_words(|_| true)).map_err(|why| {
            let matters =
                |key: &&String| check(draft.flag_words(|other| other != *key)).err().as_ref() != Some(&why);
            (draft.flags.keys().find(matters).cloned(), why)
        })?;
        // A switch that is off leaves no word, so a misspelt one would pass unseen. It is tried on its own
        // and among the others, as it may need one of them or conflict with one.
        for key in &draft.unset {
            let switch = vec![format!("--{key}")];
            if let (Err(why), Err(_)) =
                (check(switch.clone()), check([draft.flag_words(|_| true), switch].concat()))
                && !why.contains("required arguments")
            {
                return Err((Some(key.clone()), why));
            }
        }
        Ok(forecast)
    }
}
