//! The fuzzer's flags as typed. Each doc comment is a line of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueHint};

use super::values::{self, CompareOptions, FormatChoice, InstanceName, Timeout};
use crate::config::{DistanceStart, Focus, Power, Technique};
use crate::target::MemoryLimit;
use crate::tools::ConfineFlags;

#[derive(Args)]
pub struct Flags {
    /// The program and its arguments; @@ stands for the input file
    #[arg(value_name = "TARGET", trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
    #[command(flatten)]
    pub files: FileFlags,
    #[command(flatten)]
    pub target: LaunchFlags,
    #[command(flatten)]
    pub inputs: InputFlags,
    #[command(flatten)]
    pub search: SearchFlags,
    #[command(flatten)]
    pub parallel: ParallelFlags,
    #[command(flatten)]
    pub ending: EndingFlags,
    #[command(flatten)]
    pub refused: RefusedFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Files")]
pub struct FileFlags {
    /// Seed directory or file; use - to resume the campaign in OUT
    #[arg(short = 'i', long = "input", value_name = "SEEDS")]
    pub seeds: Option<PathBuf>,
    /// Output directory for the queue, crashes and statistics
    #[arg(short = 'o', long, value_name = "OUT", value_hint = ValueHint::DirPath)]
    pub output: Option<PathBuf>,
    /// Use no colons in file names, which some file systems and CI services reject
    #[arg(long)]
    pub portable_names: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Running the target")]
pub struct LaunchFlags {
    /// Timeout for each run; with +, it is calculated from the seeds, up to MS [default: calculated]
    #[arg(short = 't', long, value_name = "MS[+]", value_parser = values::timeout)]
    pub timeout: Option<Timeout>,
    /// Memory limit in MB, or with a suffix k, M, G or T [default: none]
    #[arg(short = 'm', long, value_name = "SIZE")]
    pub memory: Option<MemoryLimit>,
    /// The file that the target reads its input from
    #[arg(short = 'f', long, value_name = "PATH")]
    pub file: Option<PathBuf>,
    /// Give the input file and saved inputs this extension
    #[arg(short = 'e', long, value_name = "EXT", value_parser = values::extension)]
    pub extension: Option<String>,
    /// No effect: the input file is always rewritten in place
    #[arg(short = 'N', long)]
    pub no_unlink: bool,
    /// Bind to this CPU core [default: a free one]
    #[arg(short = 'b', long, value_name = "CORE", value_parser = values::number::<usize>)]
    pub bind: Option<usize>,
    /// Also run new inputs through this sanitizer build; repeatable
    #[arg(short = 'w', long, value_name = "PROGRAM")]
    pub sanitizer_build: Vec<PathBuf>,
    #[command(flatten)]
    pub confinement: ConfineFlags,
    /// Turn off the accelerator (batched runs and snapshots), and use the plain forkserver
    #[arg(long)]
    pub no_accel: bool,
    /// Also save crashes that a signal handler catches, or that happen in a child process
    #[arg(long)]
    pub save_hidden_faults: bool,
    /// Fuzz a program that has no instrumentation, without coverage feedback
    #[arg(short = 'n', long, group = "mode", conflicts_with = "explore_crashes")]
    pub uninstrumented: bool,
    /// Run the target under AFL++'s afl-qemu-trace
    #[arg(short = 'Q', long, group = "mode")]
    pub qemu: bool,
    /// Run the target with AFL++'s afl-frida-trace.so
    #[arg(short = 'O', long, group = "mode")]
    pub frida: bool,
    /// The target is a unicornafl harness
    #[arg(short = 'U', long, group = "mode")]
    pub unicorn: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Generating inputs")]
pub struct InputFlags {
    /// Dictionary file or directory of tokens; repeatable
    #[arg(short = 'x', long = "dict", value_name = "PATH[@LEVEL]", value_hint = ValueHint::AnyPath)]
    pub dictionaries: Vec<PathBuf>,
    /// Input format: text or binary [default: detected]
    #[arg(short = 'a', long, value_name = "KIND", value_parser = values::format)]
    pub format: Option<FormatChoice>,
    /// Generate only printable ASCII and white space
    #[arg(long)]
    pub only_ascii: bool,
    /// Shortest input to generate [default: 1]
    #[arg(short = 'g', long, value_name = "BYTES", value_parser = values::length)]
    pub min_len: Option<usize>,
    /// Longest input to generate [default: 1048576]
    #[arg(short = 'G', long, value_name = "BYTES", value_parser = values::length)]
    pub max_len: Option<usize>,
}

#[derive(Args)]
#[command(next_help_heading = "Search")]
pub struct SearchFlags {
    /// CmpLog build of the target; use 0 if the target is one, and - to turn CmpLog off
    #[arg(short = 'c', long, value_name = "PROGRAM")]
    pub cmplog: Option<PathBuf>,
    /// CmpLog level 1, 2 or 3, with A (arithmetic), T (transforms), R (random colorization) or Z (allocation sizes), as in 2AT [default: 2]
    #[arg(short = 'l', long, value_name = "LEVEL", value_parser = values::compare_options)]
    pub cmplog_level: Option<CompareOptions>,
    /// Steer towards untaken branches: 0 at once, N after N seconds without a new edge, -1 when starved [default: -1]
    #[arg(short = 'r', long, value_name = "WHEN", value_parser = values::distance_start, allow_negative_numbers = true)]
    pub value_profile: Option<DistanceStart>,
    /// Power schedule: explore (default), fast, coe, lin, quad, exploit, rare, mmopt, seek
    #[arg(short = 'p', long, value_name = "NAME", value_parser = values::power)]
    pub schedule: Option<Power>,
    /// Mutation strategy: explore, exploit, or N to switch to exploit after N seconds without a find [default: 1000]
    #[arg(short = 'P', long, value_name = "MODE", value_parser = values::focus)]
    pub focus: Option<Focus>,
    /// Fuzz queue entries in order, instead of picking them by weight
    #[arg(short = 'Z', long)]
    pub in_order: bool,
    /// Run all deterministic stages on every entry [default: adaptive]
    #[arg(short = 'D', long, overrides_with = "no_deterministic")]
    pub deterministic: bool,
    /// Skip the deterministic stages (also -z)
    #[arg(short = 'd', short_alias = 'z', long)]
    pub no_deterministic: bool,
    /// Run the splice stage from the start
    #[arg(short = 'u', long)]
    pub splice: bool,
    /// No effect: rfuzz always learns which mutations work, as MOpt does
    #[arg(short = 'L', long, value_name = "MINUTES")]
    pub mopt: Option<i32>,
    /// Crash exploration: start from crashing seeds, and queue only inputs that crash
    #[arg(short = 'C', long)]
    pub explore_crashes: bool,
    /// Treat the coverage in this saved fuzz_bitmap as already seen
    #[arg(short = 'B', long, value_name = "FILE")]
    pub bitmap: Option<PathBuf>,
    /// Fix the random seed, to repeat a run
    #[arg(short = 's', long, value_name = "NUMBER", value_parser = values::number::<u64>)]
    pub seed: Option<u64>,
    /// Use the stages and the scheduling of AFL 2.57b, and nothing newer
    #[arg(long)]
    pub classic: bool,
    /// Switch off parts of the search, separated by commas; see below
    #[arg(
        long,
        value_name = "TECHNIQUE",
        value_delimiter = ',',
        hide_possible_values = true
    )]
    pub without: Vec<Technique>,
}

#[derive(Args)]
#[command(next_help_heading = "Many cores and machines")]
pub struct ParallelFlags {
    /// Run N instances in parallel; use 0 for one on each available core
    #[arg(short = 'j', long, value_name = "N", value_parser = values::number::<usize>)]
    pub jobs: Option<usize>,
    /// Run as the main instance in a shared OUT; :N/M takes part N of M of the deterministic stages
    #[arg(short = 'M', long, value_name = "NAME[:N/M]", value_parser = values::main_instance, conflicts_with = "secondary")]
    pub main: Option<InstanceName>,
    /// Run as a secondary instance in a shared OUT
    #[arg(short = 'S', long, value_name = "NAME", value_parser = values::instance_name)]
    pub secondary: Option<String>,
    /// Import inputs from another fuzzer's corpus; repeatable
    #[arg(short = 'F', long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub foreign: Vec<PathBuf>,
    /// Share finds with other hosts through s3://BUCKET/PREFIX or file:///DIR
    #[arg(long, value_name = "URL", value_hint = ValueHint::Url)]
    pub sync_url: Option<String>,
    /// This host's name in the bucket [default: its host name]
    #[arg(long, value_name = "NAME", requires = "sync_url")]
    pub sync_host: Option<String>,
    /// If no AWS keys are set, get them from the machine's instance role
    #[arg(long, requires = "sync_url")]
    pub sync_instance_role: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Stopping and reporting")]
pub struct EndingFlags {
    /// Stop after this many seconds
    #[arg(short = 'V', long, value_name = "SECONDS", value_parser = values::seconds)]
    pub max_time: Option<Duration>,
    /// Stop after this many runs of the target
    #[arg(short = 'E', long, value_name = "RUNS", value_parser = values::number::<u64>)]
    pub max_runs: Option<u64>,
    /// Exit with status 2 if the campaign has saved a crash
    #[arg(long)]
    pub fail_on_crash: bool,
    /// Shell command to run after each new crash is saved; $1 is the crash's path
    #[arg(short = 'I', long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub on_crash: Option<OsString>,
    /// Title on the screen and in fuzzer_stats [default: the target]
    #[arg(short = 'T', long, value_name = "TEXT")]
    pub banner: Option<OsString>,
    /// Print the status as JSON lines
    #[arg(long)]
    pub json: bool,
}

/// AFL++'s modes that rfuzz lacks, known only so that they can be refused by name.
#[derive(Args)]
pub struct RefusedFlags {
    #[arg(short = 'X', hide = true)]
    nyx: bool,
    #[arg(short = 'Y', hide = true)]
    nyx_parallel: bool,
    #[arg(short = 'W', hide = true)]
    wine: bool,
    #[arg(short = 'A', hide = true)]
    coresight: bool,
    #[arg(short = 'K', hide = true)]
    gui: Option<OsString>,
    #[arg(short = 'R', hide = true)]
    radamsa: bool,
}

impl RefusedFlags {
    /// The first one given, with what to do instead.
    pub fn first(&self) -> Option<(&'static str, &'static str)> {
        let beside =
            "use afl-fuzz for this mode, with -S NAME; it can share an output directory with rfuzz";
        let modes = [
            (self.nyx, "-X (Nyx mode)", beside),
            (self.nyx_parallel, "-Y (parallel Nyx mode)", beside),
            (self.wine, "-W (Wine mode)", beside),
            (
                self.coresight,
                "-A (CoreSight mode)",
                "use -Q or -O, which also work without the source",
            ),
            (self.gui.is_some(), "-K (GUI mode)", beside),
            (
                self.radamsa,
                "-R (Radamsa)",
                "load Radamsa as a custom mutator, with AFL_CUSTOM_MUTATOR_LIBRARY",
            ),
        ];
        modes
            .into_iter()
            .find_map(|(given, mode, cure)| given.then_some((mode, cure)))
    }
}
