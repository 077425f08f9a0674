//! The fuzzing thread's end of the link. Only starting and finishing ever wait.

use std::fs;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::PEER_NAME;
use super::address::{self, BucketAddress};
use super::bucket::Bucket;
use super::exchange::Exchange;
use super::format::ObjectKind;
use super::journal::Journal;
use super::stall::StallDetector;
use super::sync_thread::{SharedState, SyncThread};
use crate::config::Remote;
use crate::status::{Phase, RemoteStatus, Snapshot};
use crate::sync::Import;
use crate::{log, signals};

/// A store that takes longer than this over one task is called slow.
const SLOW: Duration = Duration::from_secs(3);
/// How long [`check`] waits for an answer before it lets the campaign start without one.
const CHECK_PATIENCE: Duration = Duration::from_secs(2);
/// The last upload gets this long: schedulers often send SIGKILL 10 s after SIGTERM.
const FLUSH_PATIENCE: Duration = Duration::from_secs(8);
/// So much of it passes without a word, and is all that a stalled store gets after a signal.
const QUIET_PATIENCE: Duration = Duration::from_secs(1);
const FLUSH_TICK: Duration = Duration::from_millis(50);

/// Fails on settings that can never work. A store that is merely down or slow passes.
pub fn check(remote: &Remote) -> Result<()> {
    address::host_name(remote, Path::new("."))?;
    let address = BucketAddress::of(remote)?;
    if let BucketAddress::Directory(directory) = &address {
        fs::create_dir_all(directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
    }
    let bucket = Bucket::open(&address)?;
    let (answer, answered) = mpsc::channel();
    // No batch is filed at time zero, so this asks for an empty listing.
    let probe = move || answer.send(bucket.list(&ObjectKind::Queue.folder_at(0), None).err());
    thread::Builder::new().spawn(probe)?;
    match answered.recv_timeout(CHECK_PATIENCE) {
        Ok(Some(failure)) if failure.cure.is_some() => Err(failure.explain(&remote.url).into()),
        _ => Ok(()),
    }
}

/// Shares the finds of a whole output directory with other hosts.
pub struct Link {
    shared: SharedState,
    stall_detector: StallDetector,
    /// Dropping it asks the thread to flush and end.
    stop: Option<Sender<()>>,
    /// Disconnects when the thread has ended.
    ended: Receiver<()>,
    imports: u32,
}

impl Link {
    /// Keeps its own state in the directory of `instance`, which must exist.
    pub fn start(remote: &Remote, output_root: &Path, instance: &str) -> Result<Self> {
        let host = address::host_name(remote, output_root)?;
        let bucket = Bucket::open(&BucketAddress::of(remote)?)?;
        let nested = output_root.join(instance);
        // A resumed directory in AFL's flat layout is its own instance.
        let instance_dir = if nested.is_dir() {
            &nested
        } else {
            output_root
        };
        let journal = Journal::open(instance_dir, &remote.url);
        let (shared, stall_detector) = (SharedState::default(), bucket.stall_detector());
        let sync_thread = SyncThread::new(
            Exchange::new(bucket, host, output_root, journal),
            shared.clone(),
        );
        let (stop, stopped) = mpsc::channel();
        let (running, ended) = mpsc::channel();
        let work = move || {
            sync_thread.run(&stopped);
            drop(running);
        };
        (thread::Builder::new().name("bucket".into()).spawn(work))
            .context("cannot start the thread for the store")?;
        Ok(Self {
            shared,
            stall_detector,
            stop: Some(stop),
            ended,
            imports: 0,
        })
    }

    /// Up to `limit` inputs from other hosts. Calling it means that the previous ones have run.
    pub fn poll(&mut self, limit: usize) -> Vec<Import> {
        let inputs = self.shared.lock().inbox.take(limit);
        let import = |data| {
            let source_id = self.imports;
            self.imports = source_id.wrapping_add(1);
            Import {
                peer: PEER_NAME.to_owned(),
                source_id,
                data,
            }
        };
        inputs.into_iter().map(import).collect()
    }

    /// Has the thread publish and poll without waiting for its next round.
    pub fn sync_now(&self) {
        self.shared.lock().is_sync_requested = true;
    }

    /// Gives the figures for the next status record. Nothing is exchanged before the seeds have run.
    pub fn report(&mut self, snapshot: &Snapshot) {
        if snapshot.phase != Phase::Starting {
            self.shared.lock().snapshot = Some(snapshot.clone());
        }
    }

    pub fn status(&self) -> RemoteStatus {
        let state = self.shared.lock();
        let waited = state.busy_since.map(|since| since.elapsed());
        let slow = waited.filter(|&waited| waited >= SLOW);
        let slow = slow.map(|waited| format!("slow: waiting for {} s", waited.as_secs()));
        RemoteStatus {
            trouble: state.status.trouble.clone().or(slow),
            ..state.status.clone()
        }
    }

    /// Publishes what is left. Dropping the link does the same.
    pub fn finish(mut self) -> RemoteStatus {
        self.flush(signals::stop_requested());
        self.status()
    }

    /// As [`Self::finish`], for a store that has just been seen to work, at a pace unknown here.
    pub fn finish_patiently(mut self) -> RemoteStatus {
        self.flush(false);
        self.status()
    }

    fn flush(&mut self, is_hurried: bool) {
        let Some(stop) = self.stop.take() else {
            return;
        };
        if let Some(snapshot) = &mut self.shared.lock().snapshot {
            snapshot.phase = Phase::Stopped;
        }
        let asked = Instant::now();
        drop(stop);
        if !self.wait_for_thread(asked, is_hurried) {
            self.shared.lock().status.trouble = Some("it did not answer in time".to_owned());
        }
        if let Some(reason) = self.status().trouble {
            log::warn(format!(
                "The store may lack the last finds ({reason}); a resume with -i - publishes them."
            ));
        }
    }

    /// False if the thread is left behind, still at work.
    fn wait_for_thread(&self, asked: Instant, is_hurried: bool) -> bool {
        let mut pause = QUIET_PATIENCE;
        while self.ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            crate::heartbeat::beat();
            let now = Instant::now();
            if now >= asked + FLUSH_PATIENCE
                || (is_hurried && self.stall_detector.has_stalled(asked, now))
            {
                return false;
            }
            if pause == QUIET_PATIENCE {
                log::warn("Waiting for the store to take the last finds.");
            }
            pause = FLUSH_TICK;
        }
        true
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.flush(signals::stop_requested());
    }
}
