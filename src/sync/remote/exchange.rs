//! One host's dealings with the bucket: report, publish, poll and fetch. Every call may block.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::bucket::{Bucket, UPLOAD_LIMIT_S};
use super::failure::RequestFailure;
use super::filter::{self, Object, ObjectFilter};
use super::format::{self, ObjectKind, ObjectName, SHARD_SECONDS};
use super::inbox::Download;
use super::journal::{Journal, JournalKey};
use super::merge::{Merge, MergeContext, MergeError};
use super::outbox::{Lane, Outbox};
use super::pace::{self, StoreClock};
use super::record::HostRecord;
use super::wanted::WantedBatches;
use crate::batch::MAX_INPUT_LEN;
use crate::log;
use crate::status::{RemoteStatus, Snapshot};

/// Each poll lists from this long before the previous one, to allow for the slowest upload that
/// counts and for clock errors.
const OVERLAP_S: u64 = UPLOAD_LIMIT_S + 10;
/// After a longer gap, one listing of everything is cheaper than one for each shard.
const MAX_SHARDS: u64 = 100;

pub struct Exchange {
    bucket: Bucket,
    host: String,
    root: PathBuf,
    clock: StoreClock,
    journal: Journal,
    outbox: Outbox,
    filter: ObjectFilter,
    /// When the last complete poll began.
    polled_at: Option<u64>,
    wanted: WantedBatches,
    /// This process's latest status record.
    own_record: Option<ObjectName>,
    /// How many live hosts have names that sort before this one's.
    rank: u32,
    merge: Option<Merge>,
    /// Downloaded inputs that were too long, and how many of them the user has been told of.
    cut_inputs: (u64, u64),
    cannot_delete: bool,
    status: RemoteStatus,
}

impl Exchange {
    pub fn new(bucket: Bucket, host: String, root: &Path, journal: Journal) -> Self {
        Self {
            bucket,
            host,
            root: root.to_owned(),
            clock: StoreClock::default(),
            outbox: Outbox::new(root, &journal),
            journal,
            filter: ObjectFilter::default(),
            polled_at: None,
            wanted: WantedBatches::default(),
            own_record: None,
            rank: 0,
            merge: None,
            cut_inputs: (0, 0),
            cannot_delete: false,
            status: RemoteStatus::default(),
        }
    }

    pub fn status(&self) -> RemoteStatus {
        RemoteStatus {
            waiting: self.outbox.waiting() as u64,
            ..self.status.clone()
        }
    }

    pub fn requests(&self) -> u64 {
        self.bucket.requests()
    }

    /// Until it has, the clock and the journal are unchecked, and nothing else may be sent.
    pub fn has_reported(&self) -> bool {
        self.own_record.is_some()
    }

    pub fn rank(&self) -> u32 {
        self.rank
    }

    pub fn is_merging(&self) -> bool {
        self.merge.is_some()
    }

    pub fn wants_batches(&self) -> bool {
        !self.wanted.is_empty()
    }

    pub fn has_caught_up(&self) -> bool {
        self.polled_at.is_some() && self.wanted.is_empty()
    }

    pub fn scan(&mut self, kind: ObjectKind, last: bool) {
        self.outbox.scan(kind, &mut self.journal, last);
    }

    pub fn has_to_publish(&self, lane: Lane) -> bool {
        self.outbox.has(lane)
    }

    /// Takes note of downloads that have run.
    pub fn record(&mut self, keys: &[JournalKey]) {
        self.journal.record(keys);
    }

    /// Replaces this host's status record, counts the hosts and checks the clock.
    pub fn report(&mut self, own: &Snapshot) -> Result<(), RequestFailure> {
        let listing = self.bucket.list(&ObjectKind::Hosts.folder(), None)?;
        let records = self.filter.select(ObjectKind::Hosts, listing);
        let (earlier, others): (Vec<_>, Vec<_>) = records
            .into_iter()
            .partition(|record| record.name.host == self.host);
        if earlier.is_empty() && !self.journal.is_empty() {
            self.confirm_emptied()?;
            self.start_afresh();
        }

        self.count_hosts(&others);
        let interval_s = pace::report_limit(self.status.hosts).as_secs();
        let record = HostRecord::gather(&self.root, own, interval_s);
        let body =
            serde_json::to_vec(&record).map_err(|error| RequestFailure::new(error.to_string()))?;
        let name = ObjectName::of(ObjectKind::Hosts, self.clock.now(), &self.host, &body);
        self.bucket.put(&name, body)?;
        let ended = self.clock.now();
        match self.bucket.modified(&name) {
            Ok(stored) => self.clock.correct(name.stamp, ended, stored),
            // Another process with this host's name has replaced the record already.
            Err(failure) if failure.is_missing => {}
            Err(failure) => return Err(failure),
        }
        self.delete(
            earlier
                .iter()
                .map(|old| &old.name)
                .filter(|&old| *old != name),
        );
        self.own_record = Some(name);
        Ok(())
    }

    /// Publishing everything again is costly, so a listing's word alone is not taken for it.
    fn confirm_emptied(&self) -> Result<(), RequestFailure> {
        match self
            .own_record
            .as_ref()
            .map(|name| self.bucket.modified(name))
        {
            Some(Ok(_)) => Err(RequestFailure::new(
                "its listing lacks an object that it holds",
            )),
            Some(Err(failure)) if !failure.is_missing => Err(failure),
            _ => Ok(()),
        }
    }

    fn start_afresh(&mut self) {
        log::info("The store has no record of this host, so all that it lacks is published.");
        self.journal.forget();
        self.outbox = Outbox::new(&self.root, &self.journal);
        self.wanted.clear();
        self.polled_at = None;
        self.merge = None;
        self.scan(ObjectKind::Queue, false);
    }

    fn count_hosts(&mut self, others: &[Object]) {
        let silence_s = pace::silence_limit_s(pace::report_limit(self.status.hosts).as_secs());
        let since = self.clock.now().saturating_sub(silence_s);
        let recent = others.iter().filter(|record| record.modified >= since);
        let names: HashSet<_> = recent.map(|record| &record.name.host).collect();
        self.status.hosts = names.len() as u32 + 1;
        self.rank = names.iter().filter(|&&name| *name < self.host).count() as u32;
    }

    /// Records that stay behind make listings longer, and do no other harm.
    fn delete<'a>(&mut self, names: impl Iterator<Item = &'a ObjectName>) {
        let failure = self.bucket.delete(names).err();
        if let Some(refusal) = failure.filter(|failure| failure.cure.is_some())
            && !std::mem::replace(&mut self.cannot_delete, true)
        {
            log::warn(format!(
                "This host's old status records cannot be deleted: {refusal}."
            ));
        }
    }

    /// Uploads one batch from `lane`.
    pub fn publish(&mut self, lane: Lane) -> Result<(), RequestFailure> {
        let draft = self.outbox.draft(lane, &self.journal);
        let mut keys = draft.files.clone();
        if !draft.inputs.is_empty() {
            let body = format::pack(draft.inputs.values().map(Vec::as_slice));
            let name = self
                .bucket
                .publish(lane.kind(), &self.host, body, &self.clock)?;
            keys.extend(
                draft
                    .inputs
                    .keys()
                    .copied()
                    .chain([JournalKey::of_batch(&name)]),
            );
            self.status.uploaded += draft.inputs.len() as u64;
        }
        self.journal.record(&keys);
        self.outbox.remove(lane, &draft);
        Ok(())
    }

    /// Lists the batches that have appeared since the last poll; the first lists them all.
    pub fn poll(&mut self) -> Result<(), RequestFailure> {
        let now = self.clock.now();
        let overlap_s = OVERLAP_S + self.bucket.listing_lag_s();
        let from = self
            .polled_at
            .map_or(0, |last| last.min(now).saturating_sub(overlap_s));
        let shards = from / SHARD_SECONDS..=now / SHARD_SECONDS;
        let mut listing = Vec::new();
        if shards.end() - shards.start() > MAX_SHARDS {
            listing = self.bucket.list(&ObjectKind::Queue.folder(), None)?;
        } else {
            for start in shards.map(|shard| from.max(shard * SHARD_SECONDS)) {
                let after = ObjectKind::Queue.key_before(start);
                listing.extend(
                    self.bucket
                        .list(&ObjectKind::Queue.folder_at(start), Some(&after))?,
                );
            }
        }
        for batch in self.filter.select(ObjectKind::Queue, listing) {
            if !self.journal.knows(JournalKey::of_batch(&batch.name)) {
                self.wanted.add(batch);
            }
        }
        self.wanted.wake(Instant::now());
        self.polled_at = Some(now);
        Ok(())
    }

    /// Downloads the next few batches, and delivers what is new in each.
    pub fn fetch(&mut self, deliver: &mut dyn FnMut(Download)) -> Result<(), RequestFailure> {
        let mut names = filter::first_group(self.wanted.objects());
        let mut in_group = HashSet::new();
        names.retain(|name| {
            let key = JournalKey::of_batch(name);
            if self.journal.knows(key) {
                self.wanted.remove(name);
                return false;
            }
            in_group.insert(key)
        });

        let bodies = self.bucket.get(&names);
        let others_arrived = bodies.iter().any(Result::is_ok);
        let (mut outcome, mut is_listing_stale) = (Ok(()), false);
        for (name, body) in names.iter().zip(bodies) {
            match body.and_then(|body| self.accept(name, &body)) {
                Ok(download) => {
                    self.wanted.remove(name);
                    download.into_iter().for_each(&mut *deliver);
                }
                Err(failure) if failure.is_missing && self.wanted.note_missing(name) => {
                    is_listing_stale = true;
                }
                Err(failure) => {
                    if self.wanted.note_failure(name, &failure, others_arrived) {
                        outcome = Err(failure);
                    }
                }
            }
        }
        if is_listing_stale {
            self.wanted.clear();
            self.polled_at = None;
        }
        self.report_cut_inputs();
        outcome
    }

    /// None for an object that is damaged in the store, where another download would not help.
    fn accept(
        &mut self,
        name: &ObjectName,
        body: &[u8],
    ) -> Result<Option<Download>, RequestFailure> {
        match self.open(name, body) {
            Ok(download) => Ok(Some(download)),
            Err(_) if self.wanted.listed_size(name) != Some(body.len() as u64) => Err(
                RequestFailure::new("a download is not the object that was listed"),
            ),
            Err(flaw) => {
                self.filter.skip(&name.key(), flaw);
                Ok(None)
            }
        }
    }

    /// Warns each time that the count has doubled.
    fn report_cut_inputs(&mut self) {
        let (count, told) = self.cut_inputs;
        if self.wanted.is_empty() && count > 0 && count >= 2 * told {
            log::warn(format!(
                "Inputs from the store: {count} oversize cut to 1 MiB so far."
            ));
            self.cut_inputs.1 = count;
        }
    }

    /// Begins a merge of old batches if that is worth it, or takes the next step of one.
    pub fn merge(&mut self) -> Result<(), MergeError> {
        let mut context = MergeContext {
            host: &self.host,
            bucket: &self.bucket,
            clock: &self.clock,
            filter: &mut self.filter,
            journal: &mut self.journal,
        };
        self.merge = match self.merge.take() {
            Some(mut merge) => (!merge.step(&mut context)?).then_some(merge),
            None => Merge::plan(&mut context)?,
        };
        Ok(())
    }

    fn open(&mut self, name: &ObjectName, body: &[u8]) -> anyhow::Result<Download> {
        name.verify(body)?;
        let mut download = Download {
            inputs: Default::default(),
            keys: vec![JournalKey::of_batch(name)],
        };
        for input in format::unpack(body)? {
            let key = JournalKey::of_input(ObjectKind::Queue, input);
            if !input.is_empty() && self.journal.note(key) {
                download.keys.push(key);
                self.cut_inputs.0 += u64::from(input.len() > MAX_INPUT_LEN);
                download
                    .inputs
                    .push_back(input[..input.len().min(MAX_INPUT_LEN)].to_vec());
            }
        }
        self.journal.note(JournalKey::of_batch(name));
        self.status.downloaded += download.inputs.len() as u64;
        Ok(download)
    }
}

#[cfg(test)]
mod tests;
