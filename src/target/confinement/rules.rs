//! The Landlock ruleset of a confined target, and what this kernel can enforce of it.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use landlock::{
    ABI, AccessFs, AccessNet, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr, Scope,
};
use nix::errno::Errno;

use crate::problem::Problem;

/// Writing to these changes nothing. A target has no terminal, so the last one never opens.
const DEVICES: [&str; 6] = [
    "/dev/null",
    "/dev/zero",
    "/dev/full",
    "/dev/random",
    "/dev/urandom",
    "/dev/tty",
];

/// What Landlock cannot forbid before each of its versions.
const LATER_RULES: [(i64, &str); 3] = [
    (3, "truncating files by name (Linux 6.2)"),
    (4, "opening TCP connections (Linux 6.7)"),
    (6, "signalling other processes (Linux 6.12)"),
];

fn version() -> nix::Result<i64> {
    const ASK_VERSION: u32 = 1;
    let nothing = std::ptr::null::<u8>();
    // SAFETY: with this flag the call reads no memory.
    let result = unsafe {
        libc::syscall(
            libc::SYS_landlock_create_ruleset,
            nothing,
            0usize,
            ASK_VERSION,
        )
    };
    Errno::result(result as i64)
}

/// Fails unless the kernel can confine a target.
pub fn check_kernel() -> Result<(), Problem> {
    let (cause, cure) = match version() {
        Ok(_) => return Ok(()),
        Err(Errno::EOPNOTSUPP) => (
            "the kernel has it, but was started without it",
            "add landlock to the kernel's lsm= parameter",
        ),
        Err(_) => (
            "the kernel lacks it, or a container's seccomp profile hides it",
            "use Linux 5.13 or later, and allow the landlock_* system calls",
        ),
    };
    Err(
        Problem::new("--confine needs Landlock, which is not available")
            .evidence(cause)
            .cure(format!(
                "{cure}; or run the target unconfined, with --no-confine"
            )),
    )
}

/// Names what a confined target can still do on this kernel, if anything.
pub fn kernel_gaps() -> Option<String> {
    let version = version().ok()?;
    let missing = LATER_RULES.iter().filter(|(since, _)| version < *since);
    let actions = Vec::from_iter(missing.map(|(_, action)| *action)).join(", ");
    (!actions.is_empty())
        .then(|| format!("this kernel is too old for --confine to forbid {actions}"))
}

/// Forbids changes outside `places`. A place that is a file can be written, but not removed.
pub fn ruleset(places: &[PathBuf], shares_output: bool) -> Result<OwnedFd> {
    // Later versions count ioctls and connections to local sockets as writes, which reading needs too.
    let changes = AccessFs::from_write(ABI::V3);
    // A device file in its own folder would let root write to a disk.
    let in_folder = changes & !(AccessFs::MakeBlock | AccessFs::MakeChar);
    let outputs = ["/dev/stdout", "/dev/stderr"].map(|it| shares_output.then_some(it));
    let devices = DEVICES.into_iter().chain(outputs.into_iter().flatten());

    let build = || -> Result<Option<OwnedFd>> {
        let mut ruleset = Ruleset::default()
            .handle_access(changes)?
            .handle_access(AccessNet::ConnectTcp)?
            .scope(Scope::Signal)?
            .create()?;
        let on_file = AccessFs::WriteFile | AccessFs::Truncate;
        for device in devices.flat_map(|it| open(it.as_ref())) {
            // A pipe or a socket takes no rule, and needs none.
            let _ = (&mut ruleset).add_rule(PathBeneath::new(device, on_file));
        }
        for path in places {
            let place = open(path).with_context(|| format!("cannot open {}", path.display()))?;
            let is_folder = place.metadata()?.is_dir();
            let access = if is_folder { in_folder } else { on_file };
            ruleset = ruleset.add_rule(PathBeneath::new(place, access))?;
        }
        Ok(ruleset.into())
    };
    let ruleset = build().and_then(|it| it.context("the kernel has no Landlock"));
    ruleset.context("cannot confine the target")
}

fn open(path: &Path) -> std::io::Result<File> {
    let mut options = File::options();
    options.read(true).custom_flags(libc::O_PATH).open(path)
}
