//! What happens between runs: limits, reports and imports.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Lab, Source};
use crate::campaign::clock::Clock;
use crate::campaign::limits::Halt;
use crate::status::{Phase, Snapshot};
use crate::{log, signals};

/// AFL's limit, after which an entry is abandoned for this cycle.
const MAX_TIMEOUTS_IN_A_ROW: u32 = 250;
/// Of each fifth of a second, so that a flood of imports cannot stop our own fuzzing for good.
const IMPORT_TIME: Duration = Duration::from_millis(150);

impl Lab<'_> {
    /// Fails with a [`Halt`] when the campaign or the entry's turn must end.
    pub fn checkpoint(&mut self) -> Result<()> {
        let now = Instant::now();
        self.clock.tick(now);
        self.limits.note_runs(match self.clock {
            Clock::Measured { .. } => self.runner.runs(),
            Clock::Modelled { .. } => self.runner.requested_runs(),
        });
        if let Some(reason) = self.limits.reached(now, self.findings.found_crash()) {
            log::info(reason);
            return Err(Halt::Campaign.into());
        }
        if self.monitor.report_is_due(now) {
            self.report()?;
            if self.accepts_imports {
                self.import_between_runs()?;
            }
        }
        if self.timeouts_in_a_row > MAX_TIMEOUTS_IN_A_ROW {
            self.timeouts_in_a_row = 0;
            self.monitor.snapshot.progress.entries_timed_out += 1;
            return Err(Halt::Entry.into());
        }
        if self.accepts_imports && signals::take_skip_request() {
            return Err(Halt::Entry.into());
        }
        Ok(())
    }

    /// Ends the start-up phase.
    pub fn open(&mut self) -> Result<()> {
        self.accepts_imports = true;
        self.monitor.snapshot.phase = Phase::Fuzzing;
        // Without coverage nothing is ever found, so afl-fuzz does not stop for want of finds.
        if !self.config.target.uninstrumented {
            self.limits.note_find();
        }
        // The first poll announces this instance to its peers.
        self.import(IMPORT_TIME)?;
        // So that the report logs the mode as a change.
        self.monitor.snapshot.target.accelerator.clear();
        self.report()
    }

    /// Imports in the middle of a turn, whose entry and stage must not be charged for it.
    fn import_between_runs(&mut self) -> Result<()> {
        let tally = self.tally;
        self.clock.tick(Instant::now());
        self.import(IMPORT_TIME)?;
        self.clock.skip_to(Instant::now());
        self.tally = tally;
        Ok(())
    }

    /// Runs other instances' finds until there are no more or the time is up.
    fn import(&mut self, time: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < time && !signals::stop_requested() {
            let Some(import) = self.imports.next()? else {
                break;
            };
            let stage = self.monitor.enter("sync", self.runner.runs());
            let source = Source::Import {
                peer: &import.peer,
                id: import.source_id,
            };
            self.run_and_judge(&import.data, source)?;
            self.monitor.go_back(stage, self.runner.runs());
            if signals::stop_requested() {
                self.imports.put_back(import);
            }
        }
        Ok(())
    }

    /// After the stop, imports all that peers have, also what they are still writing, unless the
    /// time runs out or another signal comes.
    pub fn import_everything(&mut self, time: Duration) -> Result<()> {
        self.limits.cancel_alarm();
        signals::clear_stop();
        let start = Instant::now();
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
        let before = std::mem::take(&mut self.monitor.snapshot.target.accelerator);
        self.refresh_snapshot();
        let Snapshot { phase, target, .. } = &self.monitor.snapshot;
        if *phase == Phase::Fuzzing && target.accelerator != before {
            let reason = target
                .fallback_reason
                .as_ref()
                .map(|reason| format!(" ({reason})"));
            log::info(format!(
                "Accelerator: {}{}",
                target.accelerator,
                reason.unwrap_or_default()
            ));
        }
        (self.observe)(&self.monitor.snapshot);
        if self.monitor.snapshot.phase == Phase::Fuzzing {
            self.store.write_status(&self.monitor.snapshot)?;
        }
        Ok(())
    }

    pub fn write_bitmap(&self) -> Result<()> {
        self.store.write_bitmap(self.queue.virgin.as_bytes())
    }

    /// Writes the last figures, then lets the object store have what it still lacks.
    pub fn close(mut self) -> Result<Snapshot> {
        self.findings.finish();
        self.monitor.snapshot.phase = Phase::Stopped;
        self.refresh_snapshot();
        let written = self.store.write_final_status(&self.monitor.snapshot);
        self.imports.finish(&mut self.monitor.snapshot);
        written?;
        Ok(self.monitor.snapshot)
    }

    fn refresh_snapshot(&mut self) {
        self.monitor.refresh(self.runner.runs());
        let snapshot = &mut self.monitor.snapshot;
        self.runner.describe(snapshot);
        self.queue.describe(snapshot);
        self.findings.describe(&mut snapshot.findings);
        if self.config.search.explore_crashes {
            snapshot.target.modes.push("crash".to_owned());
        }
        self.imports.report(snapshot);
    }
}
