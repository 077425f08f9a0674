//! The target's command, recorded so that a finding can be replayed as it was run.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::files;
use super::layout::{CMDLINE, SETUP, TARGET};
use super::records::{self, JsonPath};
use crate::log;
use crate::target::TargetSpec;

/// How the target was run. Of afl-fuzz's campaigns less may be known.
#[derive(Clone, Debug, Default)]
pub struct RecordedTarget {
    /// With the placeholder not yet replaced.
    pub argv: Vec<OsString>,
    /// What relative paths are relative to.
    pub working_dir: Option<PathBuf>,
    /// `-f`.
    pub input_file: Option<PathBuf>,
    /// `AFL_INPUT_PLACEHOLDER`.
    pub placeholder: Option<OsString>,
    /// `-e`.
    pub extension: Option<OsString>,
    /// `AFL_PRELOAD`.
    pub preload: Option<OsString>,
    /// `AFL_TARGET_ENV`.
    pub environment: Vec<(OsString, OsString)>,
    /// `-m`, in bytes.
    pub memory_limit: Option<u64>,
    /// `AFL_CRASH_EXITCODE`.
    pub crash_exit_code: Option<u8>,
    /// Those of [`Self::SANITIZER_VARIABLES`] that the user had set. None if that is not known.
    pub sanitizer_options: Option<Vec<(OsString, OsString)>>,
    /// `AFL_PERSISTENT`.
    pub force_persistent: bool,
    /// `AFL_DEFER_FORKSRV`.
    pub force_deferred: bool,
    /// Under `--confine`, the places of `--confine-allow`.
    pub confined_to: Option<Vec<PathBuf>>,
}

impl RecordedTarget {
    pub const SANITIZER_VARIABLES: [&str; 5] = [
        "ASAN_OPTIONS",
        "UBSAN_OPTIONS",
        "MSAN_OPTIONS",
        "TSAN_OPTIONS",
        "LSAN_OPTIONS",
    ];
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct TargetRecord {
    argv: Vec<JsonPath>,
    working_dir: Option<JsonPath>,
    input_file: Option<JsonPath>,
    placeholder: Option<JsonPath>,
    extension: Option<JsonPath>,
    preload: Option<JsonPath>,
    environment: Vec<(JsonPath, JsonPath)>,
    memory_limit: Option<u64>,
    crash_exit_code: Option<u8>,
    sanitizer_options: Option<Vec<(JsonPath, JsonPath)>>,
    force_persistent: bool,
    force_deferred: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    confined_to: Option<Vec<JsonPath>>,
}

impl TargetRecord {
    fn of(target: &TargetSpec) -> Self {
        let record =
            |(name, value): &(OsString, OsString)| (JsonPath::new(name), JsonPath::new(value));
        let options = target.environment.iter().filter(|(name, _)| {
            RecordedTarget::SANITIZER_VARIABLES
                .iter()
                .any(|it| name == it)
        });
        Self {
            argv: argv_of(target).iter().map(JsonPath::new).collect(),
            working_dir: std::env::current_dir().ok().map(JsonPath::new),
            input_file: target.input.file.as_ref().map(JsonPath::new),
            placeholder: target.input.placeholder.as_ref().map(JsonPath::new),
            extension: target.input.extension.as_ref().map(JsonPath::new),
            preload: target.preload.as_ref().map(JsonPath::new),
            environment: target.extra_environment.iter().map(record).collect(),
            memory_limit: target.memory_limit,
            crash_exit_code: target.crash_exit_code,
            sanitizer_options: Some(options.map(record).collect()),
            force_persistent: target.force_persistent,
            force_deferred: target.force_deferred,
            confined_to: (target.confinement.is_on()).then(|| {
                target
                    .confinement
                    .allowed
                    .iter()
                    .map(JsonPath::new)
                    .collect()
            }),
        }
    }

    fn restore(self) -> RecordedTarget {
        let restore = |variables: Vec<(JsonPath, JsonPath)>| {
            let variables = variables.into_iter();
            variables
                .map(|(name, value)| (name.restore(), value.restore()))
                .collect()
        };
        RecordedTarget {
            argv: self.argv.into_iter().map(JsonPath::restore).collect(),
            working_dir: self.working_dir.map(JsonPath::restore),
            input_file: self.input_file.map(JsonPath::restore),
            placeholder: self.placeholder.map(JsonPath::restore),
            extension: self.extension.map(JsonPath::restore),
            preload: self.preload.map(JsonPath::restore),
            environment: restore(self.environment),
            memory_limit: self.memory_limit,
            crash_exit_code: self.crash_exit_code,
            sanitizer_options: self.sanitizer_options.map(restore),
            force_persistent: self.force_persistent,
            force_deferred: self.force_deferred,
            confined_to: (self.confined_to)
                .map(|places| places.into_iter().map(JsonPath::restore).collect()),
        }
    }
}

pub fn save(directory: &Directory, target: &TargetSpec) -> Result<()> {
    let earlier: Option<TargetRecord> = records::load(&directory.join(TARGET));
    if target.confinement.choice.is_none() && earlier.is_some_and(|it| it.confined_to.is_some()) {
        log::warn("This campaign was confined, but it resumes without --confine.");
    }
    directory.replace(CMDLINE, &one_per_line(&argv_of(target)))?;
    // afl-fuzz passes over a peer whose `cmdline` is of the current second, until its next sync
    // ten minutes later. Instances that are started together would all be such peers.
    let earlier = SystemTime::now() - Duration::from_secs(2);
    let _ = File::open(directory.join(CMDLINE)).and_then(|file| file.set_modified(earlier));
    records::save(directory, TARGET, &TargetRecord::of(target))
}

/// `cmdline` is the truth: afl-fuzz may have resumed the directory since rfuzz wrote its record.
pub fn load(instance: &Path) -> Option<RecordedTarget> {
    let cmdline = files::input(&instance.join(CMDLINE)).ok()?;
    let recorded = records::load(&instance.join(TARGET)).map(TargetRecord::restore);
    let recorded = recorded.filter(|target| one_per_line(&target.argv) == cmdline);
    let target = recorded.unwrap_or_else(|| RecordedTarget::from_afl(instance, &cmdline));
    (!target.argv.first()?.is_empty()).then_some(target)
}

impl RecordedTarget {
    fn from_afl(instance: &Path, cmdline: &[u8]) -> Self {
        let argv = lines(cmdline).map(|word| OsStr::from_bytes(word).to_owned());
        let mut target = Self {
            argv: argv.collect(),
            ..Self::default()
        };
        let setup = files::input(&instance.join(SETUP)).unwrap_or_default();
        let mut setup: Vec<&[u8]> = lines(&setup).collect();
        let words = setup
            .pop()
            .and_then(shlex::bytes::split)
            .unwrap_or_default();
        let flags_end = words.len().saturating_sub(target.argv.len());
        target.take_flags(words.get(1..flags_end).unwrap_or_default(), instance);
        for (name, value) in setup.into_iter().filter_map(split_assignment) {
            target.take_variable(name.as_bytes(), value);
        }
        target
    }

    fn take_flags(&mut self, words: &[Vec<u8>], instance: &Path) {
        let mut words = words.iter();
        while let Some(word) = words.next() {
            let [b'-', flag @ (b'e' | b'f' | b'm' | b'o'), glued @ ..] = &word[..] else {
                continue;
            };
            let value = match glued {
                [] => words.next().cloned().unwrap_or_default(),
                _ => glued.to_vec(),
            };
            let value = OsString::from_vec(value);
            match flag {
                b'e' => self.extension = Some(value),
                b'f' => self.input_file = Some(value.into()),
                b'm' => self.memory_limit = value.to_str().and_then(memory_in_bytes),
                _ => self.working_dir = base_of(Path::new(&value), instance),
            }
        }
    }

    fn take_variable(&mut self, name: &[u8], value: OsString) {
        match name {
            b"AFL_PRELOAD" => self.preload = Some(value),
            b"AFL_PERSISTENT" => self.force_persistent = true,
            b"AFL_DEFER_FORKSRV" => self.force_deferred = true,
            b"AFL_INPUT_PLACEHOLDER" => self.placeholder = Some(value),
            b"AFL_CRASH_EXITCODE" => {
                let code = value.to_str().and_then(|code| code.parse::<i16>().ok());
                self.crash_exit_code = code.map(|code| code as u8);
            }
            b"AFL_TARGET_ENV" => {
                let pairs = shlex::bytes::split(value.as_bytes()).unwrap_or_default();
                let pairs = pairs.iter().filter_map(|pair| split_assignment(pair));
                self.environment = pairs.collect();
            }
            _ => {}
        }
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.strip_suffix(b"\n")
        .unwrap_or(text)
        .split(|&byte| byte == b'\n')
}

fn split_assignment(text: &[u8]) -> Option<(OsString, OsString)> {
    let (name, value) = text.split_at(text.iter().position(|&byte| byte == b'=')?);
    Some((
        OsStr::from_bytes(name).into(),
        OsStr::from_bytes(&value[1..]).into(),
    ))
}

fn memory_in_bytes(text: &str) -> Option<u64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let shift = match &text[number.len()..] {
        "k" => 10,
        "G" => 30,
        "T" => 40,
        _ => 20,
    };
    let bytes = number.parse::<u64>().ok()?.checked_mul(1 << shift);
    bytes.filter(|&bytes| bytes > 0)
}

/// The directory from which the relative path `output` leads to `instance` or to its parent.
fn base_of(output: &Path, instance: &Path) -> Option<PathBuf> {
    let steps = output
        .components()
        .filter(|step| *step != Component::CurDir);
    let output: PathBuf = steps.collect();
    let instance = instance
        .canonicalize()
        .ok()
        .filter(|_| output.is_relative())?;
    let mut candidates = instance.parent().into_iter().chain([&*instance]);
    let root = candidates.find(|root| root.ends_with(&output))?;
    root.ancestors()
        .nth(output.components().count())
        .map(Path::to_owned)
}

fn argv_of(target: &TargetSpec) -> Vec<OsString> {
    let program = target.program.clone().into_os_string();
    [&[program], &target.args[..]].concat()
}

fn one_per_line(words: &[OsString]) -> Vec<u8> {
    let lines = words.iter().map(|word| [word.as_bytes(), b"\n"].concat());
    lines.flatten().collect()
}
