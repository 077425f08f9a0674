//! All that the display knows: the newest figures, their history and the latest messages.

use std::collections::VecDeque;

use super::history::Timeline;
use crate::log::Level;
use crate::status::{Snapshot, totals};

/// More than the tallest screen shows.
const KEPT_MESSAGES: usize = 64;

#[derive(Clone)]
pub struct Message {
    pub level: Level,
    /// The log has made it harmless.
    pub text: String,
}

impl Message {
    pub fn new(level: Level, text: &str) -> Self {
        Self {
            level,
            text: text.into(),
        }
    }

    pub fn as_line(&self) -> String {
        self.level.mark(&self.text) + "\n"
    }
}

#[derive(Default)]
pub struct View {
    /// One for each worker; empty until the campaign first reports.
    pub workers: Vec<Snapshot>,
    pub total: Snapshot,
    pub history: Timeline,
    pub messages: VecDeque<Message>,
}

impl View {
    pub fn update(&mut self, snapshots: Option<Vec<Snapshot>>, news: &[Message]) {
        if let Some(snapshots) = snapshots {
            self.total = totals::of(&snapshots);
            self.history.record(&self.total);
            self.workers = snapshots;
        }
        self.messages.extend(news.iter().cloned());
        let surplus = self.messages.len().saturating_sub(KEPT_MESSAGES);
        self.messages.drain(..surplus);
    }

    pub fn has_figures(&self) -> bool {
        !self.workers.is_empty()
    }
}
