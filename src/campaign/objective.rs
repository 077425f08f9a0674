//! What the campaign is after: decides which crashes and hangs are new, and saves those.

mod crash_command;
mod crash_traces;

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::crash_command::CrashCommand;
use self::crash_traces::CrashTraces;
use crate::config::{Config, Technique, TimeoutConfig};
use crate::coverage::Virgin;
use crate::status;
use crate::store::{Origin, Store};
use crate::target::{Cgroup, CrashSites, Run, Verdict};
use crate::{signals, triage};

/// AFL++'s limits. Past them a target is failing in one way over and over.
const MAX_BLIND_CRASHES: u32 = 25_600;
const MAX_HANGS: u32 = 512;
/// The shares of the run that timeouts, and the longer runs that confirm hangs, may take.
const TIMEOUT_SHARE: f64 = 0.1;
const HANG_CHECK_SHARE: f64 = 0.02;
/// How long a stop waits for the last crashes to be grouped into bugs.
const TRIAGE_GRACE: Duration = Duration::from_secs(3);
/// The same after a signal, which must end the run within a second.
const HASTY_TRIAGE_GRACE: Duration = Duration::from_millis(500);

pub struct Objective {
    pub crash_map: Virgin,
    /// None if only its edges make a crash new, as in AFL.
    pub crash_sites: Option<CrashSites>,
    pub hang_map: Virgin,
    /// Timeouts that were already given the longer hang timeout.
    timeout_map: Virgin,
    pub counts: status::FindingStats,
    pub time_in_timeouts: Duration,
    pub time_checking_hangs: Duration,
    /// `-C`.
    pub explores_crashes: bool,
    pub timeouts: TimeoutConfig,
    /// With no coverage, only its bytes tell one crash from another.
    contents: Option<HashSet<u64>>,
    saved_now: u32,
    triage: Option<triage::Live>,
    on_crash: Option<CrashCommand>,
    traces: Option<CrashTraces>,
}

impl Objective {
    pub fn new(
        config: &Config,
        map_len: usize,
        counts: status::FindingStats,
        triage: triage::Live,
    ) -> Self {
        Self {
            crash_map: Virgin::new(map_len),
            crash_sites: (config.search.uses(Technique::CrashSites) && !config.search.classic)
                .then(CrashSites::default),
            hang_map: Virgin::new(map_len),
            timeout_map: Virgin::new(map_len),
            counts,
            time_in_timeouts: Duration::ZERO,
            time_checking_hangs: Duration::ZERO,
            explores_crashes: config.search.explore_crashes,
            timeouts: config.timeouts.clone(),
            contents: config.target.uninstrumented.then(HashSet::new),
            saved_now: 0,
            triage: Some(triage),
            on_crash: (config.on_crash.clone()).map(|line| CrashCommand::new(line, &config.target)),
            traces: CrashTraces::new(&config.target),
        }
    }

    /// Whether a queue entry ends this way: normally, or under `-C` by crashing.
    pub fn is_expected(&self, verdict: Verdict) -> bool {
        match verdict {
            Verdict::Ok => !self.explores_crashes,
            Verdict::Crash { .. } => self.explores_crashes,
            Verdict::Timeout | Verdict::Interrupted => false,
        }
    }

    /// Whether to cut runs short, because timeouts have had more than their share of the time.
    /// That is safe only while such a run can be repeated with the hang timeout.
    pub fn should_hurry(&self, now: Duration) -> bool {
        let can_repeat = !self.timeouts.ignore && self.counts.saved_hangs < MAX_HANGS;
        can_repeat && self.time_in_timeouts > now.mul_f64(TIMEOUT_SHARE)
    }

    pub fn can_afford_hang_check(&self, now: Duration) -> bool {
        self.time_checking_hangs <= now.mul_f64(HANG_CHECK_SHARE)
    }

    pub fn has_coverage(&self) -> bool {
        self.contents.is_none()
    }

    /// Whether this process has saved a crash.
    pub fn found_crash(&self) -> bool {
        self.saved_now > 0
    }

    /// Counts a crash, and says whether it deserves a file.
    pub fn is_new_crash(&mut self, input: &[u8], run: Run, trace: &[u8]) -> bool {
        self.counts.total_crashes += 1;
        // Traces bound their own number, by the size of the map; contents do not.
        let has_room = self.contents.is_none() || self.counts.saved_crashes < MAX_BLIND_CRASHES;
        has_room && self.remember_crash(input, run, trace)
    }

    /// True if no crash like it was known.
    pub fn remember_crash(&mut self, input: &[u8], run: Run, trace: &[u8]) -> bool {
        match &mut self.contents {
            Some(seen) => seen.insert(xxhash_rust::xxh3::xxh3_64(input)),
            None => {
                let is_new_site = (self.crash_sites.as_mut()).is_some_and(|it| it.insert(run));
                self.crash_map.merge_simplified(trace) || is_new_site
            }
        }
    }

    pub fn save_crash(
        &mut self,
        input: &[u8],
        signal: i32,
        origin: &Origin,
        store: &mut Store,
    ) -> Result<PathBuf> {
        let path = store.add_crash(input, signal, origin)?;
        self.counts.saved_crashes += 1;
        self.saved_now += 1;
        self.examine(path.clone());
        if let Some(command) = &mut self.on_crash {
            command.run(&path);
        }
        Ok(path)
    }

    /// Has a saved crash grouped into a bug, in the background.
    pub fn examine(&mut self, crash: PathBuf) {
        // Nothing would end the replay before the kernel ends the campaign.
        let name = crash.file_name().unwrap_or_default().to_string_lossy();
        if name.contains("+oom") && Cgroup::own().dies_as_a_whole() {
            return;
        }
        if let Some(traces) = &mut self.traces {
            traces.submit(crash.clone());
        }
        if let Some(triage) = &mut self.triage {
            triage.submit(crash);
        }
    }

    /// No trace tells one such crash from another, and a flaky target gives them without end.
    pub fn has_room_for_unconfirmed(&self) -> bool {
        self.counts.unconfirmed_crashes < MAX_BLIND_CRASHES
    }

    pub fn is_new_timeout(&self, trace: &[u8]) -> bool {
        self.counts.saved_hangs < MAX_HANGS
            && (self.contents.is_some() || self.timeout_map.is_new_simplified(trace))
    }

    pub fn remember_timeout(&mut self, trace: &[u8]) {
        self.timeout_map.merge_simplified(trace);
    }

    pub fn is_new_hang(&mut self, trace: &[u8]) -> bool {
        self.counts.saved_hangs < MAX_HANGS
            && (self.contents.is_some() || self.hang_map.merge_simplified(trace))
    }

    pub fn describe(&mut self, snapshot: &mut status::Snapshot) {
        if let Some(triage) = &self.triage {
            self.counts.bugs = triage.bugs();
        }
        if let Some(command) = &mut self.on_crash {
            command.reap();
        }
        if let Some(traces) = &mut self.traces {
            traces.advance();
        }
        if self.explores_crashes {
            snapshot.target.modes.push("crash".to_owned());
        }
        snapshot.findings.clone_from(&self.counts);
    }

    pub fn finish(&mut self) {
        if let Some(triage) = self.triage.take() {
            let grace = if signals::stop_requested() {
                HASTY_TRIAGE_GRACE
            } else {
                TRIAGE_GRACE
            };
            let deadline = Instant::now() + grace;
            if let Some(traces) = &mut self.traces {
                traces.advance();
            }
            self.counts.bugs = triage.finish(grace);
            if let Some(traces) = self.traces.take() {
                traces.finish(deadline);
            }
        }
    }
}
