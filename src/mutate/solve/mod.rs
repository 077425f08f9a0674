//! Compare solving: where one side of a compare lies in the input, write the other side there.

mod colour;
mod effort;
mod haystack;
mod integers;
mod numerals;
mod proposals;
mod strings;
#[cfg(test)]
mod tests;
mod transforms;

pub use colour::colour;

use std::collections::{HashMap, HashSet};

use super::{Mutant, Token};
use crate::batch::MAX_INPUT_LEN;
use crate::compare::{Compare, CompareKind};
use effort::{CLUE_COST, Meter, QuickHash, in_fair_order};
use haystack::Haystack;
use numerals::Numerals;
use proposals::Proposals;

/// An input, and the compares that the target made on it.
#[derive(Clone, Copy)]
pub struct LoggedRun<'a> {
    pub input: &'a [u8],
    pub log: &'a [Compare],
}

#[derive(Clone, Copy, Debug)]
pub struct SolveOptions {
    /// 1 to 3: how many places to try for each operand, and patches for each site.
    pub level: u8,
    /// Also follow operands that are the input plus a constant.
    pub arithmetic: bool,
    /// Also follow operands through XOR, hex, base64, octal and UTF-16.
    pub transforms: bool,
}

impl SolveOptions {
    fn max_places(self) -> usize {
        [4, 12, 64][usize::from(self.level.clamp(1, 3) - 1)]
    }

    /// Some tens of milliseconds, and a hundred at level 3.
    fn max_work(self) -> usize {
        [1 << 19, 1 << 20, 1 << 22][usize::from(self.level.clamp(1, 3) - 1)]
    }

    fn max_patches_per_site(self) -> usize {
        [32, 96, 512][usize::from(self.level.clamp(1, 3) - 1)]
    }
}

#[derive(Debug, Default)]
pub struct Solution {
    /// No two alike, the most promising first.
    pub patches: Vec<Patch>,
    /// Constants that the target looked for and did not find.
    pub tokens: Vec<Token>,
}

/// One change to the observed input.
#[derive(Clone, Debug)]
pub struct Patch {
    /// The compare that it should turn.
    pub site: u32,
    position: usize,
    removed: usize,
    bytes: Vec<u8>,
}

impl Patch {
    pub fn position(&self) -> usize {
        self.position
    }

    /// What it writes.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Changes a mutant that was reset to the observed input.
    pub fn apply(&self, mutant: &mut Mutant) {
        let end = self.position + self.removed;
        if end <= mutant.len() {
            mutant.replace(self.position..end, &self.bytes, MAX_INPUT_LEN);
        }
    }
}

/// One reading of a compare: that `seen` came from the input, and `wanted` would do instead.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Clue<'a> {
    kind: CompareKind,
    seen: &'a [u8],
    /// What `seen` was on the coloured input, if the compare was logged there too.
    recoloured: Option<&'a [u8]>,
    wanted: &'a [u8],
    /// Whether `wanted` stayed the same under colouring.
    is_constant: bool,
}

/// What the strategies for integers and strings work with.
struct Solver<'a> {
    haystack: Haystack<'a>,
    numerals: Numerals,
    options: SolveOptions,
    meter: &'a Meter,
    proposals: Proposals<'a>,
}

/// Works out patches for `original`. The coloured run tells true matches from chance ones.
pub fn solve(original: LoggedRun, coloured: Option<LoggedRun>, options: SolveOptions) -> Solution {
    let coloured = coloured.filter(|coloured| coloured.input.len() == original.input.len());
    let coloured_compares: HashMap<_, _, QuickHash> =
        (coloured.iter().flat_map(|coloured| coloured.log))
            .map(|compare| ((compare.site, compare.hit, compare.kind), compare))
            .collect();
    let coloured_input = coloured.unwrap_or(original).input;
    let meter = &Meter::default();
    let mut solver = Solver {
        haystack: Haystack::new(original.input, coloured_input, options.max_places(), meter),
        numerals: Numerals::new(original.input, coloured_input, options.transforms),
        options,
        proposals: Proposals::new(original.input, meter),
        meter,
    };
    let mut followed = HashSet::<_, QuickHash>::default();
    for compare in in_fair_order(original).take_while(|_| meter.total() < options.max_work()) {
        let key = (compare.site, compare.hit, compare.kind);
        solver.proposals.site = compare.site;
        for clue in clues(compare, coloured_compares.get(&key).copied()) {
            meter.charge(CLUE_COST);
            if followed.insert(clue) {
                solver.follow(clue);
            }
        }
    }
    solver.proposals.rank(options.max_patches_per_site())
}

/// `coloured` is the same compare in the log of the coloured input.
fn clues<'a>(compare: &'a Compare, coloured: Option<&'a Compare>) -> [Clue<'a>; 2] {
    let sides = |compare: &'a Compare| [compare.left.bytes(), compare.right.bytes()];
    let (own, coloured) = (sides(compare), coloured.map(sides));
    [(0, 1), (1, 0)].map(|(seen, wanted)| Clue {
        kind: compare.kind,
        seen: own[seen],
        recoloured: coloured.map(|sides| sides[seen]),
        wanted: own[wanted],
        is_constant: coloured.is_none_or(|sides| sides[wanted] == own[wanted]),
    })
}

impl Solver<'_> {
    fn follow(&mut self, clue: Clue) {
        let located = match clue.kind {
            CompareKind::Integer => integers::follow(self, clue),
            CompareKind::Memory | CompareKind::Text => strings::follow(self, clue),
        };
        if !located {
            transforms::follow(self, clue);
        }
    }
}
