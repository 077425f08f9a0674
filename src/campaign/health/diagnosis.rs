//! Puts what an inspection of the target has shown into words: the cause, the evidence and the cure.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;

use crate::log;
use crate::problem::Problem;
use crate::target::{CrashKind, Inspection, TargetInfo, TargetSpec, Verdict};

/// What AFL++'s runtime prints before it aborts over a library that was loaded after the fork.
const LATE_LIBRARY_COMPLAINT: &str = "instrumented dlopen() library loaded afterwards";

pub struct Diagnosis<'a> {
    pub spec: &'a TargetSpec,
    pub info: &'a TargetInfo,
    /// None if no second copy of the target started.
    pub seen: Option<Inspection>,
}

impl Diagnosis<'_> {
    pub fn no_run_ends(&self, timeout: Duration) -> Problem {
        let what = format!(
            "takes over {} ms on every seed, and on generated inputs too",
            timeout.as_millis()
        );
        self.problem(&what).cure(
            "raise the timeout with -t; if the target waits for a file, put @@ where its name goes",
        )
    }

    pub fn no_run_has_ended(&self) -> Problem {
        let cure = "run it by hand on a seed; raise -t if it is only slow, or put @@ where a file's name goes";
        self.lost_thread()
            .unwrap_or_else(|| self.problem("has not finished a single run").cure(cure))
    }

    /// For a target none of whose runs ends.
    pub fn lost_thread(&self) -> Option<Problem> {
        let cure = match self.info.is_harness {
            true => "set AFL_DRIVER_DONT_DEFER=1, which runs LLVMFuzzerInitialize after the fork",
            false => {
                "start threads after __AFL_INIT() and not in constructors, or set AFL_NO_FORKSRV=1"
            }
        };
        let threads = match self.info.lost_threads {
            0 => return None,
            1 => "a thread, which is".to_owned(),
            count => format!("{count} threads, which are"),
        };
        let evidence = format!("before its forkserver it starts {threads} lost at the fork");
        Some(
            self.problem("never finishes a run: it seems to wait for a lost thread")
                .evidence(evidence)
                .cure(cure),
        )
    }

    pub fn always_crashes(&self) -> Problem {
        let cure = match self.spec.memory_limit {
            Some(_) => "raise -m; or run the target by hand on a seed, and mend that crash",
            None => "run the target by hand on a seed, and mend that crash",
        };
        let problem = self.problem("crashes on every seed, and on generated inputs too");
        self.late_library()
            .unwrap_or(problem.cure(self.delivery_cure().unwrap_or(cure)))
    }

    pub fn always_interrupted(&self) -> Problem {
        self.problem("never finishes a run").cure(
            "run the target by hand on a seed; check that a custom mutator does not skip every input",
        )
    }

    pub fn no_edges(&self) -> Problem {
        let cure = "mend what it complains of, and check that the code which handles the input is instrumented";
        self.problem("reaches no instrumented code on any input")
            .cure(self.delivery_cure().unwrap_or(cure))
    }

    /// For a target that takes one path.
    pub fn always_raises(&self) -> Option<Problem> {
        let seen = self
            .seen
            .as_ref()
            .filter(|it| it.run.exit_code == Some(1))?;
        let mut frames = seen.output.iter().map(|line| line.trim_start());
        let cure = self
            .delivery_cure()
            .unwrap_or("mend the script, or give it a seed that it accepts");
        (frames.any(|line| line.starts_with("File \"") && line.contains("\", line "))).then(|| {
            self.problem("raises the same exception on every input")
                .cure(cure)
        })
    }

    pub fn unread_input(&self) -> Option<Problem> {
        Some(
            self.problem("never reads its input")
                .cure(self.delivery_cure()?),
        )
    }

    /// For a target that now takes one path, whatever it did on its first runs.
    pub fn leftover_file(&self, since: SystemTime) -> Option<Problem> {
        let output = &self.seen.as_ref()?.output;
        let beside_input = self.spec.input.file.as_deref().and_then(Path::parent);
        let folders = beside_input.into_iter().chain([Path::new(".")]);
        let nearby = folders
            .flat_map(|it| Path::new(".").join(it).read_dir())
            .flatten()
            .flatten();
        let is_named = |path: &PathBuf| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            output
                .iter()
                .any(|line| words(line).any(|word| word.rsplit('/').next() == Some(&name)))
        };
        let named = output
            .iter()
            .flat_map(|line| words(line))
            .map(PathBuf::from);
        let mut suspects = named.chain(nearby.map(|entry| entry.path()).filter(is_named));
        let file = suspects.find(|path| self.is_leftover(path, since))?;
        let file = log::harmless(&file.to_string_lossy());
        let cure =
            "give it a flag that overwrites, or have it write beside @@, where files are swept";
        Some(
            self.problem(&format!("is blocked by {file}, which an earlier run left"))
                .cure(cure),
        )
    }

    pub fn one_path(&self, took_others: bool) -> Problem {
        match took_others {
            true => self.problem("now takes the same path on every input, although it did not at first").cure(
                "look for something that an earlier run left in its way: an output file, a lock or a full disk",
            ),
            false => self.problem("takes the same path on every input").cure(
                "check its arguments, and give it a seed that it accepts; -c or -x gets past a magic value",
            ),
        }
    }

    pub fn late_library(&self) -> Option<Problem> {
        let mut output = self.seen.as_ref()?.output.iter();
        output.any(|line| line.contains(LATE_LIBRARY_COMPLAINT)).then(|| {
            self.problem("loads an instrumented library after the fork, and AFL++'s runtime aborts; that is no bug")
                .cure("name the library in AFL_PRELOAD")
        })
    }

    pub fn hidden_fault(&self, input_name: &str) -> Option<Problem> {
        let run = self.seen.as_ref()?.run;
        let Verdict::Crash { signal } = run.verdict else {
            return None;
        };
        let signal = Signal::try_from(signal).ok()?;
        let what = match run.crash_kind? {
            CrashKind::Handled => {
                format!("hides a {signal}: its own handler turns it into an exit")
            }
            CrashKind::InChild => format!("hides a {signal}: it kills one of its child processes"),
            CrashKind::OutOfMemory => return None,
        };
        let cure = "add --save-hidden-faults, to have such inputs saved as crashes";
        Some(
            self.problem(&what)
                .evidence(format!("one such input is {input_name}"))
                .cure(cure),
        )
    }

    fn problem(&self, what: &str) -> Problem {
        let program = log::harmless(&self.spec.program.to_string_lossy());
        let output = self.seen.as_ref().map_or(&[][..], |seen| &seen.output);
        let problem = Problem::new(format!("{program} {what}")).quoting(output);
        (self.seen.iter()).fold(problem, |problem, seen| seen.name_refusals(problem))
    }

    /// None unless the target was seen to leave its input alone.
    fn delivery_cure(&self) -> Option<&'static str> {
        let seen = self
            .seen
            .as_ref()
            .filter(|it| it.touched_input == Some(false))?;
        let is_named = self.spec.has_placeholder() || self.spec.input.file.is_some();
        // A crash or a timeout may well come before the first read, and then says nothing of the delivery.
        match (is_named, seen.read_other_stdin, seen.run.verdict) {
            (true, true, _) => {
                Some("it reads its standard input: remove @@ and -f, and the input goes there")
            }
            (_, _, Verdict::Crash { .. } | Verdict::Timeout | Verdict::Interrupted) => None,
            _ if self.info.is_deferred => Some(
                "read the input after __AFL_INIT(); put @@ where a file's name goes, or remove it for stdin",
            ),
            (true, ..) => Some(
                "it never opens the file: check its other arguments, or remove @@ if it reads stdin",
            ),
            (false, ..) => {
                Some("the input goes to its stdin: if it wants a file, put @@ where the name goes")
            }
        }
    }

    fn is_leftover(&self, path: &Path, since: SystemTime) -> bool {
        let is_new = |facts: std::fs::Metadata| {
            facts
                .created()
                .or(facts.modified())
                .is_ok_and(|time| time >= since)
        };
        let Ok(whole) = path.canonicalize() else {
            return false;
        };
        let ours = [&self.spec.input.file, &self.spec.instance_dir]
            .into_iter()
            .flatten();
        let is_ours = ours
            .flat_map(|it| it.canonicalize())
            .any(|it| it.starts_with(&whole));
        !is_ours && !whole.starts_with("/proc") && path.symlink_metadata().is_ok_and(is_new)
    }
}

/// What may be file names in a message.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let parts = line.split(|letter: char| letter.is_whitespace() || "'\"`‘’:;,()".contains(letter));
    parts
        .map(|word| word.trim_end_matches('.'))
        .filter(|word| !word.is_empty())
}
