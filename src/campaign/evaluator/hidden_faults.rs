//! Looks for faults that the target handles itself, or that end one of its children.

use anyhow::Result;

use super::Evaluator;
use crate::campaign::health::Symptom;
use crate::target::Inspection;

const ENTRIES_BEFORE_SAMPLE: usize = 4;
const ENTRIES_PER_REPEATABLE_CHECK: usize = 32;

impl Evaluator<'_> {
    /// Traces a recent input and the newest entries, as far as that is affordable, until one
    /// hides a fault.
    pub(super) fn look_for_hidden_faults(&mut self) -> Result<()> {
        // An entry has a file to name, so a few go first.
        for step in 0.. {
            if !self.health.can_afford_tracing() || !self.may_hide_unreported_fault() {
                break;
            }
            if step == ENTRIES_BEFORE_SAMPLE {
                if let Some(input) = self.executors.target.take_sample() {
                    self.trace_for_fault(&input, None)?;
                }
            } else if !self.trace_next_entry()? && step > ENTRIES_BEFORE_SAMPLE {
                break;
            }
        }
        Ok(())
    }

    /// The same with no regard to the clock.
    pub(super) fn look_for_hidden_faults_repeatably(&mut self) -> Result<()> {
        for _ in 0..ENTRIES_PER_REPEATABLE_CHECK {
            if self.may_hide_unreported_fault() {
                self.trace_next_entry()?;
            }
        }
        Ok(())
    }

    fn may_hide_unreported_fault(&self) -> bool {
        let is_known =
            self.health.spec.saves_hidden_faults || self.health.has(Symptom::HiddenFault);
        !is_known && self.executors.target.may_hide_faults()
    }

    /// False if all have been traced.
    fn trace_next_entry(&mut self) -> Result<bool> {
        let index = self.health.next_entry;
        if index == self.corpus().len() {
            return Ok(false);
        }
        self.health.next_entry += 1;
        // A disabled seed may take the whole timeout.
        if !self.corpus()[index].disabled
            && let Some(input) = self.queue.data(index, &self.store)?
        {
            self.trace_for_fault(&input, Some(self.corpus()[index].id))?;
        }
        Ok(true)
    }

    fn trace_for_fault(&mut self, input: &[u8], entry: Option<u32>) -> Result<()> {
        let seen = self.health.trace(input, self.inspection_timeout());
        if seen.as_ref().is_some_and(Inspection::hides_fault) {
            let path = match entry {
                Some(id) => self.store.entry_path(id),
                None => self.set_aside(input, 0)?,
            };
            if let Some(problem) = self.diagnosis(seen).hidden_fault(&path.to_string_lossy()) {
                self.health.report(Symptom::HiddenFault, problem);
            }
        }
        Ok(())
    }
}
