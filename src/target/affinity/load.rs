//! How busy each core is. `/proc/stat` also counts the work of other containers, whose processes
//! cannot be seen.

use std::collections::BTreeMap;
use std::fs::read_to_string;
use std::time::Duration;

use nix::unistd::getpid;

use crate::target::process::procfs;

/// The kernel counts in hundredths of a second, so this gives six ticks.
const SAMPLE_TIME: Duration = Duration::from_millis(60);

/// For each core, the share of the time in which it was busy.
pub type Loads = BTreeMap<usize, f64>;

/// The kernel's counters at one moment.
pub struct Ticks {
    /// Busy and idle.
    cores: BTreeMap<usize, (u64, u64)>,
    /// Of rfuzz and its descendants, living and reaped.
    own: u64,
}

impl Ticks {
    pub fn now() -> Self {
        let stat = read_to_string("/proc/stat").unwrap_or_default();
        let processes = procfs::tree(getpid()).into_iter();
        Self {
            cores: stat.lines().filter_map(parse_core).collect(),
            own: processes.filter_map(procfs::cpu_ticks).sum(),
        }
    }

    /// The loads since `earlier`. That of `own_core` leaves out rfuzz and its targets.
    pub fn loads_since(&self, earlier: &Self, own_core: Option<usize>) -> Loads {
        let load = |(&core, &(busy, idle)): (&usize, &(u64, u64))| {
            let before = earlier.cores.get(&core)?;
            let busy = busy.saturating_sub(before.0);
            let total = busy + idle.saturating_sub(before.1);
            let own = match own_core == Some(core) {
                // It falls when a process escapes the count, and then nothing is known.
                true => self.own.checked_sub(earlier.own)?,
                false => 0,
            };
            (total > 0).then(|| (core, busy.saturating_sub(own) as f64 / total as f64))
        };
        self.cores.iter().filter_map(load).collect()
    }
}

/// Watches the cores for a moment, unless nothing else on the machine wants one.
pub fn sample() -> Loads {
    let averages = read_to_string("/proc/loadavg").unwrap_or_default();
    if averages.contains(" 1/") {
        return Loads::new();
    }
    let earlier = Ticks::now();
    std::thread::sleep(SAMPLE_TIME);
    Ticks::now().loads_since(&earlier, None)
}

/// Time that a hypervisor stole is neither busy nor idle.
fn parse_core(line: &str) -> Option<(usize, (u64, u64))> {
    let (core, counters) = line.strip_prefix("cpu")?.split_once(' ')?;
    let counters = Vec::from_iter(counters.split_whitespace().flat_map(str::parse::<u64>));
    let &[user, nice, system, idle, waiting, irq, softirq] = counters.first_chunk()?;
    let busy = [user, nice, system, irq, softirq]
        .into_iter()
        .fold(0, u64::saturating_add);
    Some((core.parse().ok()?, (busy, idle.saturating_add(waiting))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_own_core_shows_only_the_work_of_others() {
        let ticks = |stat: &str, own| Ticks {
            cores: stat.lines().filter_map(parse_core).collect(),
            own,
        };
        let earlier = ticks("cpu0 0 0 0 0 0 0 0 0\ncpu3 5 0 0 5 0 0 0 0", 7);
        let stat = "cpu  9 9 9 9 9 9 9 9\ncpu0 60 0 40 0 0 0 0 0\ncpu3 15 5 5 70 10 2 3 50";
        let loads = ticks(stat, 57).loads_since(&earlier, Some(0));
        assert_eq!(loads, Loads::from([(0, 0.5), (3, 0.25)]));
    }
}
