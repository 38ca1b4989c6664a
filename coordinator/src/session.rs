//! Workers and the data that they hold, kept from one join to the next.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use ljcoord_protocol::report::{Counted, Node, Report, SCHEMA, Stage, Workload};

use crate::cli::{Machine, Misuse, Run};
use crate::commands::progress;
use crate::engine::{Engine, Observers, admit, ranks};
pub use crate::engine::{Input, Listing};
use crate::plans::{Algorithm, Outcome, learned_sort};
use crate::{inputs, settings, verify};

pub struct Session {
    /// The engine, and the flags that it was started with.
    engine: Option<(Engine, Machine, Observers)>,
    /// Names the loaded data, if `run` has loaded it.
    data: Option<String>,
    setup_seconds: f64,
    load_seconds: f64,
    pub progress: ProgressBar,
}

impl Session {
    /// Shows a spinner for as long as it lives.
    pub fn new() -> Self {
        Self { progress: progress("opening the inputs"), ..Self::silent() }
    }

    pub fn silent() -> Self {
        Self {
            engine: None,
            data: None,
            setup_seconds: 0.0,
            load_seconds: 0.0,
            progress: ProgressBar::hidden(),
        }
    }

    /// Counts the matches of the generated data or key files that `options` name, which are loaded
    /// unless the workers hold them already.
    pub fn run(&mut self, machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<Report> {
        self.open(machine, algorithm, options)?;
        self.measure(algorithm, options, None)
    }

    pub fn open(&mut self, machine: &Machine, algorithm: &Algorithm, options: &Run) -> Result<()> {
        crate::across::check_join(machine, algorithm, options)?;
        let data = Some(inputs::identity(options));
        if self.data != data || !self.runs_on(machine, options) {
            let opened = Instant::now();
            self.load(machine, algorithm, options, inputs::sources(options)?.map(Input::Source), opened)?;
            self.data = data;
        }
        Ok(())
    }

    fn runs_on(&self, machine: &Machine, options: &Run) -> bool {
        self.engine
            .as_ref()
            .is_some_and(|(_, held, observers)| (held, *observers) == (machine, Observers::of(options)))
    }

    /// A job that cannot fit with the scratch of `algorithm` fails before it is loaded. All time since
    /// `opened` that is not set-up counts as loading.
    pub fn load(
        &mut self,
        machine: &Machine,
        algorithm: &Algorithm,
        options: &Run,
        inputs: [Input; 2],
        opened: Instant,
    ) -> Result<()> {
        if let Some(Ok(trace)) = options.trace.as_ref().map(|path| path.canonicalize()) {
            let mut inputs = options.r.iter().chain(&options.s);
            let is_input = inputs.any(|input| input.canonicalize().is_ok_and(|input| input == trace));
            ensure!(!is_input, Misuse("--trace would replace an input file; give it another name".into()));
        }
        self.progress.set_message("starting the workers");
        let (starting, rows) = (Instant::now(), inputs.each_ref().map(Input::rows));
        self.data = None;
        if !self.runs_on(machine, options) {
            self.engine = None;
            let observers = Observers::of(options);
            self.engine = Some((Engine::start(machine, observers)?, machine.clone(), observers));
        }
        let (engine, ..) = self.engine.as_mut().expect("started above");
        engine.resize(rows)?;
        algorithm.admit(engine, &settings::of(options, engine))?;
        engine.reserve(engine.input_needs())?;
        self.setup_seconds = starting.elapsed().as_secs_f64();
        if options.verify {
            admit("--verify", rows[0] * verify::BYTES_PER_ROW)?;
        }

        self.progress.set_message("loading");
        inputs.into_iter().enumerate().try_for_each(|(side, input)| engine.load(side, &input))?;
        engine.sorted = learned_sort::came_sorted(engine)?;
        self.load_seconds = opened.elapsed().as_secs_f64() - self.setup_seconds;
        Ok(())
    }

    /// Joins what is loaded. With `listing`, that also takes the matches, within the join's time.
    pub fn measure(
        &mut self,
        algorithm: &Algorithm,
        options: &Run,
        listing: Option<Listing>,
    ) -> Result<Report> {
        let report = self.try_measure(algorithm, options, listing);
        if report.is_err() {
            (self.engine, self.data) = (None, None);
        }
        report
    }

    fn try_measure(
        &mut self,
        algorithm: &Algorithm,
        options: &Run,
        mut listing: Option<Listing>,
    ) -> Result<Report> {
        let (engine, machine, _) = self.engine.as_mut().context("no relations are loaded")?;
        ensure!(
            listing.is_none() || options.repeat == 1,
            Misuse("rows are written once; leave out --repeat, or count without writing".into())
        );
        listing.iter_mut().for_each(|listing| listing.ordered &= algorithm.family == "sort");
        engine.listing = listing.as_ref().map(|listing| listing.ordered);
        let (settings, rows, reserving) =
            (settings::of(options, engine), engine.geometry.rows, Instant::now());
        algorithm.reserve(engine, &settings)?;
        self.setup_seconds += reserving.elapsed().as_secs_f64();
        self.progress.set_message(format!("{}, preparing", algorithm.name));
        let ready = algorithm.prepare(engine, &settings)?;
        let index = ready.index();
        self.setup_seconds += index.map_or(0.0, |index| index.setup_seconds);

        let (mut repeats, mut last) = (Vec::new(), None::<Outcome>);
        for repeat in 1..=options.repeat {
            self.progress.set_message(format!("{}, {repeat} of {}", algorithm.name, options.repeat));
            options.counters.then(|| engine.counters()).transpose()?;
            let timed = |engine: &mut Engine| engine.timed(|engine| ready.run(engine, &settings));
            let (outcome, stages) = match listing.take() {
                Some(listing) => engine.listed(listing, timed)?,
                None => timed(engine)?,
            };
            ensure!(
                last.is_none_or(|last| last.tally == outcome.tally),
                "two repeats gave different answers; please report this"
            );
            repeats
                .push(Repeat { stages, counters: options.counters.then(|| engine.counters()).transpose()? });
            last = Some(outcome);
        }
        let outcome = last.expect("at least one repeat");
        let (shuffle, tuples) = engine.traffic(&settings)?;
        let peaks = engine.peak_bytes()?;
        let coordinator = if engine.shared() { ljcoord_shm::memory::private_peak() } else { 0 };
        let lookups =
            index.filter(|_| options.index.profile_lookups).map(|index| index.profile(engine)).transpose()?;
        let audit = options.audit_placement.then(|| engine.audit()).transpose()?;
        if options.verify {
            self.progress.set_message("verifying");
            // Tables leave out their rows with NULL keys.
            if self.data.is_some() {
                (0..2).try_for_each(|side| verify::check_numbering(&engine.relation(side)))?;
            }
            verify::check(&engine.relation(0), &engine.relation(1), outcome.tally)?;
        }

        let seconds_all = repeats.iter().map(Repeat::seconds).collect();
        let median = Repeat::median(repeats);
        let node = |node: usize| Node {
            pid: engine.crew.pid(node),
            cpus: engine.seats[node].cpus.clone(),
            emulated: engine.seats[node].emulated,
            tuples: tuples[node],
            peak_bytes: peaks[node],
            host: ranks(machine).get(node).map(|rank| rank.host.clone()),
        };
        Ok(Report {
            schema: SCHEMA,
            algorithm: algorithm.name,
            r_rows: rows[0],
            s_rows: rows[1],
            matches: outcome.tally.matches,
            checksum: outcome.tally.checksum.to_string(),
            output_rows: outcome.tally.matches,
            verified: options.verify,
            seconds: median.seconds(),
            seconds_all,
            load_seconds: self.load_seconds,
            setup_seconds: self.setup_seconds,
            index_seconds: index.map_or(0.0, |index| index.seconds),
            index_bytes: index.map_or(0, |index| index.bytes),
            index: index.map(|_| settings.index),
            lookups,
            workload: if options.lookup { Workload::Lookup } else { Workload::Join },
            transport: engine.transport,
            throughput: (if options.lookup { rows[1] } else { rows[0] + rows[1] }) as f64 / median.seconds(),
            stages: median.stages,
            nodes: engine.nodes().map(node).collect(),
            shuffle,
            settings: outcome.settings.unwrap_or(settings),
            presorted: outcome.presorted,
            choice: outcome.choice,
            pages: engine.page_kind(),
            simd: engine.simd.clone(),
            peak_bytes: coordinator + peaks.iter().sum::<u64>(),
            placement: engine.placement,
            audit,
            counters: median.counters,
        })
    }

    /// Writes the timeline of all that has run, if one is wanted.
    pub fn finish(&mut self, options: &Run) -> Result<()> {
        let wanted = self.engine.as_mut().zip(options.trace.as_ref());
        wanted.map_or(Ok(()), |((engine, ..), path)| engine.write_trace(path))
    }
}

struct Repeat {
    stages: Vec<Stage>,
    counters: Option<Vec<Counted>>,
}

impl Repeat {
    fn seconds(&self) -> f64 {
        self.stages.iter().map(|stage| stage.seconds).sum()
    }

    /// For an even number: the mean of the middle two's times, and the counters of the faster.
    fn median(mut repeats: Vec<Self>) -> Self {
        repeats.sort_by(|a, b| a.seconds().total_cmp(&b.seconds()));
        let (low, high) = (&repeats[(repeats.len() - 1) / 2], &repeats[repeats.len() / 2]);
        let mean = |(a, b): (&Stage, &Stage)| Stage { name: a.name, seconds: (a.seconds + b.seconds) / 2.0 };
        Self {
            stages: low.stages.iter().zip(&high.stages).map(mean).collect(),
            counters: low.counters.clone(),
        }
    }
}
