//! Replaces many small, old queue batches by a few full ones, a step at a time.
//!
//! A merged batch is an ordinary one with a fresh stamp, so every host finds it in its next poll.
//! Its sources are deleted only once the store is seen to hold it. An interrupted merge, or two at
//! once, thus leave an input in the store twice at worst.

use std::collections::{HashSet, VecDeque};

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::bucket::{Bucket, PARALLEL_DOWNLOADS};
use super::failure::RequestFailure;
use super::filter::{self, Object, ObjectFilter};
use super::format::{self, MAX_BATCH_INPUTS, ObjectKind, ObjectName, USUAL_BATCH_BYTES};
use super::journal::{Journal, JournalKey};
use super::pace::StoreClock;
use crate::log;

/// By then every running host has fetched a batch, even in the largest fleet.
const LEAST_AGE_S: u64 = 1800;
/// Fewer batches cost a new host less than merging them costs the fleet.
const LEAST_SOURCES: usize = 64;
/// These begin the place of a host's name. A full batch is never merged again.
const FULL: &str = "merged-full";
const PARTIAL: &str = "merged-rest";

/// Why a merge ended early.
pub enum MergeError {
    /// Another host is at work, or the store has failed for now.
    Transient(RequestFailure),
    /// To go on would only add copies.
    CannotDelete(RequestFailure),
}

#[derive(Default)]
pub struct Merge {
    /// Oldest first.
    sources: VecDeque<Object>,
    /// Hashes of the inputs that have gone into a merged batch, or into `inputs`.
    taken: HashSet<u128>,
    /// Of the next merged batch.
    inputs: Vec<Vec<u8>>,
    bytes: usize,
    /// The sources of `inputs`.
    absorbed: Vec<ObjectName>,
    /// Sources whose inputs the store now holds in a merged batch.
    obsolete: Vec<ObjectName>,
    deleted: usize,
    written: usize,
}

/// What a merge borrows from its host's exchange.
pub struct MergeContext<'a> {
    pub host: &'a str,
    pub bucket: &'a Bucket,
    pub clock: &'a StoreClock,
    pub filter: &'a mut ObjectFilter,
    pub journal: &'a mut Journal,
}

impl Merge {
    /// None if there is too little to merge.
    pub fn plan(context: &mut MergeContext) -> Result<Option<Self>, MergeError> {
        let listing = context.bucket.list(&ObjectKind::Queue.folder(), None);
        let listing = listing.map_err(MergeError::Transient)?;
        let mut sources = context.filter.select(ObjectKind::Queue, listing);
        let latest = context.clock.now().saturating_sub(LEAST_AGE_S);
        sources.retain(|batch| {
            let is_small = batch.size < USUAL_BATCH_BYTES as u64 / 2;
            is_small && batch.name.stamp <= latest && !batch.name.host.starts_with(FULL)
        });
        if sources.len() < LEAST_SOURCES {
            return Ok(None);
        }
        // No batch has this name, so this only asks whether deleting is allowed.
        delete(
            context.bucket,
            &[ObjectName::of(ObjectKind::Queue, 0, PARTIAL, b"")],
        )?;
        sources.sort_by_key(|batch| batch.name.stamp);
        Ok(Some(Self {
            sources: sources.into(),
            ..Self::default()
        }))
    }

    /// Makes a few requests. True once the merge is complete.
    pub fn step(&mut self, context: &mut MergeContext) -> Result<bool, MergeError> {
        if !self.obsolete.is_empty() {
            let kept = self.obsolete.len().saturating_sub(4 * PARALLEL_DOWNLOADS);
            let group = self.obsolete.split_off(kept);
            delete(context.bucket, &group)?;
            self.deleted += group.len();
        } else if !self.sources.is_empty() {
            self.read_group(context).map_err(MergeError::Transient)?;
        } else if !self.absorbed.is_empty() {
            self.write(PARTIAL, context)
                .map_err(MergeError::Transient)?;
        } else {
            let (deleted, written) = (self.deleted, self.written);
            log::info(format!(
                "Merged {deleted} old batches in the store into {written}."
            ));
            return Ok(true);
        }
        Ok(false)
    }

    /// A source that cannot be read stays where it is.
    fn read_group(&mut self, context: &mut MergeContext) -> Result<(), RequestFailure> {
        let names = filter::first_group(&self.sources);
        self.sources.drain(..names.len());
        let bodies = context.bucket.get(&names);
        let is_outage = bodies.iter().all(Result::is_err);
        for (name, body) in names.into_iter().zip(bodies) {
            let body = match body {
                Ok(body) => body,
                Err(failure) if failure.is_missing || is_outage => return Err(failure),
                Err(_) => continue,
            };
            let Ok(inputs) = name.verify(&body).and_then(|()| format::unpack(&body)) else {
                continue;
            };
            if self.bytes >= USUAL_BATCH_BYTES
                || self.inputs.len() + inputs.len() > MAX_BATCH_INPUTS
            {
                self.write(FULL, context)?;
            }
            for input in inputs {
                if self.taken.insert(xxh3_128(input)) {
                    self.bytes += input.len();
                    self.inputs.push(input.to_vec());
                }
            }
            self.absorbed.push(name);
        }
        Ok(())
    }

    fn write(&mut self, label: &str, context: &mut MergeContext) -> Result<(), RequestFailure> {
        if !self.inputs.is_empty() {
            let body = format::pack(self.inputs.iter().map(Vec::as_slice));
            // Two hosts that merge at once must not write to one key, as one upload may fail.
            let host = format!("{label}-{:016x}", xxh3_64(context.host.as_bytes()));
            let name = (context.bucket).publish(ObjectKind::Queue, &host, body, context.clock)?;
            let journal = &mut *context.journal;
            if (self.absorbed.iter()).all(|source| journal.knows(JournalKey::of_batch(source))) {
                journal.note(JournalKey::of_batch(&name));
            }
            self.written += 1;
        }
        self.inputs.clear();
        self.bytes = 0;
        self.obsolete.append(&mut self.absorbed);
        Ok(())
    }
}

fn delete(bucket: &Bucket, names: &[ObjectName]) -> Result<(), MergeError> {
    bucket
        .delete(names)
        .map_err(|failure| match failure.is_refusal {
            true => MergeError::CannotDelete(failure),
            false => MergeError::Transient(failure),
        })
}
