//! Runs the target on an input that it cannot read. What runs all the same, such as the parsing of
//! options, is beyond the reach of any seed.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::unistd::dup2_stdin;

use super::counted_target::CountedTarget;
use crate::target::{TargetSpec, Verdict};

/// The target is waited for this long. One that starts more slowly shows only part of its start.
const PATIENCE: Duration = Duration::from_millis(250);
/// `F_SETSIG`, which the libc crate lacks.
const SET_SIGNAL: i32 = 10;

/// The blocks' counters, or None where the input cannot be withheld. `folder` is for a file that
/// holds `input`.
pub fn counters(target: &CountedTarget, folder: &Path, input: &[u8]) -> Option<Vec<u8>> {
    let spec = target.spec();
    let run = |spec: TargetSpec| {
        let mut executor = target.start_plain_as(spec).ok()?;
        let verdict = executor.run(&[], PATIENCE).ok()?.verdict;
        Some((verdict, target.counters_in(executor.trace()).to_vec()))
    };
    if spec.input.file.is_some() {
        return None;
    }
    if spec.has_placeholder() {
        let path = folder
            .join("input")
            .with_extension(spec.input.extension.clone().unwrap_or_default());
        let _lease = lease(&path, input).ok()?;
        let (_, counters) = run(TargetSpec {
            args: spec.args_naming(&path),
            ..spec.clone()
        })?;
        return Some(counters);
    }

    let mut spec = spec.clone();
    spec.input.inherit_stdin = true;
    let (silent, _writer) = io::pipe().ok()?;
    let own = io::stdin().as_fd().try_clone_to_owned().ok()?;
    dup2_stdin(&silent).ok()?;
    let ran = run(spec);
    dup2_stdin(&own).ok()?;
    // A target that does not wait has taken the pipe for an empty file, and has parsed that.
    ran.filter(|(verdict, _)| *verdict == Verdict::Timeout)
        .map(|(_, counters)| counters)
}

/// Writes a file that others can examine, and whose `open` waits, or fails if it must not wait.
fn lease(path: &Path, content: &[u8]) -> io::Result<File> {
    fs::write(path, content)?;
    let file = File::open(path)?;
    // The holder is told of each `open` by a signal, and this one does nothing.
    for (command, value) in [
        (SET_SIGNAL, libc::SIGURG),
        (libc::F_SETLEASE, libc::F_WRLCK),
    ] {
        // SAFETY: both commands take a number.
        Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, value) })?;
    }
    Ok(file)
}
