//! One batch run: a single request to the forkserver, during which the library runs many inputs.

use std::time::Duration;

use anyhow::Result;

use super::ring::{OrderField, ReportField, Ring};
use crate::signals;
use crate::target::channel::Budget;
use crate::target::forkserver::{Forkserver, Lost, MEMORY_INTERVAL, Waited};
use crate::target::forkserver_executor::ForkserverExecutor;
use crate::target::outcome::{Run, Verdict};

/// The cursor is looked at this often in one timeout, which is thus at most an eighth too long.
const LOOKS_PER_TIMEOUT: u32 = 8;
const SHORTEST_LOOK: Duration = Duration::from_millis(1);
/// The longest that the prelude, or saving or restoring memory, may take, on top of an input's timeout.
pub const BUSY_ALLOWANCE: Duration = Duration::from_secs(2);
/// After a request to stop, the input that is running gets this long.
const STOP_GRACE: Duration = Duration::from_millis(50);

pub struct BatchRun {
    /// This many inputs ended well and were not new.
    pub passed: usize,
    /// What became of the next one.
    pub end: BatchEnd,
    /// rfuzz has sent the child a signal.
    pub was_cut_short: bool,
}

pub enum BatchEnd {
    /// Its trace is in the map.
    Ran(Run),
    /// It is still to be run.
    Unrun,
    /// The target overwrote the cursor, so nothing is known of any input.
    Garbled,
}

impl BatchEnd {
    pub fn run(&self) -> Option<Run> {
        match self {
            Self::Ran(run) => Some(*run),
            Self::Unrun | Self::Garbled => None,
        }
    }
}

/// Runs the `count` inputs that are in the ring, of which `first` is the first.
pub fn run(
    executor: &mut ForkserverExecutor,
    ring: &mut Ring,
    first: &[u8],
    count: usize,
    timeout: Duration,
) -> Result<BatchRun> {
    executor.prepare_map();
    executor
        .spawner
        .deliver(first, executor.hello.shared_input)?;
    ring.clear_report();
    ring.set(OrderField::Count, count as u32);
    let watched = match executor.server()? {
        Some(server) => server
            .request()
            .and_then(|()| watch(server, ring, count, timeout)),
        None => Ok(None),
    };
    executor.collect_slots();
    executor.collect_trace();
    ring.collect_results();
    if count > 1 {
        executor.spawner.input.forget_len();
    }
    let was_cut_short = !matches!(&watched, Ok(Some(run)) if run.is_finished());
    let run = match watched {
        Ok(run) => run.filter(|_| ring.report(ReportField::Unrun).is_none()),
        Err(lost) => executor.lose_server(&lost).map(|()| None)?,
    };
    let cursor = if count > 1 {
        ring.cursor(count)
    } else {
        Some(0)
    };
    let end = match (cursor, run) {
        (None, _) => BatchEnd::Garbled,
        (Some(_), Some(run)) => BatchEnd::Ran(Run {
            crash_site: ring.crash_site(),
            ..run
        }),
        (Some(_), None) => BatchEnd::Unrun,
    };
    let passed = cursor.unwrap_or(0);
    executor.has_finished_a_run |= passed > 0 || run.is_some_and(|run| run.is_finished());
    executor.count_runs(passed as u64 + u64::from(run.is_some()));
    Ok(BatchRun {
        passed,
        end,
        was_cut_short,
    })
}

/// Waits for the batch run to end, or ends it. None if that cut an input short through no fault of its own.
fn watch(
    server: &mut Forkserver,
    ring: &mut Ring,
    count: usize,
    timeout: Duration,
) -> Result<Option<Run>, Lost> {
    let look = (timeout / LOOKS_PER_TIMEOUT).max(SHORTEST_LOOK);
    let look = if server.limits_memory() {
        look.min(MEMORY_INTERVAL)
    } else {
        look
    };
    let mut clock = InputClock::default();
    let run = loop {
        let mut budget = Budget::new(look);
        let waited = server.wait(&mut budget)?;
        if let Waited::Status(status) = waited {
            let outside = (count == 1).then(|| clock.spent + budget.spent());
            let duration = ring.duration().or(outside).unwrap_or_default();
            break Some(server.judge(status, duration.min(timeout)));
        }
        if waited == Waited::StopRequested || signals::stop_requested() {
            ring.set(OrderField::Count, 0);
            break Some(finish_for_stop(server)?);
        }
        // The library and earlier inputs hold some of it, so a new process must decide.
        if server.is_out_of_memory() {
            break server.kill().map(|_| None)?;
        }
        let is_busy = !server.has_forked() || ring.report(ReportField::Busy).is_some();
        clock.advance(ring.cursor(count), is_busy, budget.spent());
        if clock.spent >= timeout {
            let ended = server.kill()?.map(|status| server.judge(status, timeout));
            let has_moved = ring.cursor(count).is_some_and(|at| at != clock.cursor);
            break ended.or((!has_moved).then_some(Run::new(Verdict::Timeout, timeout)));
        }
    };
    server.clear_strays(run.is_none_or(|run| run.verdict == Verdict::Timeout));
    Ok(run)
}

fn finish_for_stop(server: &mut Forkserver) -> Result<Run, Lost> {
    match server.wait(&mut Budget::new(STOP_GRACE))? {
        Waited::Status(status) => Ok(server.judge(status, Duration::ZERO)),
        _ => server.kill().map(|_| Run::interrupted()),
    }
}

/// How long the input under the cursor is known to have run.
#[derive(Default)]
struct InputClock {
    cursor: usize,
    spent: Duration,
    excused: Duration,
}

impl InputClock {
    /// Only a cursor that moves forward restarts the clock, so that every batch run ends.
    fn advance(&mut self, cursor: Option<usize>, is_busy: bool, slept: Duration) {
        if let Some(cursor) = cursor.filter(|&at| at > self.cursor) {
            *self = Self {
                cursor,
                ..Self::default()
            };
        } else if is_busy && self.excused < BUSY_ALLOWANCE {
            self.excused += slept;
        } else {
            self.spent += slept;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOOK: Duration = Duration::from_millis(500);

    #[test]
    fn each_input_gets_its_own_time() {
        let mut clock = InputClock::default();
        clock.advance(Some(0), false, LOOK);
        assert_eq!(clock.spent, LOOK);
        clock.advance(Some(5), false, LOOK);
        assert_eq!(clock.spent, Duration::ZERO);
    }

    #[test]
    fn a_lying_target_cannot_stop_the_clock() {
        let mut clock = InputClock::default();
        for cursor in [Some(5), Some(4), None].into_iter().cycle().take(9) {
            clock.advance(cursor, true, LOOK);
        }
        assert_eq!(clock.spent, 8 * LOOK - BUSY_ALLOWANCE);
    }
}
