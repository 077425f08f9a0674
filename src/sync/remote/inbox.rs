//! Downloaded inputs on their way to the fuzzing thread.

use std::collections::VecDeque;

use super::journal::Mark;

/// Downloads pause at either limit until the fuzzing thread has caught up.
const MAX_BYTES: usize = 4 << 20;
const MAX_INPUTS: usize = 20_000;

/// What was new in one batch.
pub struct Parcel {
    pub inputs: VecDeque<Vec<u8>>,
    /// To be recorded once every input has run; until then a resume fetches the batch again.
    pub marks: Vec<Mark>,
}

#[derive(Default)]
pub struct Inbox {
    parcels: VecDeque<Parcel>,
    bytes: usize,
    inputs: usize,
    handed_over: Vec<Mark>,
    finished: Vec<Mark>,
}

impl Inbox {
    pub fn has_room(&self) -> bool {
        self.bytes < MAX_BYTES && self.inputs < MAX_INPUTS
    }

    pub fn push(&mut self, parcel: Parcel) {
        self.bytes += parcel.inputs.iter().map(Vec::len).sum::<usize>();
        self.inputs += parcel.inputs.len();
        self.parcels.push_back(parcel);
    }

    /// Up to `limit` inputs. Calling it means that those of the previous call have run.
    pub fn take(&mut self, limit: usize) -> Vec<Vec<u8>> {
        self.finished.append(&mut self.handed_over);
        let mut taken = Vec::new();
        while let Some(parcel) = self.parcels.front_mut() {
            let count = parcel.inputs.len().min(limit - taken.len());
            taken.extend(parcel.inputs.drain(..count));
            if !parcel.inputs.is_empty() {
                break;
            }
            self.handed_over.append(&mut parcel.marks);
            self.parcels.pop_front();
        }
        self.bytes -= taken.iter().map(Vec::len).sum::<usize>();
        self.inputs -= taken.len();
        taken
    }

    /// The marks of the parcels that have run since the last call.
    pub fn take_finished(&mut self) -> Vec<Mark> {
        std::mem::take(&mut self.finished)
    }
}

#[cfg(test)]
mod tests {
    use super::super::format::Kind;
    use super::*;

    #[test]
    fn a_parcel_is_finished_only_when_its_last_input_has_run() {
        let mark = Mark::of_input(Kind::Queue, b"");
        let mut inbox = Inbox::default();
        inbox.push(Parcel {
            inputs: [vec![0; MAX_BYTES], vec![1], vec![2]].into(),
            marks: vec![mark],
        });
        assert!(!inbox.has_room());
        assert_eq!(inbox.take(2).len(), 2);
        assert!(inbox.has_room());
        assert_eq!(inbox.take(2), [[2]]);
        assert_eq!(inbox.take_finished(), []);
        assert!(inbox.take(2).is_empty());
        assert_eq!(inbox.take_finished(), [mark]);
    }
}
