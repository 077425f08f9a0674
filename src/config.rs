//! What the user asked of a campaign: validated, typed and plain.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

pub use crate::target::Affinity;
use crate::target::TargetSpec;

#[derive(Clone, Debug)]
pub struct Config {
    pub target: TargetSpec,
    pub seeds: Seeds,
    pub output: Output,
    pub search: Search,
    pub timeouts: TimeoutConfig,
    pub limits: LimitConfig,
    pub sharing: Sharing,
    pub plugins: PluginConfig,
    pub affinity: Affinity,
    /// `-w`: sanitizer builds that also run new inputs.
    pub sanitizer_builds: Vec<PathBuf>,
    /// `AFL_SAN_ABSTRACTION`.
    pub sanitizer_trigger: SanitizerTrigger,
    /// `-I`.
    pub on_crash: Option<OsString>,
    /// `AFL_TESTCACHE_SIZE`, in bytes.
    pub cache_bytes: usize,
}

impl Config {
    /// Whether rfuzz's own stages may work out, from traces, what an entry's bytes mean.
    pub fn analyses_entries(&self) -> bool {
        !self.target.uninstrumented && !self.plugins.only
    }
}

#[derive(Clone, Debug, Default)]
pub struct Seeds {
    /// `-i`; none for `-i -`.
    pub path: Option<PathBuf>,
    /// `AFL_AUTORESUME`.
    pub auto_resume: bool,
    /// `AFL_SHUFFLE_QUEUE`.
    pub shuffle: bool,
    /// `AFL_EXIT_ON_SEED_ISSUES`.
    pub strict: bool,
    /// `AFL_NO_FASTRESUME`.
    pub ignore_saved_state: bool,
    /// `AFL_FORCE_FASTRESUME`.
    pub force_saved_state: bool,
    /// `AFL_NO_STARTUP_CALIBRATION`.
    pub skip_calibration: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Output {
    /// `-o`.
    pub root: PathBuf,
    /// `-M` or `-S`, else `default`.
    pub instance: String,
    /// `-M`.
    pub is_main: bool,
    /// `-T`, else the target as typed.
    pub banner: String,
    /// rfuzz's own command line.
    pub command_line: Vec<OsString>,
    /// The known `AFL_*` variables that are set.
    pub variables: Vec<(String, OsString)>,
    /// `--portable-names`.
    pub portable_names: bool,
    /// `AFL_SHA1_FILENAMES`.
    pub sha1_names: bool,
    /// `AFL_NO_CRASH_README`.
    pub no_crash_readme: bool,
    /// `AFL_FUZZER_STATS_UPDATE_INTERVAL`.
    pub stats_interval: Option<Duration>,
}

#[derive(Clone, Debug)]
pub struct Search {
    /// `--classic`.
    pub classic: bool,
    /// `-s`.
    pub seed: Option<u64>,
    pub deterministic: Deterministic,
    /// `-M id:n/m`.
    pub deterministic_share: Option<(u32, u32)>,
    /// `AFL_NO_ARITH`.
    pub no_arithmetic: bool,
    /// `AFL_MAX_DET_EXTRAS`.
    pub max_deterministic_tokens: Option<usize>,
    /// `-u`.
    pub force_splice: bool,
    /// `-p`.
    pub power: Power,
    /// `AFL_CYCLE_SCHEDULES`.
    pub cycle_powers: bool,
    /// `-P`.
    pub focus: Focus,
    /// `-Z`.
    pub in_order: bool,
    /// `-a`.
    pub format: Option<InputFormat>,
    /// `--only-ascii`.
    pub only_ascii: bool,
    /// `-g`.
    pub min_len: usize,
    /// `-G`.
    pub max_len: usize,
    /// `-x`, each with its `@level`.
    pub dictionaries: Vec<(PathBuf, Option<u32>)>,
    /// `AFL_LLVM_INJECTIONS_*`.
    pub extra_tokens: Vec<Vec<u8>>,
    /// `AFL_NO_AUTODICT`.
    pub no_auto_dictionary: bool,
    pub compares: CompareConfig,
    /// `-C`.
    pub explore_crashes: bool,
    /// `-B`.
    pub bitmap: Option<PathBuf>,
    /// `AFL_FAST_CAL`.
    pub fast_calibration: bool,
    /// `AFL_DISABLE_REDUNDANT`.
    pub favored_only: bool,
    /// `AFL_NO_WARN_INSTABILITY`.
    pub quiet_instability: bool,
    /// `--without`, `AFL_DISABLE_TRIM` and `AFL_FRAMESHIFT_DISABLE`.
    pub without: Vec<Technique>,
}

impl Search {
    pub fn uses(&self, technique: Technique) -> bool {
        !self.without.contains(&technique)
    }

    /// Whether `-g` and `-G` allow this length. Seeds and imports may have any other.
    pub fn allows_len(&self, len: usize) -> bool {
        (self.min_len..=self.max_len).contains(&len)
    }

    /// Whether those and `--only-ascii` allow this input.
    pub fn allows(&self, input: &[u8]) -> bool {
        self.allows_len(input.len()) && (!self.only_ascii || input.is_ascii())
    }
}

/// A part of the default search that `--without` can switch off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Technique {
    /// Shrinking queue entries
    Trim,
    /// The learned choice of operator and stack depth
    Bandit,
    /// Favouring entries that reach rare edges
    Rarity,
    /// Letting inputs grow only as needed
    LengthControl,
    /// Finding and repairing length and offset fields
    SizeFields,
    /// Token- and bracket-aware operators
    TextSplice,
    /// Tokens from the binary's read-only data
    BinaryTokens,
    /// Operands of memcmp, strcmp and their kin, caught by the accelerator
    LibraryCompares,
    /// Solving compares on computed values, with a compare-logging build
    Equations,
    /// Finding checksums and keeping them right, with a compare-logging build
    Checksums,
    /// Steering towards untaken branches, with a compare-logging build
    Distance,
    /// Learning which pieces of a text can be cut or swapped, and recombining them
    Grimoire,
    /// Repeating one piece of an input many times over
    Repetition,
    /// Keeping and deepening inputs that go deep into the stack
    StackDepth,
    /// Replacing an entry by a shorter or faster input with its coverage
    Reduce,
    /// Saving a crash for its place, though its edges are not new
    CrashSites,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Deterministic {
    /// Where they pay, or always under `--classic`.
    #[default]
    Auto,
    /// `-D`.
    Always,
    /// `-d` or `-z`.
    Never,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Power {
    #[default]
    Explore,
    Fast,
    Coe,
    Lin,
    Quad,
    Exploit,
    Rare,
    Mmopt,
    Seek,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Focus {
    Explore,
    Exploit,
    /// Explore, and exploit once this long has passed without a find.
    SwitchAfter(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InputFormat {
    Text,
    Binary,
}

#[derive(Clone, Debug)]
pub struct CompareConfig {
    pub source: CompareSource,
    /// `-l`: 1 to 3.
    pub level: u8,
    /// `-l A`.
    pub arithmetic: bool,
    /// `-l T` or `-l X`.
    pub transforms: bool,
    /// `-l R`.
    pub random_colours: bool,
    /// `-l Z`.
    pub allocation_sizes: bool,
    /// `AFL_CMPLOG_ONLY_NEW`.
    pub skip_seeds: bool,
    /// `-r`.
    pub distance: DistanceStart,
}

/// When the search begins to steer by the distances of compares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DistanceStart {
    /// Once this long has passed without a new edge.
    After(Duration),
    #[default]
    WhenStarved,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum CompareSource {
    /// No `-c`: the target itself if `rfuzz cc` built it.
    #[default]
    Auto,
    /// `-c -`.
    Off,
    /// `-c 0`.
    Target,
    Program(PathBuf),
}

#[derive(Clone, Debug, Default)]
pub struct TimeoutConfig {
    /// `-t`.
    pub run: Option<Duration>,
    /// `-t N+`: the value is only a ceiling for the automatic timeout.
    pub is_ceiling: bool,
    /// `AFL_HANG_TMOUT`.
    pub hang: Option<Duration>,
    /// `AFL_IGNORE_TIMEOUTS`.
    pub ignore: bool,
    /// `AFL_KEEP_TIMEOUTS`.
    pub keep: bool,
}

#[derive(Clone, Debug, Default)]
pub struct LimitConfig {
    /// `-V`.
    pub time: Option<Duration>,
    /// `-V` in a worker, whose parent enforces it.
    pub parent_time: Option<Duration>,
    /// `-E`.
    pub runs: Option<u64>,
    /// `AFL_EXIT_ON_TIME`.
    pub time_without_finds: Option<Duration>,
    /// `AFL_BENCH_UNTIL_CRASH`.
    pub until_crash: bool,
    /// `AFL_BENCH_JUST_ONE`.
    pub one_entry: bool,
    /// `AFL_EXIT_WHEN_DONE`.
    pub until_done: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Sharing {
    /// `-F`.
    pub foreign: Vec<PathBuf>,
    /// `AFL_NO_SYNC`.
    pub disabled: bool,
    /// `AFL_FINAL_SYNC`.
    pub on_exit: bool,
    /// `--sync-url`.
    pub remote: Option<Remote>,
}

#[derive(Clone, Debug)]
pub struct Remote {
    pub url: String,
    /// `--sync-host`: this host's name in the bucket.
    pub host: Option<String>,
    /// `--sync-instance-role`.
    pub instance_role: bool,
    /// The `AWS_*` variables.
    pub settings: Secrets,
}

/// Values that must never be printed.
#[derive(Clone, Default)]
pub struct Secrets(pub Vec<(String, String)>);

impl std::fmt::Debug for Secrets {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Secrets(..)")
    }
}

#[derive(Clone, Debug, Default)]
pub struct PluginConfig {
    /// `AFL_CUSTOM_MUTATOR_LIBRARY`.
    pub libraries: Vec<PathBuf>,
    /// `AFL_PYTHON_MODULE`.
    pub python_module: Option<OsString>,
    /// `AFL_CUSTOM_MUTATOR_ONLY`.
    pub only: bool,
    /// `AFL_CUSTOM_MUTATOR_LATE_SEND`.
    pub late_send: bool,
    /// `AFL_POST_PROCESS_KEEP_ORIGINAL`.
    pub keep_original: bool,
    /// `RFUZZ_MUTATOR_TIMEOUT`.
    pub timeout: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SanitizerTrigger {
    /// A set of edges not seen before.
    #[default]
    EdgeSet,
    /// A bucketed trace not seen before.
    Trace,
    /// A new queue entry.
    Coverage,
}
