//! How to run the target on one saved input, outside any fuzzer.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::binary;
use crate::problem::Problem;
use crate::store::read::{Instance, RecordedTarget};
use crate::target::{Confinement, Mark, Program, TargetSpec};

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
    pub(super) given: Vec<OsString>,
    /// The `-f` of this triage, if one was given.
    pub(super) given_file: Option<PathBuf>,
    /// What this triage itself was told of confinement.
    pub(super) given_confinement: Confinement,
    /// Of the `-f` file that a private copy stands in for.
    file_name: Option<OsString>,
    /// The campaign's sanitizer options were recorded, and this is its target.
    knows_options: bool,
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
        let knows_options = recorded.sanitizer_options.is_some() && given.is_empty();
        let target = Self::new(merge(recorded, template.clone())?, working_dir)?;
        Ok(Self {
            given: given.to_vec(),
            given_file: template.input.file.clone(),
            given_confinement: template.confinement.clone(),
            knows_options,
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
        let file_name = spec
            .input
            .file
            .as_deref()
            .and_then(Path::file_name)
            .map(Into::into);
        if let Some(file) = spec.input.file.take() {
            avoid_fixed_file(&mut spec, &base, &file);
        }
        let fuzzing_args = spec.args.clone();
        if spec.input.file.is_none() && !spec.has_placeholder() && is_driver(&program.path) {
            name_input(&mut spec);
        }
        Ok(Self {
            spec,
            fuzzing_args,
            program,
            working_dir,
            given: Vec::new(),
            given_file: None,
            given_confinement: Confinement::default(),
            file_name,
            knows_options: false,
        })
    }

    /// The path that the target reads without being told, if there is one.
    pub fn fixed_file(&self) -> Option<&Path> {
        self.spec.input.file.as_deref()
    }

    /// How many replays can run at once: they would overwrite each other's input in a fixed file.
    pub fn limit_jobs(&self, jobs: usize) -> usize {
        self.fixed_file().map_or(jobs, |_| 1)
    }

    /// How to start it under a forkserver, and the directory to do that in.
    pub fn for_executor(&self) -> (TargetSpec, Option<&Path>) {
        let mut spec = self.spec.clone();
        spec.args.clone_from(&self.fuzzing_args);
        spec.skip_binary_check |= self.is_script();
        (spec, self.working_dir.as_deref())
    }

    /// For a harness behind a wrapper, which is known only once the wrapper has run it.
    pub(super) fn naming_input(&self) -> Self {
        let mut target = self.clone();
        name_input(&mut target.spec);
        target
    }

    pub(super) fn reads_stdin(&self) -> bool {
        self.fixed_file().is_none() && !self.spec.has_placeholder()
    }

    /// The name that the input's private copy must have.
    pub(super) fn input_name(&self) -> OsString {
        self.file_name.clone().unwrap_or_else(|| {
            let mut name = OsString::from(".cur_input");
            if let Some(extension) = &self.spec.input.extension {
                name.extend([".".as_ref(), extension.as_os_str()]);
            }
            name
        })
    }

    /// The last value that the user gave one of the sanitizers' options.
    pub(super) fn sanitizer_option(&self, name: &str) -> Option<&str> {
        let variables = RecordedTarget::SANITIZER_VARIABLES.iter();
        let values = variables.filter_map(|it| self.spec.variable(it)?.to_str());
        values
            .flat_map(|value| value.split([':', ',', ' ']))
            .filter_map(|option| option.strip_prefix(name)?.strip_prefix('='))
            .next_back()
    }

    /// In bytes.
    pub(super) fn rss_limit(&self) -> Option<u64> {
        let megabytes: u64 = self.sanitizer_option("hard_rss_limit_mb")?.parse().ok()?;
        let bytes = megabytes.checked_mul(1 << 20);
        bytes.filter(|bytes| *bytes > 0 && (self.program.has_shadow_memory() || self.is_script()))
    }

    pub(super) fn is_script(&self) -> bool {
        self.program.architecture().is_none()
    }

    /// Whether a leak can be why an input was saved with this signal. Many inputs leak, so a
    /// campaign that did not look for leaks must not have its crashes explained by one.
    pub(super) fn may_have_leaked(&self, signal: i32) -> bool {
        let has = |mark| self.program.has(mark);
        let by_default = has(Mark::LeakSanitizer) && !has(Mark::AddressSanitizer);
        match self.sanitizer_option("detect_leaks") {
            Some(choice) => !["0", "no", "false"].contains(&choice),
            None if self.knows_options => by_default,
            None => {
                (by_default || has(Mark::AddressSanitizer)) && [0, libc::SIGABRT].contains(&signal)
            }
        }
    }

    pub(super) fn memory_limit(&self) -> Option<u64> {
        self.spec
            .memory_limit
            .filter(|_| !self.program.has_shadow_memory())
    }
}

/// Whether the program has a `main` that replays only files that are named.
pub fn is_driver(program: &Path) -> bool {
    binary::contains_any(program, &DRIVERS)
}

fn name_input(spec: &mut TargetSpec) {
    spec.args.retain(|arg| !is_loop_argument(arg));
    spec.args.push(placeholder(spec).into());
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
    for (name, mut options) in recorded.sanitizer_options.into_iter().flatten() {
        // Of two values for one option the later wins.
        let present = spec.environment.iter().rfind(|(other, _)| *other == name);
        if let Some((_, later)) = present.filter(|(_, later)| *later != options) {
            options.extend([":".as_ref(), later.as_os_str()]);
        }
        spec.environment.push((name, options));
    }
    spec.force_persistent |= recorded.force_persistent;
    spec.force_deferred |= recorded.force_deferred;
    if let Some(places) = recorded.confined_to {
        spec.confinement.choice.get_or_insert(true);
        // The campaign may come from another machine.
        let present = places.into_iter().filter(|place| place.exists());
        spec.confinement.allowed.extend(present);
    }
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
