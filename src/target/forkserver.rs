//! A live forkserver: request a run, wait for it with a deadline, kill it.

use std::fmt;
use std::time::{Duration, Instant};

use nix::unistd::Pid;

use super::cgroup::Cgroup;
use super::channel::{Budget, Channel, Silence};
use super::fault_watch::FaultWatch;
use super::handshake::{self, Failure, Hello, Wire};
use super::outcome::{CrashKind, Run, Verdict};
use super::process::{Process, procfs};
use crate::signals;

/// How long a server gets to fork or to reap, and a child to obey a gentle signal.
const GRACE: Duration = Duration::from_secs(1);
/// A server that is busy, rather than stopped or dead, gets this many grace periods.
const GRACE_PERIODS: u32 = 5;
/// How long a server gets to obey a gentle signal when rfuzz is done with it.
const EXIT_GRACE: Duration = Duration::from_millis(200);

/// How often a run's memory is held against its limit. No run touches much in this time.
pub const MEMORY_INTERVAL: Duration = Duration::from_millis(10);

const STRAY_INTERVAL: Duration = Duration::from_millis(50);
/// Once a run has left a process behind, this many runs are each checked.
const SUSPECT_RUNS: u32 = 1000;
/// A persistent child may have started helpers that its later runs need.
const HELPERS_ALLOWED: usize = 8;

/// Why a server is of no more use.
#[derive(Clone, Debug)]
pub enum Lost {
    Died,
    Silent,
    Nonsense(u32),
    /// It reported an error that a restart would not cure.
    Failed(Failure),
}

impl fmt::Display for Lost {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Died => out.write_str("died"),
            Self::Silent => out.write_str("stopped answering"),
            Self::Nonsense(word) => write!(out, "answered nonsense ({word:#010x})"),
            Self::Failed(_) => out.write_str("reported an error"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waited {
    /// The child ended or stopped itself, with this `waitpid` status.
    Status(i32),
    Expired,
    StopRequested,
}

/// What the user and the binary say about ending runs.
pub struct Rules {
    pub crash_codes: Vec<u8>,
    /// A sanitizer enforces it from a thread, which does not survive the fork.
    pub rss_limit_mb: Option<u64>,
    pub kill_signal: Option<i32>,
    pub server_kill_signal: Option<i32>,
}

pub struct Forkserver {
    // Dropped before the channel: a server that saw it close would log an error.
    process: Process,
    channel: Channel,
    rules: Rules,
    /// The current run's pid and status, as far as they have come.
    answer: [u8; 8],
    answered: usize,
    was_killed: bool,
    /// A persistent child that has stopped itself and waits for the next input.
    stopped_child: Option<Pid>,
    /// The server, and any daemons that it started before its greeting.
    residents: Vec<Pid>,
    strays_checked: Instant,
    suspect_runs: u32,
    fault_watch: Option<FaultWatch>,
    oom_kills: Option<u64>,
}

impl Forkserver {
    pub fn new(process: Process, channel: Channel, rules: Rules) -> Self {
        Self {
            process,
            channel,
            rules,
            answer: [0; 8],
            answered: 0,
            was_killed: false,
            stopped_child: None,
            residents: Vec::new(),
            strays_checked: Instant::now(),
            suspect_runs: 0,
            fault_watch: None,
            oom_kills: procfs::oom_kills(),
        }
    }

    pub fn greet(&mut self, timeout: Duration) -> Result<Hello, Failure> {
        let hello = handshake::greet(&mut TimedWire(&mut self.channel, Budget::new(timeout)))?;
        self.residents = [vec![self.pid()], self.process.roots()].concat();
        if Cgroup::own().memory.is_some() {
            // When memory runs out, the kernel should kill a run, which inherits this, and not rfuzz.
            let _ = std::fs::write(format!("/proc/{}/oom_score_adj", self.pid()), "1000");
        }
        Ok(hello)
    }

    pub fn pid(&self) -> Pid {
        self.process.pid()
    }

    /// From now on, a fault that a run hides makes it a crash.
    pub fn watch_faults(&mut self) -> std::io::Result<()> {
        if self.fault_watch.is_none() {
            self.fault_watch = Some(FaultWatch::attach(self.pid())?);
        }
        Ok(())
    }

    pub fn limits_memory(&self) -> bool {
        self.rules.rss_limit_mb.is_some() || Cgroup::own().dies_as_a_whole()
    }

    /// Whether the requested run holds more than its limit, or than the container can bear.
    pub fn is_out_of_memory(&self) -> bool {
        let rss = || procfs::rss_mb(self.announced_child().ok()?);
        let is_too_much = |mb| {
            self.rules.rss_limit_mb.is_some_and(|limit| mb > limit)
                || Cgroup::own().is_endangered_by(mb << 20)
        };
        self.limits_memory() && self.has_forked() && rss().is_some_and(is_too_much)
    }

    /// The server's own `waitpid` status, if it has ended.
    pub fn exit_status(&mut self) -> Option<i32> {
        self.process.exit_status(EXIT_GRACE)
    }

    pub fn stopped_child(&self) -> Option<Pid> {
        self.stopped_child
    }

    /// Starts a run: the server forks, or wakes its stopped child.
    #[inline]
    pub fn request(&mut self) -> Result<(), Lost> {
        self.answered = 0;
        self.stopped_child = None;
        // One that came as its run timed out.
        self.fault_watch.as_ref().map(FaultWatch::take);
        let was_killed = std::mem::take(&mut self.was_killed);
        self.channel.send(was_killed.into()).map_err(|_| Lost::Died)
    }

    /// Waits for the requested run to end, and kills it if it outlasts `timeout`.
    pub fn finish(&mut self, timeout: Duration) -> Result<Run, Lost> {
        let mut budget = Budget::new(timeout);
        let mut spent = Duration::ZERO;
        while self.limits_memory() && spent + MEMORY_INTERVAL < timeout {
            let mut slice = Budget::new(MEMORY_INTERVAL);
            let is_running = self.wait(&mut slice)? == Waited::Expired;
            spent += slice.spent();
            budget = Budget::new(timeout.saturating_sub(spent));
            if !is_running {
                break;
            }
            if self.is_out_of_memory() {
                self.kill()?;
                // As the sanitizer, or else the kernel, would have ended it.
                let signal = (self.rules.rss_limit_mb).map_or(libc::SIGKILL, |_| libc::SIGABRT);
                return Ok(Run::crash(signal, CrashKind::OutOfMemory, spent));
            }
        }
        let mut waited = self.wait(&mut budget)?;
        if waited == Waited::Expired && !self.has_forked() {
            // The time went on forking, which is not the input's doing.
            self.child()?;
            budget = Budget::new(timeout);
            waited = self.wait(&mut budget)?;
        }
        let run = match waited {
            Waited::Status(status) => self.judge(status, (spent + budget.spent()).min(timeout)),
            Waited::Expired => match self.kill()? {
                Some(status) => self.judge(status, timeout),
                None => Run::new(Verdict::Timeout, timeout),
            },
            Waited::StopRequested => self.kill().map(|_| Run::interrupted())?,
        };
        self.clear_strays(run.verdict == Verdict::Timeout);
        Ok(run)
    }

    pub fn judge(&mut self, status: i32, duration: Duration) -> Run {
        if let Some((signal, kind)) = self.fault_watch.as_ref().and_then(FaultWatch::take) {
            return Run::crash(signal, kind, duration);
        }
        let was_killed = libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGKILL;
        if was_killed
            && std::mem::replace(&mut self.oom_kills, procfs::oom_kills()) < self.oom_kills
        {
            return Run::crash(libc::SIGKILL, CrashKind::OutOfMemory, duration);
        }
        Run::from_status(status, &self.rules.crash_codes, duration)
    }

    /// Waits for the requested run to end. If it has not, this can be called again.
    pub fn wait(&mut self, budget: &mut Budget) -> Result<Waited, Lost> {
        let silence = self
            .channel
            .fill(&mut self.answer, &mut self.answered, budget);
        let child = (self.answered >= 4)
            .then(|| self.announced_child())
            .transpose()?;
        match silence {
            Ok(()) => {
                let status = checked(self.word(1), is_wait_status)?;
                self.stopped_child = child.filter(|_| libc::WIFSTOPPED(status));
                Ok(Waited::Status(status))
            }
            Err(Silence::Expired) => Ok(Waited::Expired),
            Err(Silence::StopRequested) => Ok(Waited::StopRequested),
            Err(Silence::Closed) => Err(Lost::Died),
        }
    }

    /// Whether the requested run's process exists, as far as [`Self::wait`] has seen.
    pub fn has_forked(&self) -> bool {
        self.answered >= 4
    }

    /// Waits for the pid of the requested run.
    pub fn child(&mut self) -> Result<Pid, Lost> {
        self.await_bytes(4)?;
        self.announced_child()
    }

    /// Ends the requested run. Returns its status if it had ended by itself first.
    pub fn kill(&mut self) -> Result<Option<i32>, Lost> {
        let child = self.child()?;
        let signal = self.rules.kill_signal.unwrap_or(libc::SIGKILL);
        let was_alive = self.process.signal(child, signal);
        if was_alive && signal != libc::SIGKILL {
            let obeyed = matches!(self.wait(&mut Budget::new(GRACE))?, Waited::Status(_));
            // The server waits for a stopped child to die before it forks again.
            if !obeyed || self.stopped_child.is_some() {
                self.process.signal(child, libc::SIGKILL);
            }
        }
        self.await_bytes(8)?;
        let status = checked(self.word(1), is_wait_status)?;
        self.was_killed = was_alive;
        self.stopped_child = None;
        Ok((!was_alive).then_some(status))
    }

    /// Ends a stopped child, so that the next run starts in a new process.
    pub fn kill_stopped_child(&mut self) {
        if let Some(child) = self.stopped_child.take() {
            self.was_killed = self.process.signal(child, libc::SIGKILL);
        }
    }

    /// Kills what runs have left behind, which would take the core and write to the map.
    pub fn clear_strays(&mut self, at_once: bool) {
        self.suspect_runs = self.suspect_runs.saturating_sub(1);
        if !at_once && self.suspect_runs == 0 && self.strays_checked.elapsed() < STRAY_INTERVAL {
            return;
        }
        self.strays_checked = Instant::now();
        let mut strays = self.process.roots();
        strays.retain(|pid| !self.residents.contains(pid));
        if strays.len() > self.stopped_child.map_or(0, |_| HELPERS_ALLOWED) {
            self.suspect_runs = SUSPECT_RUNS;
            for stray in strays {
                self.process.signal(stray, libc::SIGKILL);
            }
        }
    }

    fn await_bytes(&mut self, count: usize) -> Result<(), Lost> {
        for _ in 0..GRACE_PERIODS {
            let wanted = &mut self.answer[..count];
            match self
                .channel
                .fill(wanted, &mut self.answered, &mut Budget::new(GRACE))
            {
                Ok(()) => return Ok(()),
                Err(Silence::Closed) => return Err(Lost::Died),
                Err(_) if signals::stop_requested() || !procfs::is_active(self.pid()) => break,
                Err(_) => {}
            }
        }
        Err(Lost::Silent)
    }

    fn announced_child(&self) -> Result<Pid, Lost> {
        /// The kernel's `PID_MAX_LIMIT`.
        const MAX_PID: u32 = 1 << 22;
        checked(self.word(0), |word| (1..=MAX_PID).contains(&word)).map(Pid::from_raw)
    }

    fn word(&self, index: usize) -> u32 {
        u32::from_ne_bytes(self.answer.as_chunks().0[index])
    }
}

impl Drop for Forkserver {
    fn drop(&mut self) {
        if let Some(signal) = self.rules.server_kill_signal
            && self.process.signal(self.pid(), signal)
        {
            self.exit_status();
        }
    }
}

fn checked(word: u32, is_valid: impl Fn(u32) -> bool) -> Result<i32, Lost> {
    if is_valid(word) {
        return Ok(word as i32);
    }
    Err(Failure::reported_by(word).map_or(Lost::Nonsense(word), Lost::Failed))
}

fn is_wait_status(word: u32) -> bool {
    let status = word as i32;
    word <= 0xffff && (libc::WIFSTOPPED(status) || libc::WTERMSIG(status) <= libc::SIGRTMAX())
}

struct TimedWire<'a>(&'a mut Channel, Budget);

impl Wire for TimedWire<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), Silence> {
        self.0.fill(buffer, &mut 0, &mut self.1)
    }

    fn send(&mut self, word: u32) -> Result<(), Silence> {
        self.0.send(word)
    }
}
