//! What happens between runs: limits, reports and imports.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Evaluator, Need, Source};
use crate::campaign::clock::Clock;
use crate::campaign::limits::Halt;
use crate::config::Config;
use crate::corpus::Scheduler;
use crate::status::{Phase, Snapshot};
use crate::{log, signals, target};

/// AFL's limit, after which an entry is abandoned for this cycle.
const MAX_TIMEOUTS_IN_A_ROW: u32 = 250;
/// Of each fifth of a second, so that a flood of imports cannot stop our own fuzzing for good.
const IMPORT_TIME: Duration = Duration::from_millis(150);
/// Well within the ten seconds that wrappers leave between SIGTERM and SIGKILL.
const FINAL_IMPORT_TIME: Duration = Duration::from_secs(5);

impl Evaluator<'_> {
    /// Fails with a [`Halt`] when the campaign or the entry's turn must end.
    pub fn checkpoint(&mut self) -> Result<()> {
        let now = Instant::now();
        self.clock.tick(now);
        self.limits.note_runs(match self.clock {
            Clock::Measured { .. } => self.executors.runs(),
            Clock::Modelled { .. } => self.executors.requested,
        });
        if let Some(reason) = self.limits.reached(now, self.objective.found_crash()) {
            log::info(reason);
            return Err(Halt::Campaign.into());
        }
        if self.monitor.report_is_due(now) {
            self.report()?;
            if self.is_fuzzing() {
                self.import_and_check_health()?;
            }
        }
        if self.parent.timeouts_in_a_row > MAX_TIMEOUTS_IN_A_ROW {
            self.parent.timeouts_in_a_row = 0;
            self.show(|snapshot| snapshot.progress.entries_timed_out += 1);
            return Err(Halt::Entry.into());
        }
        if self.is_fuzzing() && signals::take_skip_request() {
            return Err(Halt::Entry.into());
        }
        Ok(())
    }

    /// Ends the start-up phase.
    pub fn start_fuzzing(&mut self, scheduler: &Scheduler) -> Result<()> {
        self.parent.cycles = Some(scheduler.cycle().done);
        self.show_cycle(scheduler);
        self.show(|snapshot| {
            snapshot.phase = Phase::Fuzzing;
            "explore".clone_into(&mut snapshot.progress.focus);
        });
        // Without coverage nothing is ever found, so afl-fuzz does not stop for want of finds.
        if self.objective.has_coverage() {
            self.limits.note_find();
        }
        // The first poll announces this instance to its peers.
        self.import(IMPORT_TIME)?;
        self.report()
    }

    pub fn announce(&self, config: &Config) {
        self.monitor.announce(!config.search.quiet_instability);
    }

    fn is_fuzzing(&self) -> bool {
        self.parent.cycles.is_some()
    }

    /// Imports and checks in the middle of a turn, whose entry and stage must not be charged for it.
    fn import_and_check_health(&mut self) -> Result<()> {
        let spent = self.spent;
        self.clock.tick(Instant::now());
        if let Some(core) = target::move_to_better_core() {
            self.show(|snapshot| snapshot.target.core = Some(core));
        }
        self.import(IMPORT_TIME)?;
        self.check_health(false)?;
        self.clock.skip_to(Instant::now());
        self.spent = spent;
        Ok(())
    }

    /// Runs other instances' finds until there are no more or the time is up.
    fn import(&mut self, time: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < time && !signals::stop_requested() {
            let Some(import) = self.imports.next()? else {
                break;
            };
            let stage = self.monitor.enter("sync", self.executors.runs());
            let source = Source::Import {
                peer: &import.peer,
                id: import.source_id,
            };
            self.evaluate_one(&import.data, Need::Every, source)?;
            self.monitor.resume_stage(stage, self.executors.runs());
            if signals::stop_requested() {
                self.imports.put_back(import);
            }
        }
        Ok(())
    }

    /// After the stop, imports all that peers have, also what they are still writing, unless the
    /// time runs out or another signal comes.
    pub fn import_everything(&mut self) -> Result<()> {
        self.limits.cancel_alarm();
        signals::clear_stop();
        let (start, time) = (Instant::now(), FINAL_IMPORT_TIME);
        loop {
            self.import(time.saturating_sub(start.elapsed()))?;
            if self.imports.peers.is_idle() || start.elapsed() >= time || signals::stop_requested()
            {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn report(&mut self) -> Result<()> {
        self.refresh_snapshot();
        let is_fuzzing = self.is_fuzzing();
        match self.monitor.publish() {
            snapshot if is_fuzzing => self.store.write_status(snapshot),
            _ => Ok(()),
        }
    }

    /// Writes the last figures, then lets the object store have what it still lacks.
    pub fn close(mut self) -> Result<Snapshot> {
        let kept = self.keep_unconfirmed();
        self.objective.finish();
        self.show(|snapshot| snapshot.phase = Phase::Stopped);
        self.refresh_snapshot();
        let mut snapshot = self.monitor.into_snapshot();
        let written = self.store.write_final_status(&snapshot);
        self.imports.finish(&mut snapshot);
        kept.and(written).map(|()| snapshot)
    }

    fn refresh_snapshot(&mut self) {
        self.executors.inspected = self.health.runs.get();
        self.monitor.refresh(self.executors.runs());
        self.monitor.show(|snapshot| {
            self.executors.describe(snapshot);
            self.queue.describe(snapshot);
            self.feedbacks.describe(&mut snapshot.coverage);
            self.objective.describe(snapshot);
            snapshot.problems = self.health.problems();
            self.imports.report(snapshot);
        });
    }
}
