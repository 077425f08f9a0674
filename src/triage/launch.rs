//! The commands that triage starts, and the state in which their processes begin.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::{Gid, Uid, getpid, getppid, setgid, setgroups, setsid, setuid};

use super::target::ReplayTarget;
use crate::store::read::RecordedTarget;
use crate::target::{Environment, InputFile, Sandbox, TargetSpec};

/// A plain report on stderr, with module offsets for us to resolve.
const REPORT_OPTIONS: &str = "symbolize=0:log_path=stderr:color=never:print_summary=1:\
    stack_trace_format=DEFAULT:strip_path_prefix='':print_stacktrace=1:report_error_type=1";
/// What would make a target wait for a fuzzer, or send its stderr elsewhere.
const WITHHELD_PREFIXES: [&str; 3] = ["__AFL_", "AFL_DRIVER_", "RUST_BACKTRACE"];

/// What the sanitizers are asked to do in one run.
#[derive(Clone, Copy, Default)]
pub struct SanitizerChecks {
    /// The leak checker traces the process itself, so it cannot work under our tracer.
    pub leaks: bool,
    /// Unwind at every allocation without relying on frame pointers, which is slow.
    pub whole_heap_stacks: bool,
}

/// The target on `input`.
pub fn target(
    target: &ReplayTarget,
    input: &InputFile,
    sandbox: Option<&Sandbox>,
    checks: SanitizerChecks,
) -> io::Result<Command> {
    let spec = &target.spec;
    let mut command = Command::new(std::path::absolute(&target.program.path)?);
    let variables = Environment::new(spec, &target.program).into_pairs();
    command.arg0(&spec.program).args(input.arguments(spec));
    command
        .env_clear()
        .envs(for_reports(variables, checks))
        .stdout(Stdio::null());
    // Without them python-afl lets an exception print its traceback.
    command
        .env_remove("PYTHON_AFL_SIGNAL")
        .env_remove("PYTHON_AFL_PERSISTENT");
    match input.stdin() {
        Some(stdin) => command.stdin(stdin.try_clone_to_owned()?),
        None => command.stdin(Stdio::null()),
    };
    if let Some(there) = &target.working_dir {
        command.current_dir(there);
    }
    if let Some(sandbox) = sandbox {
        sandbox.confine(&mut command)?;
    }
    let groups = spec.groups.iter().copied().map(Gid::from_raw).collect();
    set_apart(
        &mut command,
        Limits {
            memory: target.memory_limit(),
            user: spec.user,
            groups,
        },
    );
    Ok(command)
}

/// This very binary, even if its file has since been replaced.
pub fn rfuzz(spec: &TargetSpec, arguments: &[OsString]) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("rfuzz").args(arguments);
    command.env_clear().envs(for_reports(
        spec.environment.clone(),
        SanitizerChecks::default(),
    ));
    command.stdin(Stdio::null()).stdout(Stdio::null());
    set_apart(&mut command, Limits::default());
    command
}

fn for_reports(
    variables: Vec<(OsString, OsString)>,
    checks: SanitizerChecks,
) -> BTreeMap<OsString, OsString> {
    let mut variables = BTreeMap::from_iter(variables);
    variables.retain(|name, _| {
        !WITHHELD_PREFIXES
            .iter()
            .any(|prefix| name.as_bytes().starts_with(prefix.as_bytes()))
    });
    let wanted = format!(
        ":{REPORT_OPTIONS}:malloc_context_size=30:detect_leaks={}:fast_unwind_on_malloc={}",
        u8::from(checks.leaks),
        u8::from(!checks.whole_heap_stacks)
    );
    for variable in RecordedTarget::SANITIZER_VARIABLES {
        variables.entry(variable.into()).or_default().push(&wanted);
    }
    variables
}

#[derive(Default)]
struct Limits {
    memory: Option<u64>,
    user: Option<u32>,
    groups: Vec<Gid>,
}

/// The process leads a session of its own, dumps no core, and dies with the thread that starts it.
fn set_apart(command: &mut Command, limits: Limits) {
    let parent = getpid();
    let prepare = move || {
        setsid()?;
        // A limit of 1, unlike 0, also stops a piped dump. A hard limit of 0 may forbid it.
        let _ = setrlimit(Resource::RLIMIT_CORE, 1, 1);
        if let Some(bytes) = limits.memory {
            let _ = setrlimit(Resource::RLIMIT_AS, bytes, bytes);
        }
        if let Some(primary) = limits.groups.first() {
            setgroups(&limits.groups)?;
            setgid(*primary)?;
        }
        if let Some(user) = limits.user {
            setuid(Uid::from_raw(user))?;
        }
        // After the change of user, which clears it.
        set_pdeathsig(Signal::SIGKILL)?;
        if getppid() == parent {
            Ok(())
        } else {
            Err(io::ErrorKind::BrokenPipe.into())
        }
    };
    // SAFETY: the closure makes only system calls, and allocates nothing.
    unsafe { command.pre_exec(prepare) };
}
