//! Where other threads leave things for the display. Posting never waits for output.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::Summary;
use super::view::Message;
use crate::status::Snapshot;

/// Messages beyond this many, piled up behind a blocked stdout, are dropped.
const MAX_WAITING_MESSAGES: usize = 4096;

pub enum DisplayEnd {
    Summarised(Summary),
    Silent,
}

#[derive(Default)]
pub struct Mail {
    /// Only the newest set is kept.
    pub snapshots: Option<Vec<Snapshot>>,
    pub messages: Vec<Message>,
    pub ending: Option<DisplayEnd>,
}

#[derive(Default)]
pub struct Mailbox {
    mail: Mutex<Mail>,
    urgent: Condvar,
}

impl Mailbox {
    pub fn post_snapshots(&self, snapshots: Vec<Snapshot>) {
        self.lock().snapshots = Some(snapshots);
    }

    pub fn post_message(&self, message: Message) {
        let mut mail = self.lock();
        if mail.messages.len() < MAX_WAITING_MESSAGES {
            mail.messages.push(message);
        }
        self.urgent.notify_one();
    }

    /// The first ending stands.
    pub fn end(&self, ending: DisplayEnd) {
        self.lock().ending.get_or_insert(ending);
        self.urgent.notify_one();
    }

    /// Takes all mail, after `timeout` or as soon as a message or an ending comes.
    pub fn collect(&self, timeout: Duration) -> Mail {
        let can_wait = |mail: &mut Mail| mail.messages.is_empty() && mail.ending.is_none();
        let (mut mail, _) = self
            .urgent
            .wait_timeout_while(self.lock(), timeout, can_wait)
            .unwrap_or_else(PoisonError::into_inner);
        std::mem::take(&mut *mail)
    }

    fn lock(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
