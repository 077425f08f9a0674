//! Learns which pieces of a text can be cut, or swapped for another value, at no loss of coverage.

use std::cmp::Reverse;
use std::ops::Range;

use anyhow::Result;

use super::{Hole, Role, Template};
use crate::mutate::havoc::syntax::{self, ByteClass, class};

/// Stands in for a piece, to see whether any value would do there. Most languages take it for one.
const VALUE: &[u8] = b"1";

/// What a run says of a changed text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The edges that make the text worth having are gone.
    Lost,
    /// They are there, in a trace with this hash.
    Kept(u64),
    OutOfTime,
}

/// Tries long pieces first, and each on top of the changes that worked. `hash` is the text's own.
pub fn generalize(
    text: &[u8],
    mut hash: u64,
    mut run: impl FnMut(&[u8]) -> Result<Outcome>,
) -> Result<Template> {
    let mut template = Template {
        text: text.into(),
        holes: Vec::new(),
    };
    for (range, role) in candidates(text) {
        let index = (template.holes).partition_point(|hole| hole.range.end <= range.start);
        if (template.holes.get(index)).is_some_and(|hole| hole.range.start < range.end) {
            continue;
        }
        let hole = Hole {
            range,
            role,
            is_parsed: true,
        };
        template.holes.insert(index, hole);
        let mut changed = Vec::new();
        template.write(&mut changed, |_, hole, out| {
            super::append(out, if hole.role == Role::Value { VALUE } else { b"" });
        });
        let outcome = match changed.is_empty() {
            true => Outcome::Lost,
            false => run(&changed)?,
        };
        if let Outcome::Kept(new) = outcome {
            template.holes[index].is_parsed = std::mem::replace(&mut hash, new) != new;
        } else {
            template.holes.remove(index);
        }
        if outcome == Outcome::OutOfTime {
            break;
        }
    }
    Ok(template)
}

fn candidates(text: &[u8]) -> Vec<(Range<usize>, Role)> {
    let mut all = Vec::new();
    let (mut item, mut at) = (0..0, 0);
    while at < text.len()
        && let Some(lexeme) = syntax::lexeme(text, at).filter(|it| it.end > at)
    {
        let (start, kind) = (lexeme.start.max(at), class(text[lexeme.start]));
        at = lexeme.end;
        match syntax::item(text, start) {
            Some(found) if found.start == start => {
                item = found;
                all.extend([with_separator(text, &item), (item.clone(), Role::Value)]);
            }
            // A clause, or an operator with its operand.
            _ if item.contains(&start) && kind != ByteClass::Closer => {
                all.push((start..item.end, Role::Optional));
            }
            _ => {}
        }
        if kind == ByteClass::Opener
            && let Some(group) = syntax::group(text, start)
        {
            all.extend([(group.clone(), Role::Optional), (group, Role::Value)]);
        } else if matches!(
            kind,
            ByteClass::Letter | ByteClass::Digit | ByteClass::Quote
        ) {
            all.extend([(start..at, Role::Optional), (start..at, Role::Value)]);
        }
    }
    // Cutting comes before swapping.
    all.sort_by_key(|(range, role)| (Reverse(range.len()), range.start, *role));
    all.dedup();
    all
}

fn with_separator(text: &[u8], item: &Range<usize>) -> (Range<usize>, Role) {
    match syntax::separator(text, item) {
        Some(at) if at == item.end => (item.start..at + 1, Role::EndsWith(text[at])),
        Some(at) => (at..item.end, Role::StartsWith(text[at])),
        None => (item.clone(), Role::Optional),
    }
}
