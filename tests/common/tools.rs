//! Where the programs under test and their peers are, and a clean environment to run them in.

use std::env;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

pub const RFUZZ: &str = env!("CARGO_BIN_EXE_rfuzz");

pub fn rfuzz() -> Command {
    command(RFUZZ)
}

/// A command that sees none of the user's fuzzing settings or keys, and pins no core.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        let prefixes = ["AFL_", "RFUZZ_", "AWS_", "NO_COLOR"];
        if prefixes.iter().any(|it| text.starts_with(it)) || text.ends_with("SAN_OPTIONS") {
            command.env_remove(name);
        }
    }
    command.env("AFL_NO_AFFINITY", "1").stdin(Stdio::null());
    command
}

/// The two installed versions of AFL++.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Afl {
    /// Debian's 4.04c. Its tools cannot run targets built with the 4.40c runtime.
    V404,
    /// cargo-afl's 4.40c.
    V440,
}

impl Afl {
    /// The folder that holds `bin` and `lib/afl`.
    pub fn prefix(self) -> PathBuf {
        match self {
            Self::V404 => PathBuf::from("/usr"),
            Self::V440 => CARGO_AFL_PREFIX.clone(),
        }
    }

    pub fn path(self, tool: &str) -> PathBuf {
        let path = self.prefix().join("bin").join(tool);
        assert!(path.exists(), "{path:?} is missing: run `make tools`");
        path
    }

    /// Runs a tool with its own siblings first on `PATH`, whatever the machine's settings.
    pub fn command(self, tool: &str) -> Command {
        let inherited = env::var_os("PATH").unwrap_or_default();
        let folders = [self.prefix().join("bin")].into_iter();
        let path = env::join_paths(folders.chain(env::split_paths(&inherited))).unwrap();
        let mut command = command(self.path(tool));
        command.env("PATH", path).envs([
            ("AFL_NO_UI", "1"),
            ("AFL_SKIP_CPUFREQ", "1"),
            ("AFL_I_DONT_CARE_ABOUT_MISSING_CRASHES", "1"),
        ]);
        command
    }
}

/// A program of the Python environment that `make tools` fills: `python`, `py-afl-fuzz`.
pub fn python_tool(name: &str) -> PathBuf {
    let path = data_home().join("rfuzz-dev/venv/bin").join(name);
    assert!(path.exists(), "{path:?} is missing: run `make tools`");
    path
}

fn data_home() -> PathBuf {
    let chosen = env::var_os("XDG_DATA_HOME").map(PathBuf::from);
    chosen.unwrap_or_else(|| env::home_dir().unwrap().join(".local/share"))
}

/// cargo-afl keeps one AFL++ for each version of rustc, and looks only at the one in use.
static CARGO_AFL_PREFIX: LazyLock<PathBuf> = LazyLock::new(|| {
    let rustc = command("rustc").arg("--version").output().unwrap();
    let banner = String::from_utf8(rustc.stdout).unwrap();
    let in_use = format!("rustc-{}-", banner.split(' ').nth(1).unwrap());
    let per_rustc = data_home().join("afl.rs").read_dir().into_iter().flatten();
    per_rustc
        .map(Result::unwrap)
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(&in_use))
        .map(|entry| entry.path().join("afl.rs-0.18.2/afl"))
        .find(|prefix| prefix.exists())
        .expect("AFL++ 4.40c is missing: run `make tools`")
});
