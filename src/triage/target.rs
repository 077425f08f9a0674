//! How to run the target on one saved input, outside any fuzzer.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::binary;
use crate::problem::Problem;
use crate::shell::quote;
use crate::store::read::{Instance, RecordedTarget};
use crate::target::{Program, TargetSpec};

/// Text in the `main` of AFL++'s driver and of libFuzzer, which replay only files that are named.
const DRIVERS: [&str; 2] = ["This binary is built for", "ERROR: libFuzzer: "];

#[derive(Clone)]
pub struct ReplayTarget {
    /// Its `input.file` is set only if the target can be given its input in no other way.
    pub(super) spec: TargetSpec,
    /// The arguments under a forkserver, where a harness needs no file named.
    pub(super) fuzzing_args: Vec<OsString>,
    pub(super) program: Program,
    /// Where the campaign ran, if not here.
    pub(super) working_dir: Option<PathBuf>,
    /// The command after `--`, if one was given.
    given: Vec<OsString>,
}

impl ReplayTarget {
    /// The target of `instance`, or the `given` command in its place.
    pub fn of(
        instance: Option<&Instance>,
        given: &[OsString],
        template: &TargetSpec,
    ) -> Result<Self> {
        let mut recorded = instance.and_then(Instance::command).unwrap_or_default();
        if !given.is_empty() {
            // A sanitizer build tolerates neither a memory limit nor another allocator.
            (recorded.memory_limit, recorded.preload) = (None, None);
            recorded.argv = given.to_vec();
            let there = recorded.working_dir.take().unwrap_or_default();
            recorded.input_file = recorded.input_file.map(|file| there.join(file));
        }
        let working_dir = recorded
            .working_dir
            .take()
            .filter(|there| is_elsewhere(there));
        let target = Self::new(merge(recorded, template.clone())?, working_dir)?;
        Ok(Self {
            given: given.to_vec(),
            ..target
        })
    }

    pub(super) fn new(mut spec: TargetSpec, working_dir: Option<PathBuf>) -> Result<Self> {
        let base = working_dir.clone().unwrap_or_default();
        let mut unchecked = TargetSpec {
            skip_binary_check: true,
            ..spec.clone()
        };
        if spec.program.as_os_str().as_bytes().contains(&b'/') {
            unchecked.program = base.join(&spec.program);
        }
        let program = Program::inspect(&unchecked)?;
        if let Some(file) = spec.input.file.take() {
            avoid_fixed_file(&mut spec, &base, &file);
        }
        let fuzzing_args = spec.args.clone();
        if spec.input.file.is_none()
            && !spec.has_placeholder()
            && binary::contains_any(&program.path, &DRIVERS)
        {
            spec.args.retain(|arg| !is_loop_argument(arg));
            spec.args.push(placeholder(&spec).into());
        }
        Ok(Self {
            spec,
            fuzzing_args,
            program,
            working_dir,
            given: Vec::new(),
        })
    }

    /// The path that the target reads without being told, if there is one.
    pub fn fixed_file(&self) -> Option<&Path> {
        self.spec.input.file.as_deref()
    }

    /// How to start it under a forkserver, and the directory to do that in.
    pub fn for_executor(&self) -> (TargetSpec, Option<&Path>) {
        let mut spec = self.spec.clone();
        spec.args.clone_from(&self.fuzzing_args);
        (spec, self.working_dir.as_deref())
    }

    /// A shell command that runs the target on `input`.
    pub fn replay_command(&self, input: &Path) -> String {
        let spec = &self.spec;
        let input = match &self.working_dir {
            Some(_) => std::path::absolute(input).unwrap_or_else(|_| input.into()),
            None => input.into(),
        };
        let mut steps = Vec::new();
        steps.extend(
            self.working_dir
                .iter()
                .map(|there| format!("cd {}", quote(there))),
        );
        steps.extend(
            self.fixed_file()
                .map(|file| format!("cp {} {}", quote(&input), quote(file))),
        );
        let limit = self
            .memory_limit()
            .map(|bytes| format!("ulimit -v {}", bytes >> 10));
        let needs_subshell = limit.is_some() || self.working_dir.is_some();
        steps.extend(limit);

        let preload = spec
            .preload
            .iter()
            .map(|libraries| ("LD_PRELOAD".into(), libraries.clone()));
        let variables = spec.extra_environment.iter().cloned().chain(preload);
        let mut words: Vec<String> = variables
            .map(|(name, value)| format!("{}={}", quote(name), quote(value)))
            .collect();
        words.push(quote(&spec.program));
        words.extend(spec.args_naming(&input).iter().map(quote));
        if self.fixed_file().is_none() && !spec.has_placeholder() {
            words.extend(["<".into(), quote(&input)]);
        }
        steps.push(words.join(" "));
        let command = steps.join(" && ");
        if needs_subshell {
            format!("({command})")
        } else {
            command
        }
    }

    /// A shell command that runs `crash` after the inputs recorded before it.
    pub(super) fn history_command(&self, crash: &Path) -> String {
        let words: Vec<String> = self.history_arguments(crash).iter().map(quote).collect();
        format!("rfuzz {}", words.join(" "))
    }

    pub(super) fn history_arguments(&self, crash: &Path) -> Vec<OsString> {
        let mut words = vec!["triage".into(), "--replay".into(), crash.into()];
        if !self.given.is_empty() {
            words.push("--".into());
            words.extend(self.given.iter().cloned());
        }
        words
    }

    pub(super) fn memory_limit(&self) -> Option<u64> {
        self.spec
            .memory_limit
            .filter(|_| !self.program.has_shadow_memory())
    }
}

/// What the user sets now wins over what the campaign recorded.
fn merge(recorded: RecordedTarget, mut spec: TargetSpec) -> Result<TargetSpec> {
    let Some((program, args)) = recorded.argv.split_first() else {
        return Err(
            Problem::new("the target's command is not recorded with these crashes")
                .cure("name it after --, as in: rfuzz triage OUT -- ./target @@")
                .into(),
        );
    };
    (spec.program, spec.args) = (program.into(), args.to_vec());
    spec.extra_environment.splice(..0, recorded.environment);
    spec.preload = spec.preload.or(recorded.preload);
    spec.memory_limit = spec.memory_limit.or(recorded.memory_limit);
    spec.crash_exit_code = spec.crash_exit_code.or(recorded.crash_exit_code);
    spec.input.file = spec.input.file.or(recorded.input_file);
    spec.input.extension = spec.input.extension.or(recorded.extension);
    spec.input.placeholder = spec.input.placeholder.or(recorded.placeholder);
    Ok(spec)
}

/// A directory that is gone, as when a campaign was copied from another machine, does not count.
fn is_elsewhere(directory: &Path) -> bool {
    directory.canonicalize().is_ok_and(|there| {
        Path::new(".")
            .canonicalize()
            .is_ok_and(|here| here != there)
    })
}

/// A running campaign owns its `-f` file, so arguments that name it get a private copy instead.
fn avoid_fixed_file(spec: &mut TargetSpec, base: &Path, file: &Path) {
    let whole = |path: &Path| std::path::absolute(base.join(path)).unwrap_or_default();
    let placeholder = placeholder(spec).to_owned();
    for arg in &mut spec.args {
        let bytes = arg.as_bytes();
        let start = bytes
            .iter()
            .position(|byte| *byte == b'=')
            .map_or(0, |equals| equals + 1);
        if whole(OsStr::from_bytes(&bytes[start..]).as_ref()) == whole(file) {
            *arg = OsString::from_vec([&bytes[..start], placeholder.as_bytes()].concat());
        }
    }
    if spec.has_placeholder() {
        spec.input.extension = file.extension().map(Into::into);
    } else {
        spec.input.file = Some(whole(file));
    }
}

fn placeholder(spec: &TargetSpec) -> &OsStr {
    let custom = spec.input.placeholder.as_deref();
    custom
        .filter(|text| !text.is_empty())
        .unwrap_or("@@".as_ref())
}

/// `1000`, `-1000` or `-`: what AFL++'s driver takes in place of a file.
fn is_loop_argument(arg: &OsStr) -> bool {
    let bytes = arg.as_bytes();
    bytes
        .strip_prefix(b"-")
        .unwrap_or(bytes)
        .iter()
        .all(u8::is_ascii_digit)
}
