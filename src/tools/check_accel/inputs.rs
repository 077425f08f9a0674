//! The list of inputs: the user's files, then seeded mutations of them.

use std::path::PathBuf;

use anyhow::Result;

use crate::batch::{Batch, MAX_INPUT_LEN};
use crate::mutate::{Mutant, MutationContext, Operator, Vocabulary};
use crate::omissions::Omission;
use crate::problem::Problem;
use crate::rng::Rng;
use crate::store::{layout, read};
use crate::tools::replay::files::{self, InputFinder};

/// Every trace of a batch is held at once.
const BATCH_LEN: usize = 256;

pub struct InputList {
    originals: Vec<Vec<u8>>,
    mutations: usize,
    given: usize,
    rng: Rng,
    mutant: Mutant,
    vocabulary: Vocabulary,
}

impl InputList {
    pub fn load(folders: &[PathBuf], mutations: usize, seed: u64) -> Result<Self> {
        let (mut found, mut finder) = (Vec::new(), InputFinder::new(|_| None));
        for folder in folders {
            let default = folder.join(layout::DEFAULT_INSTANCE);
            let folder = if default.join(layout::QUEUE).is_dir() {
                let others = read::instances(folder).unwrap_or_default();
                for other in others.iter().filter(|other| other.dir != default) {
                    finder.omissions.note(Omission::OtherInstance, &other.dir);
                }
                &default
            } else {
                folder
            };
            let (queue, crashes) = (folder.join(layout::QUEUE), folder.join(layout::CRASHES));
            if queue.is_dir() && crashes.is_dir() {
                read::note_beside_queue(&queue, Some(&crashes), &mut finder.omissions);
                found.extend(finder.walk(&queue)?);
                let crashes = finder.walk(&crashes)?.into_iter();
                found.extend(crashes.filter(|it| it.name() != layout::README));
            } else {
                found.extend(finder.list(folder)?);
            }
        }
        let read = |input: &files::Input| {
            let mut data = Vec::new();
            input.read(&mut data, &mut finder.omissions).then_some(data)
        };
        let originals: Vec<_> = found.iter().filter_map(read).collect();
        finder.omissions.report(files::SUBJECT);
        if originals.is_empty() {
            return Err(Problem::new("there are no inputs to run")
                .cure("give -i a directory of files that are not empty, or a campaign's output")
                .into());
        }
        Ok(Self {
            originals,
            mutations,
            given: 0,
            rng: Rng::new(seed),
            mutant: Mutant::default(),
            vocabulary: Vocabulary::default(),
        })
    }

    pub fn len(&self) -> usize {
        self.originals.len().saturating_add(self.mutations)
    }

    /// Replaces the batch by the next inputs. False if none are left.
    pub fn fill(&mut self, batch: &mut Batch) -> bool {
        batch.clear();
        while self.given < self.len() && batch.len() < BATCH_LEN && !batch.is_full() {
            match self.originals.get(self.given) {
                Some(original) => batch.push(original),
                None => batch.push(self.mutate()),
            }
            self.given += 1;
        }
        !batch.is_empty()
    }

    fn mutate(&mut self) -> &[u8] {
        let rng = &mut self.rng;
        let [parent, donor] = [(); 2].map(|()| &self.originals[rng.below(self.originals.len())]);
        let context = MutationContext {
            donor,
            vocabulary: &self.vocabulary,
            min_len: 1,
            max_len: MAX_INPUT_LEN,
            only_ascii: false,
            block_classes: 2,
        };
        self.mutant.reset(parent, &[]);
        for _ in 0..1 << rng.below(4) {
            if let Some(operator) = rng
                .pick(Operator::ALL)
                .filter(|it| it.is_available(&context))
            {
                operator.apply(&mut self.mutant, rng, &context);
            }
        }
        self.mutant.finish(rng, &context)
    }
}
