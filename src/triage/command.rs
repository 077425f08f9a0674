//! The shell commands that are printed for replaying a crash. None hands the target the saved file.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::binary;
use super::class::FaultClass;
use super::settings::Settings;
use super::target::ReplayTarget;
use crate::shell::quote;
use crate::store::read::RecordedTarget;
use crate::target::{Environment, Mark};

/// Those of the options that rfuzz sets which decide whether and how a run ends.
const DECISIVE_OPTIONS: [&str; 5] = [
    "abort_on_error=",
    "halt_on_error=",
    "allocator_may_return_null=",
    "detect_leaks=",
    "detect_odr_violation=",
];
/// Stands for the copy's path until the words are quoted. No argument can hold it.
const COPY: &str = "\0";
/// Through these a target can open its stdin for writing.
const STDIN_PATHS: [&str; 3] = ["/dev/stdin", "/dev/fd/0", "/proc/self/fd/0"];

/// Runs the target itself on `input`, which shows a fault of this class if that is known.
pub fn direct(target: &ReplayTarget, input: &Path, class: Option<FaultClass>) -> String {
    let spec = &target.spec;
    let input = quote(match &target.working_dir {
        Some(_) => std::path::absolute(input).unwrap_or_else(|_| input.into()),
        None => input.into(),
    });
    let mut steps = Vec::from_iter(
        target
            .working_dir
            .iter()
            .map(|it| format!("cd {}", quote(it))),
    );
    let copy = format!("\"$scratch\"/{}", quote(target.input_name()));
    let names_stdin = |arg: &OsString| {
        STDIN_PATHS
            .iter()
            .any(|it| arg.to_string_lossy().contains(it))
    };
    let needs_copy = spec.has_placeholder() || spec.args.iter().any(names_stdin);
    if let Some(file) = target.fixed_file() {
        steps.push(format!("cp {input} {}", quote(file)));
    } else if needs_copy {
        // It stays, so that the target is the last command and a debugger can be put before it.
        steps.push("scratch=$(mktemp -d)".into());
        steps.push(format!("cp {input} {copy}"));
    }
    let limit = target.memory_limit();
    steps.extend(limit.map(|bytes| format!("ulimit -v {}", bytes >> 10)));

    let variables = variables(target, class).into_iter();
    let mut words: Vec<String> = variables
        .map(|(name, value)| format!("{}={}", quote(name), quote(value)))
        .collect();
    words.push(quote(&spec.program));
    let arguments = spec.args_naming(COPY.as_ref());
    words.extend(arguments.iter().map(|word| quote_around(word, &copy)));
    if target.reads_stdin() {
        words.push(format!("< {}", if needs_copy { &copy } else { &input }));
    }
    steps.push(words.join(" "));
    let command = steps.join(" && ");
    if limit.is_some() || target.working_dir.is_some() {
        format!("({command})")
    } else {
        command
    }
}

/// Has `rfuzz triage` with this flag run the target on `crash`.
pub fn through_rfuzz(
    target: &ReplayTarget,
    flag: &str,
    crash: &Path,
    settings: Settings,
) -> String {
    let arguments = triage_arguments(target, flag, crash, settings);
    let words = std::iter::once(own_name(target)).chain(arguments);
    words.map(quote).collect::<Vec<_>>().join(" ")
}

pub fn triage_arguments(
    target: &ReplayTarget,
    flag: &str,
    crash: &Path,
    settings: Settings,
) -> Vec<OsString> {
    let mut words = vec!["triage".into(), flag.into(), crash.into()];
    if settings.timeout != Settings::default().timeout {
        words.push(format!("--timeout={}", settings.timeout.as_millis()).into());
    }
    if let Some(file) = &target.given_file {
        words.extend(["-f".into(), file.into()]);
    }
    words.extend(target.given_confinement.flags());
    if !target.given.is_empty() {
        words.push("--".into());
        words.extend(target.given.iter().cloned());
    }
    words
}

/// `rfuzz` if the shell would find this very binary by that name, and else its path.
fn own_name(target: &ReplayTarget) -> OsString {
    let folders = std::env::split_paths(target.spec.variable("PATH").unwrap_or_default());
    let found = folders
        .map(|it| it.join("rfuzz"))
        .find_map(|it| it.canonicalize().ok());
    match std::env::current_exe() {
        Ok(own) if own.is_file() && found.as_ref() != Some(&own) => own.into(),
        _ => "rfuzz".into(),
    }
}

fn quote_around(word: &OsStr, copy: &str) -> String {
    if word.is_empty() {
        return quote(word);
    }
    let parts = word
        .as_bytes()
        .split(|byte| *byte == 0)
        .map(|part| match part {
            [] => String::new(),
            _ => quote(OsStr::from_bytes(part)),
        });
    parts.collect::<Vec<_>>().join(copy)
}

/// What the target needs beyond the user's own environment.
fn variables(target: &ReplayTarget, class: Option<FaultClass>) -> Vec<(OsString, OsString)> {
    let (spec, program) = (&target.spec, &target.program);
    let is_used = |name: &OsStr| match name.to_str().unwrap_or_default() {
        // What a script runs is known only by its fault.
        "ASAN_OPTIONS" if target.is_script() => matches!(
            class,
            Some(FaultClass::Memory | FaultClass::Leak | FaultClass::OutOfMemory)
        ),
        "ASAN_OPTIONS" => program.has(Mark::AddressSanitizer),
        "MSAN_OPTIONS" => program.has(Mark::MemorySanitizer),
        "TSAN_OPTIONS" => program.has(Mark::ThreadSanitizer),
        "LSAN_OPTIONS" => program.has(Mark::LeakSanitizer) && !program.has(Mark::AddressSanitizer),
        "UBSAN_OPTIONS" => match class {
            Some(class) => class == FaultClass::Undefined,
            None => binary::contains_any(&program.path, &["__ubsan_handle_"]),
        },
        _ => false,
    };
    let mut variables = spec.extra_environment.clone();
    for (name, all) in Environment::new(spec, program).into_pairs() {
        let own = name.to_str().and_then(|name| spec.variable(name));
        let is_chosen = own.is_some()
            && RecordedTarget::SANITIZER_VARIABLES
                .iter()
                .any(|it| name == *it);
        if !is_used(&name) && !is_chosen {
            continue;
        }
        let (all, own) = (
            all.to_string_lossy(),
            own.unwrap_or_default().to_string_lossy(),
        );
        let is_kept = |option: &&str| {
            own.split(':').any(|chosen| chosen == *option)
                || DECISIVE_OPTIONS.iter().any(|it| option.starts_with(it))
        };
        let mut options: Vec<&str> = all.split(':').filter(is_kept).collect();
        if class == Some(FaultClass::Leak) {
            options.retain(|option| !option.starts_with("detect_leaks="));
            options.push("detect_leaks=1");
        }
        variables.retain(|(other, _)| *other != name);
        variables.push((name, options.join(":").into()));
    }
    variables.extend(
        spec.preload
            .iter()
            .map(|it| ("LD_PRELOAD".into(), it.clone())),
    );
    variables
}
