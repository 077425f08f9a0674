//! How to start a target, as plain data.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub struct TargetSpec {
    /// The program as typed.
    pub program: PathBuf,
    /// Its arguments, with the placeholder not yet replaced.
    pub args: Vec<OsString>,
    /// The user's whole environment, which the target's own starts from.
    pub environment: Vec<(OsString, OsString)>,
    /// `AFL_TARGET_ENV`.
    pub extra_environment: Vec<(OsString, OsString)>,
    /// `AFL_PRELOAD`.
    pub preload: Option<OsString>,
    pub input: InputSpec,
    pub launcher: Launcher,
    /// `AFL_PATH`: where launchers live.
    pub afl_path: Option<PathBuf>,
    /// The instance directory, to which AFL's runtimes write their errors.
    pub instance_dir: Option<PathBuf>,
    /// `-m`, in bytes.
    pub memory_limit: Option<u64>,
    /// `AFL_MAP_SIZE`.
    pub map_size: Option<usize>,
    /// Counters that are added to the target's code lie beyond its own map.
    pub min_trace_len: usize,
    /// `AFL_FORKSRV_INIT_TMOUT`.
    pub handshake_timeout: Option<Duration>,
    /// `AFL_CRASH_EXITCODE`.
    pub crash_exit_code: Option<u8>,
    /// `AFL_KILL_SIGNAL`.
    pub kill_signal: Option<i32>,
    /// `AFL_FORK_SERVER_KILL_SIGNAL`.
    pub server_kill_signal: Option<i32>,
    /// `AFL_FORKSRV_UID`.
    pub user: Option<u32>,
    /// `AFL_FORKSRV_GID`.
    pub groups: Vec<u32>,
    /// `AFL_PERSISTENT_RECORD`: how many inputs before a crash to remember.
    pub history_len: usize,
    /// `-n`.
    pub uninstrumented: bool,
    /// `AFL_DUMB_FORKSRV`.
    pub dumb_forkserver: bool,
    /// `AFL_NO_FORKSRV`.
    pub no_forkserver: bool,
    /// `AFL_SKIP_BIN_CHECK`.
    pub skip_binary_check: bool,
    /// `AFL_PERSISTENT`.
    pub force_persistent: bool,
    /// `AFL_DEFER_FORKSRV`.
    pub force_deferred: bool,
    /// `AFL_DEBUG_CHILD`.
    pub show_output: bool,
    /// `AFL_ALLOW_CORES`.
    pub allow_cores: bool,
    /// `--no-accel`.
    pub no_accelerator: bool,
    /// `--save-hidden-faults`.
    pub saves_hidden_faults: bool,
    /// Start the target in its compare-logging role.
    pub log_compares: bool,
    pub confinement: Confinement,
}

impl TargetSpec {
    /// Another build of the target, started in the same way.
    pub fn with_program(&self, program: &Path) -> Self {
        Self {
            program: program.into(),
            ..self.clone()
        }
    }

    /// A variable as the user would have the target see it.
    pub fn variable(&self, name: &str) -> Option<&OsStr> {
        let mut all = self.environment.iter().chain(&self.extra_environment);
        let (_, value) = all.rfind(|(other, _)| other == name)?;
        Some(value)
    }

    /// Whether a variable is true in AFL++'s sense: any value but the empty one.
    pub fn is_set(&self, name: &str) -> bool {
        self.variable(name).is_some_and(|value| !value.is_empty())
    }

    pub fn has_placeholder(&self) -> bool {
        self.args
            .iter()
            .any(|arg| self.find_placeholder(arg).is_some())
    }

    /// The arguments, with the first placeholder in each replaced by `path`.
    pub fn args_naming(&self, path: &Path) -> Vec<OsString> {
        let substitute = |arg: &OsString| {
            let mut bytes = arg.clone().into_vec();
            if let Some(range) = self.find_placeholder(arg) {
                bytes.splice(range, path.as_os_str().as_bytes().iter().copied());
            }
            OsString::from_vec(bytes)
        };
        self.args.iter().map(substitute).collect()
    }

    fn find_placeholder(&self, arg: &OsStr) -> Option<Range<usize>> {
        let custom = self
            .input
            .placeholder
            .as_deref()
            .filter(|text| !text.is_empty());
        let placeholder = custom.unwrap_or("@@".as_ref()).as_bytes();
        memchr::memmem::find(arg.as_bytes(), placeholder)
            .map(|start| start..start + placeholder.len())
    }

    /// Whether the target is executed anew for each run, with no forkserver of its own.
    pub fn execs_each_run(&self) -> bool {
        self.no_forkserver || (self.uninstrumented && !self.dumb_forkserver)
    }
}

#[derive(Clone, Debug, Default)]
pub struct InputSpec {
    /// `-f`.
    pub file: Option<PathBuf>,
    /// `-e`.
    pub extension: Option<OsString>,
    /// `AFL_TMPDIR`.
    pub directory: Option<PathBuf>,
    /// `AFL_INPUT_PLACEHOLDER`, in place of `@@`.
    pub placeholder: Option<OsString>,
    /// A custom mutator delivers each input by itself.
    pub sent_by_plugin: bool,
    /// The target reads rfuzz's own stdin.
    pub inherit_stdin: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Confinement {
    /// `--confine` or `--no-confine`. With neither, a replay does as its campaign did.
    pub choice: Option<bool>,
    /// `--confine-allow`, absolute and with no links.
    pub allowed: Vec<PathBuf>,
}

impl Confinement {
    pub fn is_on(&self) -> bool {
        self.choice == Some(true)
    }

    /// Lets the target write in a folder of rfuzz's own.
    pub fn allow(&mut self, folder: &Path) {
        self.allowed.extend(folder.canonicalize());
    }

    /// The flags that ask another rfuzz for the same.
    pub fn flags(&self) -> Vec<OsString> {
        let places = self.allowed.iter();
        let places = places.flat_map(|it| ["--confine-allow".into(), it.into()]);
        match self.choice {
            None => Vec::new(),
            Some(false) => vec!["--no-confine".into()],
            Some(true) => places.chain(["--confine".into()]).collect(),
        }
    }
}

/// The AFL++ helper that runs a binary with no instrumentation of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Launcher {
    #[default]
    None,
    Qemu,
    Frida,
    Unicorn,
}

/// The value of `-m`, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryLimit(pub Option<u64>);

impl FromStr for MemoryLimit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SMALLEST: u64 = 5 << 20;
        let unit = text.trim_start_matches(|character: char| character.is_ascii_digit());
        let shift = match unit.to_ascii_uppercase().as_str() {
            "K" | "KB" => Some(10),
            "" | "M" | "MB" => Some(20),
            "G" | "GB" => Some(30),
            "T" | "TB" => Some(40),
            _ => None,
        };
        let count = text[..text.len() - unit.len()].parse::<u64>().ok();
        match count
            .zip(shift)
            .and_then(|(count, shift)| count.checked_mul(1 << shift))
        {
            None if text == "none" => Ok(Self(None)),
            Some(0) => Ok(Self(None)),
            bytes @ Some(SMALLEST..) => Ok(Self(bytes)),
            Some(_) => Err("no program starts in under 5 MB"),
            None => Err("expected megabytes, a size such as 2G, or none"),
        }
    }
}
