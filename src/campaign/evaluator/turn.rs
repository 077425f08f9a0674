//! The beginning and the end of an entry's turn.

use std::rc::Rc;

use anyhow::Result;

use super::{Evaluator, Parent};
use crate::campaign::clock::Spent;
use crate::corpus::Scheduler;
use crate::problem::Problem;
use crate::rng::Rng;

impl Evaluator<'_> {
    /// Makes the scheduler's choice the parent of what is found next, and returns its index.
    pub fn pick(&mut self, scheduler: &mut Scheduler, rng: &mut Rng) -> Result<usize> {
        self.check_health_between_turns()?;
        let Some(index) = scheduler.next(&mut self.queue.corpus, rng) else {
            let folder = self.store.dir().display();
            let problem = Problem::new(format!("every file in {folder}/queue has been removed"));
            return Err(problem.cure("start again with -i and some seeds").into());
        };
        if self.parent.cycles != Some(scheduler.cycle().done) {
            self.show_cycle(scheduler);
        }
        let entry = &self.queue.corpus[index];
        self.parent = Parent {
            index,
            id: entry.id,
            cycles: Some(scheduler.cycle().done),
            timeouts_in_a_row: 0,
            varies: entry.variable && self.policy.ignores_unstable_edges,
        };
        if self.policy.keeps_slow_finds {
            self.executors.timeouts.fit_entry(entry.cost);
        }
        self.clock.expect(entry.cost);
        self.monitor.show(|snapshot| {
            snapshot.progress.current_entry = entry.id;
            snapshot.progress.current_is_favored = entry.standing.favored;
            snapshot.progress.current_times_fuzzed = entry.effort.picks;
            snapshot.coverage.current_edges = entry.edge_count;
        });
        Ok(index)
    }

    /// The picked entry's bytes; none if its file is gone or a custom mutator refuses it.
    pub fn begin_turn(&mut self) -> Result<Option<Rc<[u8]>>> {
        self.checkpoint()?;
        let Some(data) = self.queue.data(self.parent.index, &self.store)? else {
            self.queue.corpus.disable(self.parent.index);
            return Ok(None);
        };
        let path = || self.store.entry_path(self.parent.id);
        if self.executors.hooks.accepts(path)? {
            return Ok(Some(data));
        }
        // An entry that is always refused would otherwise stay fresh, and in time win every draw.
        let time = Scheduler::base_time(self.corpus());
        self.charge_entry(Spent {
            runs: self.runs_in(time).max(1) as u64,
            time,
            ..Spent::default()
        });
        Ok(None)
    }

    pub fn finish_turn(&mut self, scheduler: &mut Scheduler) {
        scheduler.finish_turn(&mut self.queue.corpus, self.parent.index);
    }

    pub(super) fn show_cycle(&mut self, scheduler: &Scheduler) {
        let name = self.policy.name.unwrap_or(scheduler.power().name());
        self.show(|snapshot| {
            let progress = &mut snapshot.progress;
            progress.cycles = scheduler.cycle().done;
            progress.cycles_without_finds = scheduler.cycle().without_finds;
            progress.entries_timed_out = 0;
            name.clone_into(&mut progress.schedule);
        });
    }
}
