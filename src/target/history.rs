//! The inputs that a persistent process ran before it crashed.

use std::collections::VecDeque;

pub struct History {
    capacity: usize,
    /// The latest inputs of the living process, oldest first.
    recent: VecDeque<Vec<u8>>,
    before_crash: Vec<Vec<u8>>,
}

impl History {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            recent: VecDeque::new(),
            before_crash: Vec::new(),
        }
    }

    /// The process ran `input` and lives on.
    #[inline]
    pub fn survived(&mut self, input: &[u8]) {
        if self.capacity == 0 {
            return;
        }
        let oldest = (self.recent.len() == self.capacity).then(|| self.recent.pop_front());
        let mut buffer = oldest.flatten().unwrap_or_default();
        input.clone_into(&mut buffer);
        self.recent.push_back(buffer);
    }

    /// The process is gone.
    #[inline]
    pub fn ended(&mut self, crashed: bool) {
        if crashed {
            self.before_crash = self.recent.drain(..).collect();
        }
        self.recent.clear();
    }

    /// Oldest first, and without the input that crashed.
    pub fn before_crash(&self) -> &[Vec<u8>] {
        &self.before_crash
    }
}
