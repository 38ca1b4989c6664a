//! Values that stand for several: families of joins, `doubling` and `cpuless`.

use ljcoord_errors::Error;
use toml::Value;

use super::Planner;
use crate::builtin::{nearest, plain};
use crate::setup::Node;
use crate::sweep::{Axis, Grid, Sweep, Verb, word};
use crate::units::distinct;

/// The most emulated nodes that `use-nodes = "doubling"` tries unasked.
const EMULATED_NODES: usize = 4;

impl Planner<'_> {
    /// The grid's axes with their values expanded. A grid must name joins, unless it times a shuffle alone.
    pub(super) fn axes(&self, sweep: &Sweep, grid: &Grid) -> Result<Vec<Axis>, Error> {
        let mut axes = grid.axes.clone();
        for axis in &mut axes {
            let expanded: Result<Vec<_>, _> =
                axis.values.iter().map(|value| self.expand(&axis.key, value)).collect();
            axis.values = expanded.map_err(|why| sweep.error(axis.line, &why))?.concat();
        }
        let verb = match axes.iter().find(|axis| axis.key == "command") {
            None => sweep.verb,
            Some(axis) => {
                let verb = Verb::named(&word(&axis.values[0])).filter(|_| axis.values.len() == 1);
                verb.ok_or_else(|| sweep.error(axis.line, "`command` is one of run, lookup and shuffle"))?
            }
        };
        match (verb, axes.iter().find(|axis| axis.key == "algorithm")) {
            (Verb::Shuffle, Some(axis)) => {
                Err(sweep.error(axis.line, "a shuffle has no `algorithm`; remove it"))
            }
            (Verb::Run | Verb::Lookup, None) => {
                let misspelt =
                    axes.iter().find(|axis| strsim::damerau_levenshtein(&axis.key, "algorithm") <= 2);
                let line = misspelt.map_or(grid.line, |axis| axis.line);
                Err(sweep.error(line, "the grid needs the key `algorithm`, such as algorithm = \"blsj\""))
            }
            _ => Ok(axes),
        }
    }

    fn expand(&self, key: &str, value: &Value) -> Result<Vec<Value>, String> {
        match (key, word(value).as_str()) {
            ("algorithm", name) => self.joins(name),
            ("threads", "doubling") => Ok(doubling(self.setup.topology.threads())),
            ("use-nodes", "doubling") => Ok(doubling(self.most_nodes())),
            ("use-sockets", "doubling") => Ok(doubling(self.sockets().len())),
            ("memory-nodes", "cpuless") if self.cpuless_nodes().next().is_some() => {
                Ok(self.cpuless_nodes().map(|node| Value::Integer(node.id.into())).collect())
            }
            ("repeat", _) => Err("the sweep interleaves its own repeats; write `repeats`".into()),
            ("json" | "help" | "version" | "family" | "", _) => {
                Err(format!("`{key}` is no option of a point; remove it"))
            }
            _ => Ok(vec![value.clone()]),
        }
    }

    fn joins(&self, wanted: &str) -> Result<Vec<Value>, String> {
        let is = |name: &str| plain(name) == plain(wanted);
        let chosen = self.algorithms.iter().filter(|join| is(&join.name) || is(&join.family) || is("all"));
        let names: Vec<_> = chosen.map(|join| Value::String(join.name.clone())).collect();
        if names.is_empty() {
            let known = self.algorithms.iter().flat_map(|join| [join.name.as_str(), join.family.as_str()]);
            return Err(format!(
                "no join or family is called '{wanted}'; did you mean '{}'?",
                nearest(wanted, known)
            ));
        }
        Ok(names)
    }

    /// The real nodes if there are several, or else as many emulated ones as have a thread each.
    pub(super) fn most_nodes(&self) -> usize {
        let topology = &self.setup.topology;
        match topology.nodes_in_use().len() {
            real @ 2.. => real,
            _ => topology.workers.len().max(topology.threads().min(EMULATED_NODES)),
        }
    }

    fn cpuless_nodes(&self) -> impl Iterator<Item = &Node> {
        self.setup.topology.nodes.iter().filter(|node| node.cpus.is_empty() && node.memory_bytes > 0)
    }

    /// The real nodes in use, socket by socket. A node whose socket is unknown counts as one.
    pub(super) fn sockets(&self) -> Vec<Vec<&Node>> {
        let nodes = self.setup.topology.nodes_in_use();
        let socket = |node: &Node| node.socket.ok_or(node.id);
        let members = |own| nodes.iter().copied().filter(|node| socket(node) == own).collect();
        distinct(nodes.iter().map(|node| socket(node))).into_iter().map(members).collect()
    }

    /// The flags that use all nodes of the first `count` sockets, with all their threads.
    pub(super) fn socket_flags(&self, count: usize) -> Vec<(&'static str, String)> {
        let sockets = self.sockets();
        if count >= sockets.len() {
            return Vec::new();
        }
        let nodes = sockets[..count].concat();
        let cpus = self.setup.topology.workers.iter().flat_map(|worker| &worker.cpus);
        let threads = cpus.filter(|cpu| nodes.iter().any(|node| node.cpus.contains(cpu))).count();
        let ids: Vec<_> = nodes.iter().map(|node| node.id.to_string()).collect();
        vec![
            ("numa-nodes", nodes.len().to_string()),
            ("nodes", ids.join(",")),
            ("threads", threads.to_string()),
        ]
    }

    /// The flags that use `count` nodes, each with the same number of threads whatever the count.
    pub(super) fn node_flags(&self, count: usize) -> Vec<(&'static str, String)> {
        let real = self.setup.topology.nodes_in_use();
        let threads = self.setup.topology.threads();
        let mut each = (threads / self.most_nodes().max(1)).max(1);
        let mut flags = vec![("numa-nodes", count.to_string())];
        if real.len() > 1 {
            each = real.iter().map(|node| node.cpus.len()).fold(each, usize::min);
            let ids: Vec<_> = real.iter().take(count).map(|node| node.id.to_string()).collect();
            flags.push(("nodes", ids.join(",")));
        }
        flags.push(("threads", (count * each).to_string()));
        flags
    }
}

/// The powers of two below `last`, and then `last` itself.
fn doubling(last: usize) -> Vec<Value> {
    let powers = (0..).map(|power| 1 << power).take_while(|&count| count < last);
    powers.chain([last]).map(|count| Value::Integer(count as i64)).collect()
}
