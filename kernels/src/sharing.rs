//! Simulates threads that each make their copies one after the other, and share bandwidth with the others.
//!
//! At any moment the copies under way have *max-min fair* rates: all grow alike, and those that use a resource
//! stop growing when that is full. The rates are worked out anew when copies end.

/// What one copied byte takes of a resource.
pub struct Load {
    pub resource: usize,
    pub bytes: f64,
    /// As `bytes`, with a write counted as the read that would take as long.
    pub cost: f64,
}

/// One copy.
#[derive(Clone, Copy)]
pub struct Flow {
    pub from: usize,
    pub to: usize,
    pub bytes: f64,
}

/// The resources of a machine, such as its links and memories, and the use that copies make of them.
pub struct Routes {
    /// The bytes a second of each resource.
    pub capacities: Vec<f64>,
    /// For the copies between two workers, as `[from][to]`.
    pub loads: Vec<Vec<Vec<Load>>>,
}

impl Routes {
    pub fn of(&self, flow: Flow) -> &[Load] {
        &self.loads[flow.from][flow.to]
    }
}

/// A simulated thread. All have as many flows.
pub struct Agent {
    /// The real threads that it stands for.
    pub threads: f64,
    pub flows: Vec<Flow>,
}

/// Of many copies under way, this share ends before the rates are worked out anew.
const ENDING_SHARE: usize = 16;

#[derive(Clone, Copy)]
struct Progress {
    step: usize,
    bytes_left: f64,
    /// The time that the agent has had since its last copy ended, which counts towards this one.
    head_start: f64,
}

/// When the last agent has ended each step. `core` is the most bytes a second of one thread. In `lockstep`, no
/// agent begins a step before all have ended the one before.
pub fn step_ends(routes: &Routes, agents: &[Agent], core: f64, lockstep: bool) -> Vec<f64> {
    let steps = agents[0].flows.len();
    let mut ends = vec![0.0_f64; steps];
    let mut now = 0.0;
    let mut all: Vec<_> = agents
        .iter()
        .map(|agent| Progress { step: 0, bytes_left: agent.flows[0].bytes, head_start: 0.0 })
        .collect();
    let mut sharing = Sharing::new(routes);
    let mut open_steps = if lockstep { 1 } else { steps };
    loop {
        for (own, agent) in all.iter_mut().zip(agents) {
            while own.step < open_steps && own.bytes_left <= 0.0 {
                ends[own.step] = ends[own.step].max(now - own.head_start);
                own.step += 1;
                own.bytes_left = agent.flows.get(own.step).map_or(0.0, |flow| flow.bytes);
            }
        }
        let mut busy: Vec<_> = all.iter_mut().zip(agents).filter(|(own, _)| own.step < open_steps).collect();
        if busy.is_empty() && open_steps == steps {
            return ends;
        } else if busy.is_empty() {
            open_steps += 1;
            all.iter_mut().for_each(|own| own.head_start = 0.0);
            continue;
        }

        let flows: Vec<_> = busy.iter().map(|(own, agent)| (agent.flows[own.step], agent.threads)).collect();
        let rates = sharing.rates(&flows, core);
        let needed: Vec<_> =
            busy.iter().zip(&rates).map(|((own, _), rate)| own.bytes_left / rate - own.head_start).collect();
        let ending = (needed.len() - 1) / ENDING_SHARE;
        let interval = needed.clone().select_nth_unstable_by(ending, f64::total_cmp).1.max(0.0);
        now += interval;
        for (((own, _), rate), needed) in busy.iter_mut().zip(rates).zip(needed) {
            // Copies that end together must not be told apart by rounding.
            let has_ended = needed <= interval * (1.0 + 1e-9);
            own.bytes_left = if has_ended { 0.0 } else { (needed - interval) * rate };
            own.head_start = (interval - needed).max(0.0);
        }
    }
}

/// What each resource has left while rates are being worked out.
#[derive(Clone, Default)]
struct Left {
    capacity: f64,
    /// What its flows that still grow take, if each of their threads copies a byte a second.
    demand: f64,
    growing: usize,
    flows: Vec<usize>,
}

struct Sharing<'a> {
    routes: &'a Routes,
    resources: Vec<Left>,
}

impl<'a> Sharing<'a> {
    fn new(routes: &'a Routes) -> Self {
        Self { routes, resources: vec![Left::default(); routes.capacities.len()] }
    }

    /// The bytes a second of each flow, which comes with its number of threads.
    fn rates(&mut self, flows: &[(Flow, f64)], core: f64) -> Vec<f64> {
        let Self { routes, resources } = self;
        let mut used = Vec::new();
        for (number, &(flow, threads)) in flows.iter().enumerate() {
            for load in routes.of(flow) {
                let left = &mut resources[load.resource];
                if left.flows.is_empty() {
                    used.push(load.resource);
                    (left.capacity, left.demand) = (routes.capacities[load.resource], 0.0);
                }
                left.demand += threads * load.cost;
                left.growing += 1;
                left.flows.push(number);
            }
        }
        let mut rates = vec![None; flows.len()];
        let mut open = used.clone();
        let level = |left: &Left| left.capacity / left.demand;
        while let Some(&full) =
            open.iter().min_by(|&&a, &&b| level(&resources[a]).total_cmp(&level(&resources[b])))
        {
            let of_thread = level(&resources[full]).min(core);
            for number in resources[full].flows.clone() {
                let (flow, threads) = flows[number];
                if rates[number].is_some() {
                    continue;
                }
                rates[number] = Some(threads * of_thread);
                for load in routes.of(flow) {
                    let left = &mut resources[load.resource];
                    left.capacity -= threads * of_thread * load.cost;
                    left.demand -= threads * load.cost;
                    left.growing -= 1;
                }
            }
            open.retain(|&resource| resources[resource].growing > 0);
        }
        used.into_iter().for_each(|resource| resources[resource].flows.clear());
        rates.into_iter().map(|rate| rate.expect("every copy reads some memory")).collect()
    }
}
