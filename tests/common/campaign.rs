//! A campaign in a scratch directory, and readers for what it leaves there.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use serde_json::Value;
use tempfile::TempDir;

use super::{Afl, Finished, Process, command, rfuzz, run};

/// A directory in RAM, removed when its last clone is dropped.
#[derive(Clone)]
pub struct Scratch(Arc<TempDir>);

impl Scratch {
    pub fn new() -> Self {
        let folder = TempDir::with_prefix_in("scratch-", "/dev/shm").or_else(|_| TempDir::new());
        Self(Arc::new(folder.unwrap()))
    }

    /// For what must be executed: `/dev/shm` may be mounted `noexec`.
    pub fn on_disk() -> Self {
        Self(Arc::new(TempDir::with_prefix("scratch-").unwrap()))
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// Writes a file, and any folders above it.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Has another process write an executable, as a file that this one has had open may be busy.
    pub fn install(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (draft, path) = (self.write("draft", content), self.path(name));
        run(command("install").arg(draft).arg(&path)).expect_success();
        path
    }
}

/// `rfuzz -i in -o out FLAGS -- TARGET ARGS`, run in a scratch directory that clones share.
#[derive(Clone)]
pub struct Campaign {
    pub scratch: Scratch,
    target: PathBuf,
    args: Vec<OsString>,
    input: OsString,
    flags: Vec<OsString>,
    environment: Vec<(OsString, OsString)>,
    peer: Option<Afl>,
}

impl Campaign {
    /// A campaign with one harmless seed.
    pub fn new(target: impl AsRef<Path>) -> Self {
        Self::unseeded(target).seed("seed", "seed")
    }

    pub fn unseeded(target: impl AsRef<Path>) -> Self {
        let scratch = Scratch::new();
        fs::create_dir(scratch.path("in")).unwrap();
        Self {
            input: scratch.path("in").into(),
            scratch,
            target: target.as_ref().to_owned(),
            args: Vec::new(),
            flags: Vec::new(),
            environment: Vec::new(),
            peer: None,
        }
    }

    pub fn seed(self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Self {
        self.scratch.write(self.seeds().join(name), content);
        self
    }

    /// Replaces the value of `-i`: `-` resumes.
    pub fn input(mut self, input: impl AsRef<OsStr>) -> Self {
        self.input = input.as_ref().to_owned();
        self
    }

    /// Adds flags of the fuzzer's.
    pub fn flags(mut self, flags: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.flags
            .extend(flags.into_iter().map(|it| it.as_ref().to_owned()));
        self
    }

    /// Adds arguments of the target's, such as `@@`.
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.args
            .extend(args.into_iter().map(|it| it.as_ref().to_owned()));
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.environment.push((name.into(), value.as_ref().into()));
        self
    }

    pub fn until_crash(self) -> Self {
        self.env("AFL_BENCH_UNTIL_CRASH", "1")
    }

    /// Runs the real afl-fuzz in place of rfuzz.
    pub fn under(mut self, peer: Afl) -> Self {
        self.peer = Some(peer);
        self
    }

    pub fn command(&self) -> Command {
        let mut command = self
            .peer
            .map_or_else(rfuzz, |peer| peer.command("afl-fuzz"));
        command.arg("-i").arg(&self.input).arg("-o").arg(self.out());
        self.with_target(command.args(&self.flags));
        command
    }

    /// The same, started through another program.
    pub fn command_through(&self, wrapper: &[&str]) -> Command {
        let (inner, mut outer) = (self.command(), command(wrapper[0]));
        outer.args(&wrapper[1..]).current_dir(self.scratch.root());
        outer.arg(inner.get_program()).args(inner.get_args());
        outer.envs((inner.get_envs()).filter_map(|(name, value)| Some((name, value?))));
        outer
    }

    /// Ends a command line with the target's, and gives it the campaign's folder and variables.
    pub fn with_target<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.current_dir(self.scratch.root());
        command.envs(self.environment.iter().cloned());
        command.arg("--").arg(&self.target).args(&self.args)
    }

    #[track_caller]
    pub fn run(&self) -> Finished {
        run(&mut self.command())
    }

    #[track_caller]
    pub fn spawn(&self) -> Process {
        Process::spawn(&mut self.command())
    }

    /// Runs the target alone on a file: in place of `@@`, or else both as its stdin and as its
    /// argument, which suits programs and harnesses alike.
    #[track_caller]
    pub fn replay(&self, input: impl AsRef<Path>) -> Finished {
        let input = input.as_ref();
        let mut replay = command(&self.target);
        replay.current_dir(self.scratch.root());
        replay.env(
            "ASAN_OPTIONS",
            "abort_on_error=1:detect_leaks=0:symbolize=0",
        );
        for arg in &self.args {
            replay.arg(if arg == "@@" { input.as_os_str() } else { arg });
        }
        if self.args.is_empty() {
            replay.arg(input);
        }
        run(replay.stdin(File::open(input).unwrap()))
    }

    /// Asserts that crashes were saved, and that each crashes the target again.
    #[track_caller]
    pub fn expect_crashes_replay(&self) {
        let crashes = self.instance().crashes();
        assert!(!crashes.is_empty(), "no crash was saved");
        for crash in crashes {
            let replayed = self.replay(crash);
            assert!(replayed.crashed(), "a saved crash is none\n{replayed}");
        }
    }

    pub fn seeds(&self) -> PathBuf {
        self.scratch.path("in")
    }

    pub fn out(&self) -> PathBuf {
        self.scratch.path("out")
    }

    /// `out/default`.
    pub fn instance(&self) -> Instance {
        self.instance_named("default")
    }

    pub fn instance_named(&self, name: &str) -> Instance {
        Instance(self.out().join(name))
    }
}

/// An instance directory, which need not exist yet.
#[derive(Clone, Debug)]
pub struct Instance(pub PathBuf);

impl Instance {
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    pub fn queue(&self) -> Vec<PathBuf> {
        self.inputs("queue")
    }

    pub fn crashes(&self) -> Vec<PathBuf> {
        self.inputs("crashes")
    }

    pub fn hangs(&self) -> Vec<PathBuf> {
        self.inputs("hangs")
    }

    /// The saved inputs of one folder, by name.
    pub fn inputs(&self, folder: &str) -> Vec<PathBuf> {
        let mut files = files_in(self.path(folder));
        files.retain(|file| !file.ends_with("README.txt"));
        files
    }

    /// What the saved inputs of one folder hold, by name.
    pub fn contents(&self, folder: &str) -> Vec<Vec<u8>> {
        let files = self.inputs(folder);
        files.iter().filter_map(|it| fs::read(it).ok()).collect()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.try_status().expect("there is no rfuzz_status.json")
    }

    pub fn try_status(&self) -> Option<Value> {
        let bytes = fs::read(self.path("rfuzz_status.json")).ok()?;
        Some(serde_json::from_slice(&bytes).unwrap())
    }

    /// The stages that have run, in the order of the status file, each with its runs.
    #[track_caller]
    pub fn stages(&self) -> Vec<(String, u64)> {
        let row = |it: &Value| {
            (
                it["name"].as_str().unwrap().into(),
                it["runs"].as_u64().unwrap(),
            )
        };
        let status = self.status();
        let rows = status["stages"].as_array().unwrap().iter().map(row);
        rows.filter(|&(_, runs)| runs > 0).collect()
    }

    #[track_caller]
    pub fn stage_runs(&self, stage: &str) -> u64 {
        let found = self.stages().into_iter().find(|(name, _)| name == stage);
        found.map_or(0, |(_, runs)| runs)
    }

    #[track_caller]
    pub fn stats(&self) -> Stats {
        self.try_stats().expect("there is no fuzzer_stats")
    }

    pub fn try_stats(&self) -> Option<Stats> {
        let bytes = fs::read(self.path("fuzzer_stats")).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        let pairs = text.lines().filter_map(|line| line.split_once(':'));
        let owned = pairs.map(|(key, value)| (key.trim().into(), value.trim().into()));
        Some(Stats(owned.collect()))
    }
}

#[derive(Debug)]
pub struct Stats(pub BTreeMap<String, String>);

impl Stats {
    #[track_caller]
    pub fn text(&self, key: &str) -> &str {
        assert!(self.0.contains_key(key), "no {key} in {self:#?}");
        &self.0[key]
    }

    #[track_caller]
    pub fn count(&self, key: &str) -> u64 {
        self.text(key).parse().unwrap()
    }

    /// A decimal or a percentage.
    #[track_caller]
    pub fn number(&self, key: &str) -> f64 {
        self.text(key).trim_end_matches('%').parse().unwrap()
    }
}

/// A folder's regular files but the hidden ones, sorted; none if it is missing.
pub fn files_in(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let shown = entries.filter(|entry| !entry.file_name().as_bytes().starts_with(b"."));
    let mut files: Vec<_> = shown.map(|entry| entry.path()).collect();
    files.retain(|path| path.is_file());
    files.sort();
    files
}

pub fn name_of(path: impl AsRef<Path>) -> String {
    let name = path.as_ref().file_name().unwrap();
    name.to_string_lossy().into_owned()
}
