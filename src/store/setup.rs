//! The files that say how a campaign was started, for people, for wrappers and for replays.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::layout::{CMDLINE, SETUP, TARGET};
use super::read;
use super::records::{self, Word};
use crate::config::{Config, Output};
use crate::target::TargetSpec;

/// How the target was run. afl-fuzz records only `argv`.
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
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct TargetRecord {
    argv: Vec<Word>,
    working_dir: Option<Word>,
    input_file: Option<Word>,
    placeholder: Option<Word>,
    extension: Option<Word>,
    preload: Option<Word>,
    environment: Vec<(Word, Word)>,
    memory_limit: Option<u64>,
}

impl TargetRecord {
    fn of(target: &TargetSpec) -> Self {
        let variables = target.extra_environment.iter();
        Self {
            argv: argv_of(target).iter().map(Word::new).collect(),
            working_dir: std::env::current_dir().ok().map(Word::new),
            input_file: target.input.file.as_ref().map(Word::new),
            placeholder: target.input.placeholder.as_ref().map(Word::new),
            extension: target.input.extension.as_ref().map(Word::new),
            preload: target.preload.as_ref().map(Word::new),
            environment: variables
                .map(|(name, value)| (Word::new(name), Word::new(value)))
                .collect(),
            memory_limit: target.memory_limit,
        }
    }

    fn restore(self) -> RecordedTarget {
        let variables = self.environment.into_iter();
        RecordedTarget {
            argv: self.argv.into_iter().map(Word::restore).collect(),
            working_dir: self.working_dir.map(Word::restore),
            input_file: self.input_file.map(Word::restore),
            placeholder: self.placeholder.map(Word::restore),
            extension: self.extension.map(Word::restore),
            preload: self.preload.map(Word::restore),
            environment: variables
                .map(|(name, value)| (name.restore(), value.restore()))
                .collect(),
            memory_limit: self.memory_limit,
        }
    }
}

pub fn write(directory: &Directory, config: &Config) -> Result<()> {
    directory.replace(SETUP, &setup_text(&config.output))?;
    directory.replace(CMDLINE, &one_per_line(&argv_of(&config.target)))?;
    records::save(directory, TARGET, &TargetRecord::of(&config.target))
}

/// `cmdline` is the truth: afl-fuzz may have resumed the directory since rfuzz wrote its record.
pub fn read_target(instance: &Path) -> Option<RecordedTarget> {
    let cmdline = read::input(&instance.join(CMDLINE)).ok()?;
    let recorded = records::load(&instance.join(TARGET)).map(TargetRecord::restore);
    let recorded = recorded.filter(|target| one_per_line(&target.argv) == cmdline);
    let target = recorded.unwrap_or_else(|| {
        let lines = cmdline.strip_suffix(b"\n").unwrap_or(&cmdline);
        let words = lines.split(|&byte| byte == b'\n').map(OsStr::from_bytes);
        RecordedTarget {
            argv: words.map(OsStr::to_owned).collect(),
            ..RecordedTarget::default()
        }
    });
    (!target.argv.first()?.is_empty()).then_some(target)
}

pub fn crash_readme(config: &Config) -> Vec<u8> {
    let limit = config.target.memory_limit;
    let limit = limit.map_or("none".to_owned(), |bytes| format!("{} MB", bytes >> 20));
    let advice = format!(
        "\n\nMemory limit: {limit}\n\n\
         Each id file here is an input that crashed the target. Many may show the same bug.\n\
         To group them into bugs, each with its stack and a replay command, run:\n\n\
         rfuzz triage "
    );
    [
        b"These crashes were found by:\n\n",
        &quoted_line(&config.output.command_line)[..],
        advice.as_bytes(),
        &quoted(config.output.root.as_os_str()),
        b"\n",
    ]
    .concat()
}

fn argv_of(target: &TargetSpec) -> Vec<OsString> {
    let program = target.program.clone().into_os_string();
    [&[program], &target.args[..]].concat()
}

fn one_per_line(words: &[OsString]) -> Vec<u8> {
    let lines = words.iter().map(|word| [word.as_bytes(), b"\n"].concat());
    lines.flatten().collect()
}

fn setup_text(output: &Output) -> Vec<u8> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+.,/:=@%".contains(byte);
    let mut text = b"# environment variables:\n".to_vec();
    for (name, value) in &output.variables {
        text.extend(format!("{name}=").bytes());
        if value.as_bytes().iter().all(is_plain) {
            text.extend(value.as_bytes());
        } else {
            text.extend(quoted(value));
        }
        text.push(b'\n');
    }
    text.extend(b"# command line:\n");
    text.extend(quoted_line(&output.command_line));
    text.push(b'\n');
    text
}

fn quoted_line(words: &[OsString]) -> Vec<u8> {
    let words: Vec<Vec<u8>> = words.iter().map(|word| quoted(word)).collect();
    words.join(&b' ')
}

/// One shell word on one line, safe to print: control characters go outside the quotes as `$'\xNN'`.
fn quoted(word: &OsStr) -> Vec<u8> {
    let mut text = vec![b'\''];
    for &byte in word.as_bytes() {
        match byte {
            b'\'' => text.extend(br"'\''"),
            _ if byte.is_ascii_control() => text.extend(format!(r"'$'\x{byte:02x}''").bytes()),
            _ => text.push(byte),
        }
    }
    text.push(b'\'');
    text
}
