//! The finds of other instances, on this machine and in the object store.

use std::collections::VecDeque;
use std::path::Path;

use anyhow::Result;

use super::remote::Link;
use super::{Import, Peers};
use crate::config::Config;
use crate::status::Snapshot;
use crate::{log, signals};

/// Taken at a time, which bounds both memory and the pause in our own fuzzing.
const PORTION: usize = 32;

pub struct Imports {
    pub peers: Peers,
    link: Option<Link>,
    waiting: VecDeque<Import>,
}

impl Imports {
    pub fn start(config: &Config, instance_dir: &Path) -> Result<Self> {
        let output = &config.output;
        let connect = |remote| Link::start(remote, &output.root, &output.instance);
        Ok(Self {
            peers: Peers::new(config, instance_dir),
            link: config.sharing.remote.as_ref().map(connect).transpose()?,
            waiting: VecDeque::new(),
        })
    }

    /// The next input to run. Asking again means that it has run, unless it was put back.
    pub fn next(&mut self) -> Result<Option<Import>> {
        if signals::take_sync_request() {
            self.sync_now();
        }
        if self.waiting.is_empty() {
            self.peers.commit()?;
            self.waiting.extend(self.peers.poll(PORTION));
            if let Some(link) = &mut self.link {
                let fetched = link.poll(PORTION).into_iter();
                self.waiting
                    .extend(fetched.filter(|import| self.peers.admit(&import.data)));
            }
        }
        Ok(self.waiting.pop_front())
    }

    fn sync_now(&mut self) {
        if !self.peers.is_enabled() {
            return log::info("SIGUSR2 asks for a sync, but AFL_NO_SYNC is set.");
        }
        log::info("Syncing now, as SIGUSR2 asks.");
        self.peers.list_again();
        if let Some(link) = &self.link {
            link.sync_now();
        }
    }

    pub fn put_back(&mut self, import: Import) {
        self.waiting.push_front(import);
    }

    pub fn report(&mut self, snapshot: &mut Snapshot) {
        if let Some(link) = &mut self.link {
            snapshot.remote = Some(link.status());
            link.report(snapshot);
        }
    }

    /// Uploads what is still waiting.
    pub fn finish(&mut self, snapshot: &mut Snapshot) {
        if let Some(link) = self.link.take() {
            snapshot.remote = Some(link.finish());
        }
    }
}
