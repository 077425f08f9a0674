//! The CPU and memory limits of rfuzz's control group, which are a container's. Versions 1 and 2.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Version 1 writes "no limit" as a number near 2^63.
const NO_LIMIT: u64 = 1 << 62;
/// Several runs can each touch some tens of megabytes between two looks at them.
const HEADROOM: u64 = 64 << 20;

/// The tightest limits of the group and of those above it.
#[derive(Debug, Default, PartialEq)]
pub struct Cgroup {
    /// The CPU quota, in cores.
    pub cores: Option<f64>,
    /// In bytes.
    pub memory: Option<u64>,
    /// The folder and the limit of the group whose excess makes the kernel kill rfuzz too.
    fatal_limit: Option<(PathBuf, u64)>,
}

impl Cgroup {
    /// Read once.
    pub fn own() -> &'static Self {
        static OWN: LazyLock<Cgroup> = LazyLock::new(|| {
            let own = |name| text(Path::new("/proc/self"), name);
            Cgroup::read(&own("cgroup"), &own("mountinfo"))
        });
        &OWN
    }

    fn read(memberships: &str, mounts: &str) -> Self {
        let folders = |controller| folders(controller, memberships, mounts);
        let quotas = folders("cpu").into_iter().filter_map(|it| quota(&it));
        let memory = folders("memory");
        let limits = memory.iter().flat_map(|folder| {
            ["memory.max", "memory.high", "memory.limit_in_bytes"].map(|name| number(folder, name))
        });
        // Kubernetes sets this, so that a container's processes all die together.
        let is_one_victim = |folder: &PathBuf| number(folder, "memory.oom.group") == Some(1);
        let fatal = (memory.iter().skip_while(|folder| !is_one_victim(folder)))
            .filter_map(|folder| Some((folder.clone(), number(folder, "memory.max")?)));
        Self {
            cores: quotas.min_by(f64::total_cmp),
            fatal_limit: fatal.min_by_key(|&(_, limit)| limit),
            memory: limits.flatten().min(),
        }
    }

    /// Whether one run that takes too much memory would end the whole campaign.
    pub fn dies_as_a_whole(&self) -> bool {
        self.fatal_limit.is_some()
    }

    /// Whether that is about to happen, and a run that holds `rss` bytes is a cause.
    pub fn is_endangered_by(&self, rss: u64) -> bool {
        self.fatal_limit.as_ref().is_some_and(|(folder, limit)| {
            let headroom = HEADROOM.max(limit / 16).min(limit / 4);
            rss >= headroom && unreclaimable(folder) > limit - headroom
        })
    }

    /// What each of so many instances may spend on its cache of inputs.
    pub fn cache_allowance(&self, instances: usize) -> usize {
        let allowance = |limit| usize::try_from(limit / 8 / instances as u64).ok();
        self.memory.and_then(allowance).unwrap_or(usize::MAX)
    }
}

/// The folders of this process's group and of each one above it, innermost first.
fn folders(controller: &str, memberships: &str, mounts: &str) -> Vec<PathBuf> {
    let lists = |names: &str| names.split(',').any(|name| name == controller);
    let group_where = |is_wanted: &dyn Fn(&str) -> bool| {
        memberships.lines().find_map(|line| {
            let (names, path) = line.split_once(':')?.1.split_once(':')?;
            is_wanted(names).then_some(Path::new(path))
        })
    };
    let of_mount = |line: &str| {
        let (place, system) = line.split_once(" - ")?;
        let group = match Vec::from_iter(system.split(' '))[..] {
            ["cgroup2", ..] => group_where(&str::is_empty)?,
            ["cgroup", _, options] if lists(options) => group_where(&lists)?,
            _ => return None,
        };
        let mut fields = place.split(' ').skip(3);
        let (root, point) = (fields.next()?, Path::new(fields.next()?));
        let below = group.strip_prefix(root).ok()?;
        Some(Vec::from_iter(below.ancestors().map(|it| point.join(it))))
    };
    mounts.lines().filter_map(of_mount).flatten().collect()
}

fn quota(folder: &Path) -> Option<f64> {
    let both = text(folder, "cpu.max");
    let (time, period): (u64, u64) = match both.trim().split_once(' ') {
        Some((time, period)) => (time.parse().ok()?, period.parse().ok()?),
        None => (
            number(folder, "cpu.cfs_quota_us")?,
            number(folder, "cpu.cfs_period_us")?,
        ),
    };
    (period > 0).then(|| time as f64 / period as f64)
}

/// The kernel drops cached files before it kills anything.
fn unreclaimable(folder: &Path) -> u64 {
    let stat = text(folder, "memory.stat");
    let counters = stat.lines().filter_map(|line| line.split_once(' '));
    counters
        .filter(|(name, _)| {
            matches!(
                *name,
                "anon" | "shmem" | "pagetables" | "slab_unreclaimable"
            )
        })
        .filter_map(|(_, bytes)| bytes.parse().ok())
        .fold(0, u64::saturating_add)
}

fn text(folder: &Path, name: &str) -> String {
    String::from_utf8_lossy(&fs::read(folder.join(name)).unwrap_or_default()).into_owned()
}

/// None for `max` and -1, which mean no limit.
fn number(folder: &Path, name: &str) -> Option<u64> {
    let number = text(folder, name).trim().parse().ok();
    number.filter(|&number| number < NO_LIMIT)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (name, content) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{content}\n")).unwrap();
        }
        root
    }

    #[test]
    fn version_2_takes_the_tightest_limit_on_the_way_up() {
        let root = tree(&[
            ("pod/cpu.max", "150000 100000"),
            ("pod/memory.max", "1073741824"),
            ("pod/memory.stat", "anon 900000000\nfile 9\nshmem 120000000"),
            ("pod/box/cpu.max", "max 100000"),
            ("pod/box/memory.max", "max"),
            ("pod/box/memory.oom.group", "1"),
        ]);
        let mounts = format!(
            "3 2 0:4 / {} rw shared:9 - cgroup2 none rw",
            root.path().display()
        );
        let group = Cgroup::read("0::/pod/box\n", &mounts);
        assert_eq!((group.cores, group.memory), (Some(1.5), Some(1 << 30)));
        assert!(group.is_endangered_by(500 << 20) && !group.is_endangered_by(5 << 20));
        assert_eq!(group.cache_allowance(4), 32 << 20);
        assert_eq!(Cgroup::read("0::/other\n", &mounts), Cgroup::default());
    }

    #[test]
    fn version_1_is_found_where_a_container_has_only_its_own_group_mounted() {
        let root = tree(&[
            ("cpu/cpu.cfs_quota_us", "50000"),
            ("cpu/cpu.cfs_period_us", "100000"),
            ("memory/memory.limit_in_bytes", "9223372036854771712"),
        ]);
        let root = root.path().display();
        let mounts = format!(
            "3 2 0:4 /docker/a {root}/cpu ro - cgroup cgroup rw,cpu,cpuacct\n\
             4 2 0:5 /docker/a {root}/memory ro - cgroup cgroup rw,memory"
        );
        let groups = "5:cpuset:/\n4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n";
        let group = Cgroup::read(groups, &mounts);
        assert_eq!((group.cores, group.memory), (Some(0.5), None));
        assert!(!group.dies_as_a_whole());
    }
}
