//! How many workers there are, and how each one's configuration differs from the user's.

use nix::sched::CpuSet;

use super::Jobs;
use super::channel::{Ticket, VARIABLE};
use crate::config::{Affinity, Config, Deterministic, Focus, Power, Search};
use crate::log;
use crate::problem::Problem;
use crate::store::layout;
use crate::target::{Cgroup, Program, allowed_cores};

/// As many as a set of cores can name.
const MAX_WORKERS: usize = CpuSet::count();
/// Room for a worker, its cache, its forkservers and a run.
const WORKER_MEMORY_MB: u64 = 128;
/// ASan alone holds back 256 MB of freed memory.
const SANITIZED_WORKER_MEMORY_MB: u64 = 512;
const DEEPEST_COMPARE_LEVEL: u8 = 3;

/// A way to search. What it leaves unset stays at the default.
struct Strategy {
    power: Option<Power>,
    focus: Option<Focus>,
    deep_compares: bool,
}

impl Strategy {
    const DEFAULT: Self = Self {
        power: None,
        focus: None,
        deep_compares: false,
    };

    const fn with(power: Power) -> Self {
        Self {
            power: Some(power),
            ..Self::DEFAULT
        }
    }
}

/// Dealt out in turn. The best all-rounders come first, as most machines have few cores.
const STRATEGIES: [Strategy; 8] = [
    Strategy::DEFAULT,
    Strategy::with(Power::Fast),
    Strategy {
        deep_compares: true,
        ..Strategy::with(Power::Rare)
    },
    Strategy {
        focus: Some(Focus::Exploit),
        ..Strategy::DEFAULT
    },
    Strategy::with(Power::Coe),
    Strategy {
        focus: Some(Focus::Explore),
        ..Strategy::with(Power::Seek)
    },
    Strategy::with(Power::Mmopt),
    Strategy {
        focus: Some(Focus::Exploit),
        ..Strategy::with(Power::Exploit)
    },
];

/// The number of workers, if `config` allows for so many.
pub fn count(config: &Config, jobs: Jobs) -> Result<usize, Problem> {
    let count = match jobs.count {
        0 => usable_cores().min(memory_allows(config)),
        count => count,
    };
    if count > MAX_WORKERS {
        return Err(Problem::new(format!(
            "-j {count} is over the limit of {MAX_WORKERS} workers"
        ))
        .cure("use -j 0 for one worker on each core"));
    }
    if let Some(file) = config.target.input.file.as_ref().filter(|_| count > 1) {
        return Err(Problem::new("-f cannot be used with several workers")
            .evidence(format!("they would all write their inputs to {file:?}"))
            .cure("pass the input as @@, with -e if its name needs an extension"));
    }
    let root = &config.output.root;
    let is_flat =
        root.join(layout::QUEUE).is_dir() && !layout::instance_dir(&config.output).exists();
    if is_flat && count > 1 && (config.seeds.path.is_none() || config.seeds.auto_resume) {
        return Err(
            Problem::new("AFL's flat layout has no room for several workers")
                .evidence(format!("{root:?} has a queue of its own"))
                .cure("move what it holds into a subdirectory called default"),
        );
    }
    Ok(count)
}

/// Counts a container's CPU quota as well as the allowed set.
fn usable_cores() -> usize {
    let quota = Cgroup::own()
        .cores
        .map_or(usize::MAX, |cores| cores as usize);
    allowed_cores().len().min(quota).max(1)
}

fn worker_memory_mb(config: &Config) -> u64 {
    let is_sanitized = Program::inspect(&config.target).is_ok_and(|it| it.has_shadow_memory());
    match is_sanitized || !config.sanitizer_builds.is_empty() {
        true => SANITIZED_WORKER_MEMORY_MB,
        false => WORKER_MEMORY_MB,
    }
}

/// The workers for which a container's memory limit has room, and at least one.
fn memory_allows(config: &Config) -> usize {
    let workers = |limit: u64| ((limit >> 20) / worker_memory_mb(config)).max(1) as usize;
    Cgroup::own().memory.map_or(usize::MAX, workers)
}

/// Says which limit of the machine or the container does not fit `count` workers.
pub fn note_limits(config: &Config, count: usize) {
    let (cores, cgroup) = (allowed_cores().len(), Cgroup::own());
    match cgroup.cores.filter(|&quota| quota < cores as f64) {
        Some(quota) if count as f64 > quota.ceil() => log::warn(format!(
            "{count} workers must share the cgroup's CPU quota of {quota:.2} cores; try: -j 0"
        )),
        _ if count > cores && config.affinity != Affinity::Unbound => {
            let noun = if cores == 1 { "core" } else { "cores" };
            log::warn(format!(
                "{count} workers must take turns on {cores} {noun}."
            ));
        }
        _ => {}
    }
    let room = memory_allows(config);
    if let Some(limit) = cgroup.memory.filter(|_| room < count.max(usable_cores())) {
        let (limit, each) = (limit >> 20, worker_memory_mb(config));
        let fact =
            format!("The cgroup's memory limit is {limit} MB, and a worker may need {each} MB");
        match count > room {
            true => log::warn(format!("{fact}; try: -j {room}")),
            false => log::info(format!("{fact}.")),
        }
    }
}

/// The first worker is the instance that there would be without `-j`.
pub fn instance_name(first: &str, index: usize) -> String {
    match index {
        0 => first.to_owned(),
        _ => format!("{first}-{}", index + 1),
    }
}

/// One worker's part of `-E`.
pub fn share_of(runs: u64, index: usize, count: usize) -> u64 {
    let (index, count) = (index as u64, count as u64);
    (runs / count + u64::from(index < runs % count)).max(1)
}

pub fn configure(mut config: Config, jobs: Jobs, ticket: Ticket) -> Config {
    config
        .target
        .environment
        .retain(|(name, _)| name != VARIABLE);
    config.affinity = affinity(config.affinity, &allowed_cores(), ticket);
    config.cache_bytes = (config.cache_bytes).min(Cgroup::own().cache_allowance(ticket.count));
    vary(&mut config.search, jobs, ticket);
    // The parent watches the limits on time, which are the whole campaign's.
    config.limits.parent_time = config.limits.time.take();
    config.limits.time_without_finds = None;
    config.limits.runs = ticket.runs;
    if ticket.index > 0 {
        make_secondary(&mut config, ticket.index);
    }
    if ticket.resume {
        config.seeds.path = None;
    }
    config
}

fn make_secondary(config: &mut Config, index: usize) {
    // A worker that a resumed campaign did not have before starts from the first one's queue.
    if config.seeds.path.is_none() {
        config.seeds.path = Some(layout::instance_dir(&config.output).join(layout::QUEUE));
        config.seeds.auto_resume = true;
    }
    config.output.instance = instance_name(&config.output.instance, index);
    config.output.is_main = false;
    // The first worker runs what comes from outside, and the others take what it keeps.
    config.sharing.foreign.clear();
    config.sharing.remote = None;
}

/// With too few cores the kernel shares them out more fairly than binding would.
fn affinity(wanted: Affinity, allowed: &[usize], ticket: Ticket) -> Affinity {
    match wanted {
        Affinity::Core(first) => match allowed.iter().position(|&core| core == first) {
            Some(start) => Affinity::Core(allowed[(start + ticket.index) % allowed.len()]),
            None => wanted,
        },
        Affinity::FreeCore if ticket.count <= allowed.len() => wanted,
        _ => Affinity::Unbound,
    }
}

fn vary(search: &mut Search, jobs: Jobs, ticket: Ticket) {
    search.seed = search
        .seed
        .map(|seed| seed.wrapping_add(ticket.index as u64));
    if ticket.count > 1 && (search.classic || search.deterministic == Deterministic::Always) {
        // These stages give the same inputs whoever runs them, so the workers divide them up.
        let (part, parts) = search.deterministic_share.unwrap_or((1, 1));
        let own = part.saturating_add(parts.saturating_mul(ticket.index as u32));
        search.deterministic_share = Some((own, parts.saturating_mul(ticket.count as u32)));
    }
    if search.classic {
        return;
    }
    let strategy = &STRATEGIES[ticket.index % STRATEGIES.len()];
    if let Some(power) = strategy
        .power
        .filter(|_| !jobs.chose_power && !search.cycle_powers)
    {
        search.power = power;
    }
    if let Some(focus) = strategy.focus.filter(|_| !jobs.chose_focus) {
        search.focus = focus;
    }
    if strategy.deep_compares && !jobs.chose_compare_level {
        search.compares.level = DEEPEST_COMPARE_LEVEL;
        search.compares.transforms = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_of_the_runs_add_up() {
        let shares: Vec<u64> = (0..4).map(|index| share_of(1002, index, 4)).collect();
        assert_eq!(shares, [251, 251, 250, 250]);
    }

    #[test]
    fn workers_are_bound_when_there_are_cores_enough_or_the_user_names_the_first() {
        let place = |wanted, index, count| {
            let ticket = Ticket {
                index,
                count,
                ..Ticket::default()
            };
            affinity(wanted, &[2, 4, 6], ticket)
        };
        assert_eq!(place(Affinity::FreeCore, 2, 3), Affinity::FreeCore);
        assert_eq!(place(Affinity::FreeCore, 0, 4), Affinity::Unbound);
        assert_eq!(place(Affinity::Unbound, 0, 2), Affinity::Unbound);
        assert_eq!(place(Affinity::Core(4), 1, 3), Affinity::Core(6));
        assert_eq!(place(Affinity::Core(4), 2, 3), Affinity::Core(2));
    }
}
