//! A plain snapshot of a campaign's figures: all that the screen and the reports know of it.

pub mod totals;

use serde::{Deserialize, Serialize};

use crate::problem::Problem;

pub fn unix_now() -> u64 {
    let since = std::time::UNIX_EPOCH.elapsed();
    since.map_or(0, |since| since.as_secs())
}

/// Times of day are Unix seconds, with 0 for never. Counts include earlier runs of a resumed campaign.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    pub instance: String,
    pub banner: String,
    pub pid: u32,
    pub phase: Phase,
    pub timing: Timing,
    pub runs: RunStats,
    pub progress: Progress,
    pub queue: QueueStats,
    pub coverage: CoverageStats,
    pub findings: FindingStats,
    pub target: TargetStats,
    pub stages: Vec<StageYield>,
    /// What keeps the campaign from finding or saving bugs just now.
    pub problems: Vec<Problem>,
    /// The link to the object store, when there is one.
    pub remote: Option<RemoteStatus>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// Running the seeds; `progress.stage_done` and `stage_total` count them.
    #[default]
    Starting,
    Fuzzing,
    Stopped,
}

impl Phase {
    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Fuzzing => "fuzzing",
            Self::Stopped => "stopped",
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Timing {
    /// When this process started.
    pub start_time: u64,
    pub now: u64,
    pub run_time_ms: u64,
    pub last_find: u64,
    pub last_crash: u64,
    pub last_hang: u64,
    pub longest_without_finds_ms: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunStats {
    pub total: u64,
    /// Over the last few seconds.
    pub per_second: f64,
    pub per_second_last_minute: f64,
    pub since_crash: u64,
    pub timeout_ms: u64,
    pub slowest_ms: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub cycles: u64,
    pub cycles_without_finds: u64,
    pub current_entry: u32,
    pub current_is_favored: bool,
    pub current_times_fuzzed: u32,
    /// Entries passed over in this cycle because they kept timing out.
    pub entries_timed_out: u32,
    pub stage: String,
    pub stage_done: u64,
    pub stage_total: u64,
    /// The power schedule, or `classic`.
    pub schedule: String,
    /// `explore` or `exploit`.
    pub focus: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct QueueStats {
    pub count: u32,
    pub favored: u32,
    pub with_new_edges: u32,
    pub found: u32,
    pub imported: u32,
    pub variable: u32,
    pub pending: u32,
    pub pending_favored: u32,
    pub max_depth: u32,
    pub bytes_before_trim: u64,
    pub bytes_after_trim: u64,
    pub auto_tokens: u32,
    pub cache_bytes: u64,
    pub cache_entries: u32,
    pub cache_evictions: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CoverageStats {
    pub edges_found: u32,
    pub total_edges: u32,
    /// Edges that the current entry hits.
    pub current_edges: u32,
    pub unstable_edges: u32,
    /// Hit-count buckets seen, over all edges.
    pub buckets_found: u64,
}

impl CoverageStats {
    pub fn percent(&self) -> f64 {
        100.0 * f64::from(self.edges_found) / f64::from(self.total_edges.max(1))
    }

    pub fn stability_percent(&self) -> f64 {
        100.0 - 100.0 * f64::from(self.unstable_edges) / f64::from(self.edges_found.max(1))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FindingStats {
    pub saved_crashes: u32,
    pub total_crashes: u64,
    /// Crashes that a plain fork did not repeat.
    pub unconfirmed_crashes: u32,
    pub saved_hangs: u32,
    pub total_timeouts: u64,
    /// One line for each distinct bug among the saved crashes, equal for equal bugs.
    pub bugs: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TargetStats {
    /// AFL's words, such as `persistent` and `shmem_testcase`.
    pub modes: Vec<String>,
    pub accelerator: AcceleratorMode,
    /// Why the accelerator is off.
    pub fallback_reason: Option<String>,
    pub core: Option<usize>,
    pub peak_rss_mb: u64,
    pub restarts: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AcceleratorMode {
    Off,
    Batch,
    Rewind,
    /// Before the target has started, or of another fuzzer's instance.
    #[default]
    #[serde(rename = "", other)]
    Unknown,
}

impl AcceleratorMode {
    pub fn named(name: &str) -> Self {
        let mut known = [Self::Off, Self::Batch, Self::Rewind].into_iter();
        known.find(|mode| mode.name() == name).unwrap_or_default()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Batch => "batch",
            Self::Rewind => "rewind",
            Self::Unknown => "",
        }
    }
}

impl std::fmt::Display for AcceleratorMode {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.name())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StageYield {
    /// As after `op:` in file names, or `calibration`, `trim` or `sync`.
    pub name: String,
    pub runs: u64,
    pub finds: u64,
    pub time_ms: u64,
}

/// The stages that reports show, or count, together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StageGroup {
    BitFlips,
    ByteFlips,
    Arithmetic,
    KnownInts,
    Tokens,
    Compares,
    SizeFields,
    DryRun,
    Calibration,
    Trim,
    Sync,
    /// Every other stage, each reported under its own name.
    Alone,
}

impl StageYield {
    /// Other instances' files give only the name.
    pub fn group(&self) -> StageGroup {
        match self.name.as_str() {
            "flip1" | "flip2" | "flip4" => StageGroup::BitFlips,
            "flip8" | "flip16" | "flip32" => StageGroup::ByteFlips,
            "arith8" | "arith16" | "arith32" => StageGroup::Arithmetic,
            "int8" | "int16" | "int32" => StageGroup::KnownInts,
            "ext_UO" | "ext_UI" | "ext_AO" | "ext_AI" => StageGroup::Tokens,
            "colorization" | "its" | "equations" | "checksums" | "distance" => StageGroup::Compares,
            "size_fields" => StageGroup::SizeFields,
            "dry_run" => StageGroup::DryRun,
            "calibration" => StageGroup::Calibration,
            "trim" | "reduce" => StageGroup::Trim,
            "sync" => StageGroup::Sync,
            _ => StageGroup::Alone,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RemoteStatus {
    /// Why the store cannot be reached just now.
    pub trouble: Option<String>,
    pub hosts: u32,
    pub uploaded: u64,
    pub downloaded: u64,
    pub waiting: u64,
}
