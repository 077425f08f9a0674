//! Downloaded inputs on their way to the fuzzing thread.

use std::collections::VecDeque;

use super::journal::JournalKey;

/// Downloads pause at either limit until the fuzzing thread has caught up.
const MAX_BYTES: usize = 4 << 20;
const MAX_INPUTS: usize = 20_000;

/// What was new in one batch.
pub struct Download {
    pub inputs: VecDeque<Vec<u8>>,
    /// To be recorded once every input has run; until then a resume fetches the batch again.
    pub keys: Vec<JournalKey>,
}

#[derive(Default)]
pub struct Inbox {
    downloads: VecDeque<Download>,
    bytes: usize,
    inputs: usize,
    handed_over: Vec<JournalKey>,
    finished: Vec<JournalKey>,
}

impl Inbox {
    pub fn has_room(&self) -> bool {
        self.bytes < MAX_BYTES && self.inputs < MAX_INPUTS
    }

    pub fn push(&mut self, download: Download) {
        self.bytes += download.inputs.iter().map(Vec::len).sum::<usize>();
        self.inputs += download.inputs.len();
        self.downloads.push_back(download);
    }

    /// Up to `limit` inputs. Calling it means that those of the previous call have run.
    pub fn take(&mut self, limit: usize) -> Vec<Vec<u8>> {
        self.finished.append(&mut self.handed_over);
        let mut taken = Vec::new();
        while let Some(download) = self.downloads.front_mut() {
            let count = download.inputs.len().min(limit - taken.len());
            taken.extend(download.inputs.drain(..count));
            if !download.inputs.is_empty() {
                break;
            }
            self.handed_over.append(&mut download.keys);
            self.downloads.pop_front();
        }
        self.bytes -= taken.iter().map(Vec::len).sum::<usize>();
        self.inputs -= taken.len();
        taken
    }

    /// The keys of the downloads that have run since the last call.
    pub fn take_finished(&mut self) -> Vec<JournalKey> {
        std::mem::take(&mut self.finished)
    }
}

#[cfg(test)]
mod tests {
    use super::super::format::ObjectKind;
    use super::*;

    #[test]
    fn a_download_is_finished_only_when_its_last_input_has_run() {
        let key = JournalKey::of_input(ObjectKind::Queue, b"");
        let mut inbox = Inbox::default();
        inbox.push(Download {
            inputs: [vec![0; MAX_BYTES], vec![1], vec![2]].into(),
            keys: vec![key],
        });
        assert!(!inbox.has_room());
        assert_eq!(inbox.take(2).len(), 2);
        assert!(inbox.has_room());
        assert_eq!(inbox.take(2), [[2]]);
        assert_eq!(inbox.take_finished(), []);
        assert!(inbox.take(2).is_empty());
        assert_eq!(inbox.take_finished(), [key]);
    }
}
