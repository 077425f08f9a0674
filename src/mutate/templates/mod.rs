//! Structure with no grammar, after Grimoire (Blazytko and others, 2019).
//!
//! A template is a text with holes: the pieces that its rarest edges do not need. What one text had
//! in a hole is likely to parse in another's hole of the same role.

mod generalize;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

pub use generalize::{Outcome, generalize};

use super::havoc::syntax::{self, ByteClass, class, is_word};
use crate::rng::Rng;

/// For each role. Past this, a new piece takes the place of a random one.
const MAX_PIECES: usize = 4096;
const LONGEST_PIECE: usize = 256;
const MAX_TEMPLATES: usize = 16_384;
const MAX_NESTING: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Role {
    /// An item of a list, with the separator after it.
    EndsWith(u8),
    /// The same, with the separator before it.
    StartsWith(u8),
    /// Anything else that can be left out.
    Optional,
    /// It must be there, but another value would do.
    Value,
}

#[derive(Clone, Debug)]
struct Hole {
    range: Range<usize>,
    role: Role,
    /// Whether the trace depends on it. What follows a syntax error can be cut too, and is no use.
    is_parsed: bool,
}

#[derive(Clone, Debug)]
pub struct Template {
    text: Box<[u8]>,
    /// In order, and none overlaps another.
    holes: Vec<Hole>,
}

impl Template {
    /// Appends the text, with what `fill` appends for each hole.
    fn write(&self, out: &mut Vec<u8>, mut fill: impl FnMut(usize, &Hole, &mut Vec<u8>)) {
        let mut at = 0;
        for (index, hole) in self.holes.iter().enumerate() {
            append(out, &self.text[at..hole.range.start]);
            fill(index, hole, out);
            at = hole.range.end;
        }
        append(out, &self.text[at..]);
    }

    fn piece(&self, hole: &Hole) -> &[u8] {
        &self.text[hole.range.clone()]
    }
}

/// Keeps two words from running together.
fn append(out: &mut Vec<u8>, piece: &[u8]) {
    if (out.last().zip(piece.first())).is_some_and(|(&a, &b)| is_word(a) && is_word(b)) {
        out.push(b' ');
    }
    out.extend_from_slice(piece);
}

#[derive(Default)]
pub struct Templates {
    templates: Vec<Template>,
    /// Each entry's id, and the index of its template.
    by_entry: BTreeMap<u32, usize>,
    pieces: BTreeMap<Role, Vec<Rc<[u8]>>>,
    known: HashSet<(Role, Rc<[u8]>)>,
}

impl Templates {
    pub fn has(&self, entry: u32) -> bool {
        self.by_entry.contains_key(&entry)
    }

    pub fn is_full(&self) -> bool {
        self.templates.len() >= MAX_TEMPLATES
    }

    pub fn add(&mut self, entry: u32, template: Template, rng: &mut Rng) {
        for hole in &template.holes {
            if hole.is_parsed && hole.range.len() <= LONGEST_PIECE {
                self.add_piece(hole.role, template.piece(hole).into(), rng);
            }
        }
        self.by_entry.insert(entry, self.templates.len());
        self.templates.push(template);
    }

    fn add_piece(&mut self, role: Role, piece: Rc<[u8]>, rng: &mut Rng) {
        if !self.known.insert((role, Rc::clone(&piece))) {
            return;
        }
        let pieces = self.pieces.entry(role).or_default();
        if pieces.len() == MAX_PIECES {
            let old = pieces.swap_remove(rng.below(MAX_PIECES));
            self.known.remove(&(role, old));
        }
        pieces.push(piece);
    }

    /// Replaces `out` by the entry's text, recombined with others. The entry must have a template.
    pub fn recombine(&self, entry: u32, rng: &mut Rng, out: &mut Vec<u8>) {
        let template = &self.templates[self.by_entry[&entry]];
        out.clear();
        let way = rng.below(8);
        if way == 0 {
            self.write_other(MAX_NESTING, rng, out);
        }
        let changes = if way < 3 {
            rng.below(2)
        } else {
            1 + rng.below(2)
        };
        self.write(template, changes, MAX_NESTING, rng, out);
        if way == 1 || (way > 2 && template.holes.is_empty()) {
            self.write_other(MAX_NESTING, rng, out);
        } else if way == 2 {
            self.rename(out, rng);
        }
    }

    /// Fills about `changes` holes anew. The others keep their pieces, or all lose them.
    fn write(
        &self,
        template: &Template,
        changes: usize,
        nesting: usize,
        rng: &mut Rng,
        out: &mut Vec<u8>,
    ) {
        let picks = [(); 2].map(|()| rng.below(template.holes.len()));
        let is_bare = rng.one_in(if nesting == MAX_NESTING { 4 } else { 2 });
        template.write(out, |index, hole, out| {
            let is_changed = picks[..changes].contains(&index);
            let is_cut = (is_bare || (is_changed && rng.one_in(2))) && hole.role != Role::Value;
            if is_changed {
                self.fill(hole.role, nesting, rng, out);
            }
            if !is_cut && (!is_changed || hole.role != Role::Value) {
                append(out, template.piece(hole));
            }
        });
    }

    fn fill(&self, role: Role, nesting: usize, rng: &mut Rng, out: &mut Vec<u8>) {
        let pieces = self.pieces.get(&role).and_then(|all| rng.pick(all));
        // A whole text most likely stands where a statement or a line can.
        let takes_text = matches!(role, Role::EndsWith(b';' | b'\n'));
        match pieces {
            Some(piece) if nesting == 0 || !rng.one_in(if takes_text { 2 } else { 8 }) => {
                append(out, piece);
            }
            _ if nesting == 0 => {}
            _ => self.write_other(nesting, rng, out),
        }
    }

    fn write_other(&self, nesting: usize, rng: &mut Rng, out: &mut Vec<u8>) {
        if let Some(other) = rng.pick(&self.templates) {
            self.write(other, usize::from(rng.one_in(4)), nesting - 1, rng, out);
        }
    }

    /// Replaces every use of a word, so that a name still refers to its definition.
    fn rename(&self, text: &mut Vec<u8>, rng: &mut Rng) {
        let other = rng.pick(&self.templates).map_or(&[][..], |it| &it.text);
        let (Some(old), Some(new)) = (any_word(text, rng), any_word(other, rng)) else {
            return;
        };
        let words = text.chunk_by(|&one, &next| is_word(one) == is_word(next));
        let renamed = words.flat_map(|word| if word == old { new } else { word });
        *text = renamed.copied().collect();
    }
}

fn any_word<'a>(text: &'a [u8], rng: &mut Rng) -> Option<&'a [u8]> {
    let is_letter = |byte| class(byte) == ByteClass::Letter;
    let at = syntax::find_near(text, rng.below(text.len()), is_letter)?;
    syntax::lexeme(text, at).map(|word| &text[word])
}
