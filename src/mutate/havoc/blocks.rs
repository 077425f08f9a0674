//! Operators that delete, insert, copy and move runs of bytes.

use super::{Applied, Edit, require};

/// AFL's classes of block length. The last stands in for the third one time in ten.
const BLOCK_CLASSES: [(usize, usize); 4] = [(1, 32), (32, 128), (128, 1500), (1500, 32768)];
const MIN_PADDING: usize = 3;
const MAX_PADDING: usize = 128;
const MAX_SHUFFLE: usize = 8;
/// Enough copies to cross each of the hit-count buckets below 32.
const MAX_REPEATS: usize = 32;

/// A length in `1..=limit`, short ones favoured.
#[inline]
pub fn block_len(edit: &mut Edit, limit: usize) -> Option<usize> {
    require(limit > 0)?;
    let (shortest, longest) = match edit.context.block_classes {
        ..=1 => BLOCK_CLASSES[0],
        classes => match edit.rng.below(classes.min(3)) {
            2 if edit.rng.one_in(10) => BLOCK_CLASSES[3],
            class => BLOCK_CLASSES[class],
        },
    };
    let shortest = if shortest < limit { shortest } else { 1 };
    Some(edit.rng.between(shortest, longest.min(limit)))
}

/// A byte of the input or a random one, evenly.
#[inline]
fn filler(edit: &mut Edit) -> u8 {
    let at = edit.rng.below(2 * edit.len());
    let own = edit.mutant.bytes().get(at).copied();
    own.unwrap_or_else(|| edit.rng.byte())
}

#[inline]
fn delete(edit: &mut Edit, len: usize) -> Applied {
    require(len <= edit.spare())?;
    let span = edit.span(len);
    edit.mutant.delete(span);
    Some(())
}

#[inline]
fn insert(edit: &mut Edit, len: usize, byte: u8) -> Applied {
    require(len <= edit.room())?;
    let at = edit.gap();
    edit.mutant.open(at, len).fill(byte);
    Some(())
}

pub fn delete_byte(edit: &mut Edit) -> Applied {
    delete(edit, 1)
}

pub fn delete_block(edit: &mut Edit) -> Applied {
    let len = block_len(edit, edit.spare())?;
    delete(edit, len)
}

pub fn delete_up_to_half(edit: &mut Edit) -> Applied {
    let len = 1 + edit.rng.below(edit.spare().min(edit.len() / 2));
    delete(edit, len)
}

pub fn insert_byte(edit: &mut Edit) -> Applied {
    let byte = edit.rng.byte();
    insert(edit, 1, byte)
}

pub fn insert_run(edit: &mut Edit) -> Applied {
    let len = block_len(edit, edit.room())?;
    let byte = filler(edit);
    insert(edit, len, byte)
}

pub fn insert_padding(edit: &mut Edit) -> Applied {
    let longest = edit.room().clamp(MIN_PADDING, MAX_PADDING);
    let len = edit.rng.between(MIN_PADDING, longest);
    let [choice, random, ..] = edit.rng.bits().to_le_bytes();
    insert(
        edit,
        len,
        [0, 0xff, random, random][usize::from(choice & 3)],
    )
}

pub fn overwrite_run(edit: &mut Edit) -> Applied {
    let len = block_len(edit, edit.len().saturating_sub(1))?;
    let (span, byte) = (edit.span(len), filler(edit));
    edit.mutant.bytes_mut()[span].fill(byte);
    Some(())
}

pub fn insert_copy(edit: &mut Edit) -> Applied {
    let len = block_len(edit, edit.len().min(edit.room()))?;
    let (source, at) = (edit.span(len), edit.gap());
    edit.mutant.insert_copy(at, source);
    Some(())
}

pub fn overwrite_copy(edit: &mut Edit) -> Applied {
    let len = block_len(edit, edit.len().saturating_sub(1))?;
    let (source, target) = (edit.span(len), edit.span(len));
    require(source != target)?;
    edit.mutant.bytes_mut().copy_within(source, target.start);
    Some(())
}

/// Follows a block with a copy of itself or, one time in four, with several.
pub fn repeat_block(edit: &mut Edit) -> Applied {
    let mut copies = 1;
    let mut limit = edit.len().min(edit.room());
    if edit.rng.one_in(4) {
        copies = edit.rng.between(2, MAX_REPEATS);
        limit = limit.min(MAX_SHUFFLE);
    }
    let len = block_len(edit, limit)?;
    require(len * copies <= edit.room())?;
    let block = edit.span(len);
    edit.mutant.open(block.end, len * copies);
    for copy in 0..copies {
        let bytes = edit.mutant.bytes_mut();
        bytes.copy_within(block.clone(), block.end + copy * len);
    }
    Some(())
}

pub fn swap_blocks(edit: &mut Edit) -> Applied {
    let first_len = block_len(edit, edit.len() / 2)?;
    let second_len = if edit.rng.one_in(2) {
        first_len
    } else {
        block_len(edit, edit.len() - first_len)?
    };
    let slack = edit.len() - first_len - second_len;
    let (one, other) = (edit.rng.below(slack + 1), edit.rng.below(slack + 1));
    let (first, second) = (one.min(other), one.max(other) + first_len);
    edit.mutant
        .swap(first..first + first_len, second..second + second_len);
    Some(())
}

/// Shuffles up to eight bytes or, one time in eight, a block.
pub fn shuffle_bytes(edit: &mut Edit) -> Applied {
    require(edit.len() >= 2)?;
    let len = if edit.rng.one_in(8) {
        block_len(edit, edit.len())?.max(2)
    } else {
        edit.rng.between(2, MAX_SHUFFLE.min(edit.len()))
    };
    let span = edit.span(len);
    edit.rng.shuffle(&mut edit.mutant.bytes_mut()[span]);
    Some(())
}
