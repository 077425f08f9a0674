//! Reads a bucket for `rfuzz status` and `rfuzz triage`, and writes nothing to it.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::address::BucketAddress;
use super::bucket::Bucket;
use super::filter::{self, Object, ObjectFilter};
use super::format::{self, ObjectKind};
use super::pace::{self, StoreClock};
use super::record::HostRecord;
use crate::config::Remote;
use crate::problem::Problem;
use crate::signals;
use crate::status::Snapshot;
use crate::store::atomic;

pub struct Host {
    /// The host's totals. `instance` is its name, and `timing.now` the time of its record.
    pub snapshot: Snapshot,
    pub workers: u32,
    pub alive: bool,
}

/// Every host that ever took part, by name, as its latest record describes it.
pub fn hosts(remote: &Remote) -> Result<Vec<Host>> {
    let mut survey = Survey::open(remote)?;
    let mut records = survey.list_hosts()?;
    records.sort_by_key(|record| (record.modified, record.name.stamp));
    let by_host = records
        .into_iter()
        .map(|record| (record.name.host.clone(), record));
    let latest: Vec<_> = by_host.collect::<BTreeMap<_, _>>().into_values().collect();

    let now = StoreClock::default().now();
    let mut hosts = BTreeMap::new();
    let mut describe = |object: &Object, body: &[u8]| {
        let record: HostRecord =
            serde_json::from_slice(body).context("it is not a status record")?;
        let silence_s = now.saturating_sub(object.modified);
        let alive = !record.stopped && silence_s <= pace::silence_limit_s(record.interval_s);
        let host = Host {
            snapshot: record.to_snapshot(&object.name.host, object.modified, alive),
            workers: record.workers,
            alive,
        };
        hosts.insert(object.name.host.clone(), host);
        Ok(())
    };
    // A record that vanished after the listing has just been replaced by its host.
    let replaced = survey.read_each(&latest, &mut describe)?;
    if !replaced.is_empty() {
        let mut fresh = survey.list(ObjectKind::Hosts)?;
        fresh.retain(|record| replaced.contains(&record.name.host));
        survey.read_each(&fresh, &mut describe)?;
    }
    Ok(hosts.into_values().collect())
}

/// Saves each distinct crash in the directory `into`, named by its SHA-1.
pub fn download_crashes(remote: &Remote, into: &Path) -> Result<Vec<PathBuf>> {
    let mut survey = Survey::open(remote)?;
    let mut batches = survey.list(ObjectKind::Crashes)?;
    if batches.is_empty() {
        survey.list_hosts()?;
    }
    batches.sort_by_key(|batch| batch.name.stamp);
    atomic::create_dirs(into).with_context(|| format!("cannot create {}", into.display()))?;

    let mut crashes = Vec::new();
    let mut saved = HashSet::new();
    let mut written = Ok(());
    survey.read_each(&batches, &mut |_, body| {
        for input in format::unpack(body)? {
            let path = into.join(format::sha1(input));
            if written.is_ok() && saved.insert(path.clone()) {
                written = save(&path, input);
                crashes.push(path);
            }
        }
        Ok(())
    })?;
    written.map(|()| crashes)
}

fn save(path: &Path, input: &[u8]) -> Result<()> {
    atomic::replace(path, input).with_context(|| format!("cannot write {}", path.display()))
}

struct Survey<'a> {
    url: &'a str,
    bucket: Bucket,
    filter: ObjectFilter,
}

impl<'a> Survey<'a> {
    fn open(remote: &'a Remote) -> Result<Self> {
        Ok(Self {
            url: &remote.url,
            bucket: Bucket::open(&BucketAddress::of(remote)?)?,
            filter: ObjectFilter::default(),
        })
    }

    fn list(&mut self, kind: ObjectKind) -> Result<Vec<Object>, Problem> {
        let listing = self.bucket.list(&kind.folder(), None);
        let listing = listing.map_err(|failure| failure.explain(self.url))?;
        Ok(self.filter.select(kind, listing))
    }

    /// Fails if there is none, since a mistyped prefix must not pass for a campaign with no bugs.
    fn list_hosts(&mut self) -> Result<Vec<Object>, Problem> {
        let records = self.list(ObjectKind::Hosts)?;
        if records.is_empty() {
            return Err(
                Problem::new(format!("there is no campaign at {}", self.url))
                    .evidence(format!(
                        "no host has a record under {}/",
                        ObjectKind::Hosts.folder()
                    ))
                    .cure("give the URL exactly as it was given to --sync-url"),
            );
        }
        Ok(records)
    }

    /// Skips each object that `accept` finds fault with. Returns the hosts of those that vanished.
    fn read_each(
        &mut self,
        mut objects: &[Object],
        accept: &mut dyn FnMut(&Object, &[u8]) -> Result<()>,
    ) -> Result<HashSet<String>> {
        let mut vanished = HashSet::new();
        while !objects.is_empty() {
            ensure!(!signals::stop_requested(), "interrupted");
            let names = filter::first_group(objects);
            for (object, body) in objects.iter().zip(self.bucket.get(&names)) {
                match body {
                    Ok(body) => {
                        let verified = object.name.verify(&body);
                        if let Err(flaw) = verified.and_then(|()| accept(object, &body)) {
                            self.filter.skip(&object.name.key(), flaw);
                        }
                    }
                    Err(failure) if failure.is_missing => {
                        vanished.insert(object.name.host.clone());
                    }
                    Err(failure) => return Err(failure.explain(self.url).into()),
                }
            }
            objects = &objects[names.len()..];
        }
        Ok(vanished)
    }
}
