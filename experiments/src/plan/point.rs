//! One combination of a grid's values as a checked command line.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use ljcoord_errors::Error;
use toml::Value;

use super::{Choice, Planner, Point};
use crate::sweep::{MOST_REPEATS, Scale, Sweep, Verb, word};
use crate::{Forecast, sosd, units};

const REPEATS: usize = 3;
/// The threads with which the paper measures.
pub const PAPER_THREADS: usize = 32;
/// The keys whose values are numbers of rows.
pub const SIZE_KEYS: [&str; 3] = ["size", "r-size", "s-size"];

/// A point before it is checked.
#[derive(Default)]
struct Draft {
    verb: Verb,
    algorithm: Option<String>,
    /// The flags by their names without dashes. A switch has no value.
    flags: BTreeMap<String, Option<String>>,
    /// Switches that are set to false.
    unset: Vec<String>,
    tags: BTreeMap<String, String>,
    repeats: Option<usize>,
    /// With fewer workers, the point is skipped.
    min_nodes: usize,
    /// Whether it keeps all threads even at the paper's scale.
    has_all_threads: bool,
    /// What it needs and this machine lacks, where no flag stands for that. It goes into the id, which would otherwise
    /// be that of a point which can run.
    lacking: Option<String>,
    skipped: Option<String>,
}

impl Draft {
    fn count(&self, key: &str) -> Option<usize> {
        self.flags.get(key)?.as_ref()?.parse().ok()
    }

    /// Sets a flag, unless it is set already.
    fn suggest(&mut self, key: &str, value: impl ToString) {
        self.flags.entry(key.into()).or_insert(Some(value.to_string()));
    }

    /// The words before the flags: the command, and the join if there is one.
    fn head(&self) -> Vec<String> {
        [self.verb.name().into()].into_iter().chain(self.algorithm.clone()).collect()
    }

    /// The flags whose keys pass `keep`, as words in alphabetical order of the keys.
    fn flag_words(&self, keep: impl Fn(&str) -> bool) -> Vec<String> {
        let words = |(key, value): (&String, &Option<String>)| match value {
            Some(value) if value.starts_with('-') => vec![format!("--{key}={value}")],
            _ => [format!("--{key}")].into_iter().chain(value.clone()).collect(),
        };
        self.flags.iter().filter(|(key, _)| keep(key)).flat_map(words).collect()
    }

    /// The length and date of each input file. They go into the id, so that a replaced file is measured
    /// again.
    fn stamps(&self) -> String {
        let files =
            ["r", "s"].into_iter().filter_map(|key| std::fs::metadata(self.flags.get(key)?.as_ref()?).ok());
        files.map(|file| format!(" @{}:{}.{}", file.len(), file.mtime(), file.mtime_nsec())).collect()
    }
}

/// The runner's objection to a command line.
struct Rejection {
    /// The key that is probably at fault, so that the error can name its line.
    key: Option<String>,
    why: String,
}

impl Planner<'_> {
    /// The point of one combination of values. An error that no single key explains names the grid's `line`.
    pub(super) fn point(&self, sweep: &Sweep, line: usize, choices: &[Choice]) -> Result<Point, Error> {
        let mut draft = Draft { verb: sweep.verb, min_nodes: sweep.min_nodes, ..Draft::default() };
        // Sizes come last, as they may depend on the number of nodes.
        let (sizes, others): (Vec<&Choice>, Vec<_>) =
            choices.iter().partition(|choice| SIZE_KEYS.contains(&choice.key));
        for choice in others.into_iter().chain(sizes) {
            self.choose(&mut draft, choice).map_err(|why| sweep.error(choice.line, &why))?;
        }
        self.use_real_dataset(&mut draft);
        self.add_defaults(&mut draft);
        self.fit_to_machine(&mut draft, sweep);
        let forecast = self.check(&draft).map_err(|Rejection { key, why }| {
            let culprit = choices.iter().find(|choice| Some(choice.key) == key.as_deref());
            sweep.error(culprit.map_or(line, |choice| choice.line), why.trim_start_matches("error: "))
        })?;
        Ok(self.finish(draft, sweep.varies_seed, forecast))
    }

    /// Gives a checked draft its id and its data, and skips it if the forecast rules it out.
    fn finish(&self, draft: Draft, varies_seed: bool, forecast: Forecast) -> Point {
        let too_large = (forecast.bytes > self.context.available_bytes).then(|| {
            format!(
                "needs {} of memory, and {} is available",
                units::bytes(forecast.bytes),
                units::bytes(self.context.available_bytes)
            )
        });
        let stamps = draft.stamps();
        let other_flags = || self.context.machine_flags.iter().chain(&forecast.tuning_flags);
        let data = draft.flag_words(|key| other_flags().all(|flag| flag != key));
        let words = [draft.head(), draft.flag_words(|_| true)].concat();
        let predicted = draft.flags.contains_key("predict");
        // A dataset without its file has no command line of its own, so its name goes into the id.
        let missing = draft
            .tags
            .get("dataset")
            .filter(|_| !draft.flags.contains_key("dataset") && !draft.flags.contains_key("r"));
        let missing_name =
            missing.or(draft.lacking.as_ref()).map(|name| format!(" @{name}")).unwrap_or_default();
        Point {
            id: words.join(" ") + &stamps + &missing_name + if varies_seed { " @seeds" } else { "" },
            data: format!("{} {}{stamps}", draft.verb.name(), data.join(" ")),
            words,
            repeats: if predicted { 1 } else { self.repeats.or(draft.repeats).unwrap_or(REPEATS) },
            varies_seed,
            rows: forecast.rows,
            bytes: if missing.is_some() { 0 } else { forecast.bytes },
            skipped: draft.skipped.or(too_large).or(forecast.refusal),
            tags: draft.tags,
        }
    }

    /// Records one value in the draft: as a tag for the figures, and as the flags that it stands for.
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
            ("min-nodes", _) => {
                draft.min_nodes = count(256)?;
                return Ok(());
            }
            ("command", _) => {
                draft.verb = Verb::named(&text).unwrap_or_default();
                return Ok(());
            }
            ("threads", _) if text == "all" => {
                draft.has_all_threads = true;
                return Ok(());
            }
            ("label" | "group", _) => {}
            ("memory-nodes", _) if text == "cpuless" => {
                draft.skipped = Some("needs a node with memory and without CPUs".into());
                draft.lacking = Some(text.clone());
            }
            ("match-share", _) => {
                let share = text.parse::<f64>().ok().filter(|share| (0.0..=1.0).contains(share));
                let share = share.ok_or("`match-share` needs a number from 0 to 1")?;
                draft.suggest("miss-ratio", ((1.0 - share) * 1e9).round() / 1e9);
            }
            ("use-sockets", _) => {
                let count = count(256)?;
                let most = self.sockets().len();
                if count > most {
                    draft.skipped = Some(format!("needs {count} sockets, and there are {most}"));
                    draft.lacking = Some(format!("{count} sockets"));
                }
                draft.has_all_threads = true;
                self.socket_flags(count).into_iter().for_each(|(key, value)| draft.suggest(key, value));
            }
            ("algorithm", _) => {
                let join = self.algorithms.iter().find(|join| join.name == text);
                draft.tags.extend(join.map(|join| ("family".into(), join.family.clone())));
                draft.algorithm = Some(text.clone());
            }
            ("use-nodes", _) => {
                let count = count(256)?;
                let most = self.most_nodes();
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

    /// Reads a size such as `8M`, `0.5x` (of the base size) or `2M per node`.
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

    /// Sets the flags that every point needs, where the sweep file has not.
    fn add_defaults(&self, draft: &mut Draft) {
        draft.suggest("seed", self.setup.seed);
        if draft.verb == Verb::Shuffle {
            draft.suggest("shuffle", "ring");
            draft.suggest("repeat", 1);
            draft.tags.entry("shuffle".into()).or_insert("ring".into());
        }
    }

    /// Adapts the threads and the nodes to this machine, and skips a point for which it has too few.
    fn fit_to_machine(&self, draft: &mut Draft, sweep: &Sweep) {
        let setup = self.setup;
        let topology = &setup.topology;
        if setup.scale == Scale::Paper {
            let users_own = setup.machine_flags.iter().any(|word| word.starts_with("--threads"));
            if topology.threads() > PAPER_THREADS && !users_own && !draft.has_all_threads {
                draft.suggest("threads", PAPER_THREADS);
            }
            if let Some(threads) =
                draft.count("threads").filter(|&threads| threads > topology.cpus() && !sweep.oversubscribe)
            {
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
        if draft.count("numa-nodes").unwrap_or(topology.workers.len()) < draft.min_nodes {
            let least = draft.min_nodes;
            draft.skipped.get_or_insert(format!("needs {least} nodes; --numa-nodes {least} emulates them"));
        }
    }

    /// Asks the runner about the draft. If it objects, the first flag whose removal changes the objection is
    /// blamed.
    fn check(&self, draft: &Draft) -> Result<Forecast, Rejection> {
        let check = |flags: Vec<String>| {
            self.runner.check(&[draft.head(), flags].concat()).map_err(|error| format!("{error:#}"))
        };
        let forecast = check(draft.flag_words(|_| true)).map_err(|why| {
            let matters =
                |key: &&String| check(draft.flag_words(|other| other != *key)).err().as_ref() != Some(&why);
            Rejection { key: draft.flags.keys().find(matters).cloned(), why }
        })?;
        // A switch that is off leaves no word, so a misspelt one would pass unseen. It is tried on its own
        // and among the others, as it may need one of them or conflict with one.
        for key in &draft.unset {
            let switch = vec![format!("--{key}")];
            if let (Err(why), Err(_)) =
                (check(switch.clone()), check([draft.flag_words(|_| true), switch].concat()))
                && !why.contains("required arguments")
            {
                return Err(Rejection { key: Some(key.clone()), why });
            }
        }
        Ok(forecast)
    }
}
