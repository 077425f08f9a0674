//! The batches that are still to be fetched. None is given up because its download fails.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use super::failure::RequestFailure;
use super::filter::Object;
use super::format::ObjectName;
use crate::log;

/// After so many failures that point at the batch itself, it is put off and the others go on.
const MAX_OWN_FAILURES: u32 = 5;
/// Likewise after so many of any kind, which with the pauses between them take over a minute.
const MAX_FAILURES: u32 = 20;
const POSTPONEMENT: Duration = Duration::from_secs(30);
const MAX_WARNINGS: usize = 3;

struct WantedBatch {
    object: Object,
    failures: u32,
    own_failures: u32,
}

#[derive(Default)]
pub struct WantedBatches {
    /// By key, and so oldest first.
    ready: BTreeMap<String, WantedBatch>,
    /// Each with the time of its next attempt.
    postponed: BTreeMap<String, (Instant, WantedBatch)>,
    /// Keys that a listing showed and a download did not find.
    missed: HashSet<String>,
}

impl WantedBatches {
    pub fn is_empty(&self) -> bool {
        self.ready.is_empty()
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.ready.values().map(|batch| &batch.object)
    }

    pub fn add(&mut self, object: Object) {
        let key = object.name.key();
        if !self.postponed.contains_key(&key) {
            self.ready.entry(key).or_insert(WantedBatch {
                object,
                failures: 0,
                own_failures: 0,
            });
        }
    }

    pub fn remove(&mut self, name: &ObjectName) {
        self.ready.remove(&name.key());
    }

    pub fn listed_size(&self, name: &ObjectName) -> Option<u64> {
        self.ready.get(&name.key()).map(|batch| batch.object.size)
    }

    /// Makes those ready whose time has come.
    pub fn wake(&mut self, now: Instant) {
        let postponed = std::mem::take(&mut self.postponed).into_iter();
        for (key, (due, batch)) in postponed {
            match due <= now {
                true => drop(self.ready.insert(key, batch)),
                false => drop(self.postponed.insert(key, (due, batch))),
            }
        }
    }

    /// True the first time, when a merge is the likely cause and a new listing will tell.
    pub fn note_missing(&mut self, name: &ObjectName) -> bool {
        self.missed.insert(name.key())
    }

    /// Forgets what the listings so far have shown.
    pub fn clear(&mut self) {
        self.ready.clear();
        self.postponed.clear();
    }

    /// False if the batch has been put off, and the failure is none of the store's.
    pub fn note_failure(
        &mut self,
        name: &ObjectName,
        failure: &RequestFailure,
        others_arrived: bool,
    ) -> bool {
        let key = name.key();
        let Some(mut batch) = self.ready.remove(&key) else {
            return false;
        };
        let keeps_failing = |batch: &WantedBatch| {
            batch.own_failures >= MAX_OWN_FAILURES || batch.failures >= MAX_FAILURES
        };
        let kept_failing = keeps_failing(&batch);
        batch.failures = batch.failures.saturating_add(1);
        if !kept_failing && (others_arrived || failure.is_missing || failure.cure.is_some()) {
            batch.own_failures += 1;
        }
        if !keeps_failing(&batch) {
            self.ready.insert(key, batch);
            return true;
        }
        if !kept_failing && self.postponed.len() < MAX_WARNINGS {
            log::warn(format!(
                "rfuzz cannot fetch {key:?} from the store ({failure}). It will try again every \
                 {POSTPONEMENT:?}."
            ));
        }
        let due = Instant::now() + POSTPONEMENT;
        self.postponed.insert(key, (due, batch));
        false
    }
}

#[cfg(test)]
mod tests {
    use super::super::format::ObjectKind;
    use super::*;

    #[test]
    fn a_batch_that_keeps_failing_is_put_off_and_never_dropped() {
        let name = ObjectName::of(ObjectKind::Queue, 1, "host", b"");
        let (mut wanted, failure) = (WantedBatches::default(), RequestFailure::new("503"));
        let object = Object {
            name: name.clone(),
            size: 0,
            modified: 0,
        };
        wanted.add(object.clone());
        let outage = (0..100).take_while(|_| wanted.note_failure(&name, &failure, false));
        assert_eq!(outage.count() as u32, MAX_FAILURES - 1);
        for _ in 0..100 {
            wanted.add(object.clone());
            wanted.wake(Instant::now());
            assert!(wanted.is_empty());
            wanted.wake(Instant::now() + POSTPONEMENT);
            assert_eq!(wanted.objects().count(), 1);
            assert!(!wanted.note_failure(&name, &failure, false));
        }
    }
}
