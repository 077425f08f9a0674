//! Which cores are hyperthreads of one another, and which are slow.

use std::collections::BTreeMap;
use std::fs::read_to_string;

use nix::sched::CpuSet;

use super::load::Loads;

/// About the speed that a thread loses to a busy hyperthread beside it.
const SIBLING_COST: f64 = 0.4;

pub struct Topology(BTreeMap<usize, Core>);

struct Core {
    siblings: Vec<usize>,
    /// The fastest allowed core has 1.
    speed: f64,
}

impl Topology {
    /// Where `/sys` does not tell, the cores are alike and apart.
    pub fn of(allowed: &[usize]) -> Self {
        let fact = |core: usize, name: &str| {
            read_to_string(format!("/sys/devices/system/cpu/cpu{core}/{name}")).unwrap_or_default()
        };
        let capacity = |core| fact(core, "cpu_capacity").trim().parse::<f64>().ok();
        let best = allowed
            .iter()
            .copied()
            .filter_map(capacity)
            .fold(1.0, f64::max);
        let describe = |&core: &usize| {
            let mut siblings = parse_list(&fact(core, "topology/thread_siblings_list"));
            siblings.retain(|&other| other != core);
            let speed = capacity(core).map_or(1.0, |capacity| capacity / best);
            (core, Core { siblings, speed })
        };
        Self(allowed.iter().map(describe).collect())
    }

    pub fn cores(&self) -> impl Iterator<Item = usize> {
        self.0.keys().copied()
    }

    /// The allowed cores and their siblings.
    pub fn neighbourhood(&self) -> impl Iterator<Item = usize> {
        let siblings = self.0.values().flat_map(|core| &core.siblings);
        self.0.keys().chain(siblings).copied()
    }

    /// What an instance would lose on `core`: 0 if it is fast and idle, and 1 if it is fully used.
    pub fn cost(&self, core: usize, loads: &Loads) -> f64 {
        let load = |core: &usize| loads.get(core).copied().unwrap_or(0.0);
        let Core { siblings, speed } = &self.0[&core];
        load(&core) + SIBLING_COST * siblings.iter().map(load).fold(0.0, f64::max) + (1.0 - speed)
    }
}

/// Such as `0-1,8`.
fn parse_list(list: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=CpuSet::count().min(last.parse().ok()?))
    };
    list.trim().split(',').filter_map(range).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_core_beats_an_idle_hyperthread_which_beats_a_busy_one() {
        let core = |siblings| Core {
            siblings: parse_list(siblings),
            speed: 1.0,
        };
        let topology = Topology([(0, core("2\n")), (1, core("3-3")), (2, core("0"))].into());
        let cost = |core| topology.cost(core, &Loads::from([(0, 1.0)]));
        assert!(cost(1) < cost(2) && cost(2) < cost(0));
        assert_eq!(parse_list("0-2,8\n"), [0, 1, 2, 8]);
    }
}
