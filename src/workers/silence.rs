//! Tells a hung worker from a slow one, by what its process does while it sends no heartbeat.

use std::time::Duration;

use nix::unistd::{SysconfVar, sysconf};

use crate::target::procfs::Stat;

/// Tools that throttle a process, or suspend a job one process at a time, stop it for less.
const STOPPED_LIMIT: Duration = Duration::from_secs(5);
/// Far longer than any step that a fuzzing worker takes between two beats.
const FUZZING_LIMIT: Duration = Duration::from_secs(20);
/// For steps that grow with the corpus or the binary, and for a disk that others keep busy.
const LONG_LIMIT: Duration = Duration::from_secs(300);
/// Reports come more often than this, so a healthy worker's state is seldom read.
const USUAL_GAP: Duration = Duration::from_secs(1);

/// The state of a process's main thread.
#[derive(Clone, Copy)]
pub struct ThreadState {
    /// As `ps` shows it.
    letter: char,
    cpu_time: Duration,
}

impl ThreadState {
    pub fn of(pid: u32) -> Option<Self> {
        let stat = Stat::of(format!("{pid}/task/{pid}"))?;
        let [user, kernel, ..] = stat.times()?;
        let (letter, ticks) = (stat.state()?, user + kernel);
        let ticks_per_second = sysconf(SysconfVar::CLK_TCK).ok()??;
        Some(Self {
            letter,
            cpu_time: Duration::from_secs_f64(ticks as f64 / ticks_per_second as f64),
        })
    }
}

/// How a worker has spent the time since it was last heard from.
#[derive(Default)]
pub struct WorkerSilence {
    total: Duration,
    stopped: Duration,
    asleep: Duration,
    on_disk: Duration,
    first_cpu_time: Option<Duration>,
}

impl WorkerSilence {
    /// Adds `lap`. Says what the worker has been doing, if that shows it to be hung.
    pub fn extend(
        &mut self,
        lap: Duration,
        is_fuzzing: bool,
        state: impl FnOnce() -> Option<ThreadState>,
    ) -> Option<String> {
        self.total += lap;
        let state = (self.total >= USUAL_GAP).then(state).flatten()?;
        match state.letter {
            'T' => self.stopped += lap,
            'D' => self.on_disk += lap,
            // One that waits for a core is judged by the CPU time that it gets. One that a
            // debugger holds is left to the debugger.
            'R' | 't' => {}
            _ => self.asleep += lap,
        }
        let first_cpu_time = *self.first_cpu_time.get_or_insert(state.cpu_time);
        let busy = state.cpu_time.saturating_sub(first_cpu_time);
        let limit = if is_fuzzing {
            FUZZING_LIMIT
        } else {
            LONG_LIMIT
        };
        let symptoms = [
            (self.stopped, STOPPED_LIMIT, "stopped by a signal"),
            (self.asleep, limit, "blocked"),
            (busy, limit, "busy without progress"),
            (self.on_disk, LONG_LIMIT, "waiting for a disk"),
        ];
        let (_, limit, symptom) = symptoms.into_iter().find(|(time, most, _)| time >= most)?;
        Some(format!("{symptom} for {} s", limit.as_secs()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many seconds, within an hour, a silent worker is found hung.
    fn found_after(letter: char, share_of_core: f64, is_fuzzing: bool) -> Option<u32> {
        let (mut silence, second) = (WorkerSilence::default(), Duration::from_secs(1));
        (1..3600).find(|&seconds| {
            let cpu_time = (second * seconds).mul_f64(share_of_core);
            let state = || Some(ThreadState { letter, cpu_time });
            silence.extend(second, is_fuzzing, state).is_some()
        })
    }

    #[test]
    fn a_stopped_blocked_or_spinning_worker_is_hung() {
        assert_eq!(found_after('T', 0.0, false), Some(5));
        assert_eq!(found_after('S', 0.0, true), Some(20));
        assert_eq!(found_after('R', 1.0, true), Some(21));
    }

    #[test]
    fn a_starved_or_debugged_worker_is_not_and_a_start_or_a_disk_gets_longer() {
        assert_eq!(found_after('R', 0.001, true), None);
        assert_eq!(found_after('t', 0.0, true), None);
        assert_eq!(found_after('R', 1.0, false), Some(301));
        assert_eq!(found_after('D', 0.0, true), Some(300));
    }
}
