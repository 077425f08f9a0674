//! Finds room in a function's own code for the jumps that lead into its copy.

use std::ops::Range;

use crate::source_coverage::binary::blocks::{BasicBlock, BlockExit};

pub const NEAR_JUMP_LEN: u64 = 5;
pub const SHORT_JUMP_LEN: u64 = 2;

/// The way into the copy of one block.
pub struct EntryJump {
    /// An index among the function's blocks.
    pub block: usize,
    /// Where the near jump goes. If that is not the block's start, a short jump there leads to it.
    pub address: u64,
}

#[derive(Default)]
pub struct EntryLayout {
    pub jumps: Vec<EntryJump>,
    /// The blocks that may run in the original, where nothing counts them.
    pub uncounted: Vec<usize>,
}

impl EntryLayout {
    pub fn of(blocks: &[BasicBlock]) -> Self {
        // Each entry with the blocks up to the next, whose bytes it may write over.
        let mut stretches: Vec<Range<usize>> = Vec::new();
        for (index, block) in blocks.iter().enumerate() {
            match stretches.last_mut() {
                Some(last) if !block.is_entry => last.end = index + 1,
                _ => stretches.push(index..index + 1),
            }
        }
        let bytes = |it: &Range<usize>| blocks[it.start].range.start..blocks[it.end - 1].range.end;
        let spare = stretches.iter().map(bytes);
        let mut spare: Vec<_> = spare.map(|it| it.start + NEAR_JUMP_LEN..it.end).collect();

        let mut layout = Self::default();
        for (index, stretch) in stretches.iter().enumerate() {
            let Range { start, end } = bytes(stretch);
            let address = match end - start {
                NEAR_JUMP_LEN.. => Some(start),
                SHORT_JUMP_LEN.. => borrow(&mut spare, index, start + SHORT_JUMP_LEN),
                _ => None,
            };
            let block = stretch.start;
            let jumps =
                |it: &BasicBlock| matches!(it.exit, BlockExit::Jump(_) | BlockExit::Branch(_));
            match address {
                Some(address) => layout.jumps.push(EntryJump { block, address }),
                // It could jump to bytes that have been written over.
                None if blocks[stretch.clone()].iter().any(jumps) => {
                    return Self {
                        jumps: Vec::new(),
                        uncounted: (0..blocks.len()).collect(),
                    };
                }
                None => layout.uncounted.extend(stretch.clone()),
            }
        }
        layout
    }
}

/// Takes spare bytes for a near jump, within reach of a short one that ends at `from`.
fn borrow(spare: &mut [Range<u64>], own: usize, from: u64) -> Option<u64> {
    let reach = from.saturating_sub(128)..from + 128;
    let (before, after) = spare.split_at_mut(own);
    let has_room = |it: &&mut Range<u64>| it.start + NEAR_JUMP_LEN <= it.end;
    let mut later = after.iter_mut().take_while(|it| it.start < reach.end);
    if let Some(room) = later.find(has_room) {
        room.start += NEAR_JUMP_LEN;
        return Some(room.start - NEAR_JUMP_LEN);
    }
    let earlier = before.iter_mut().rev();
    let mut earlier = earlier.take_while(|it| it.end >= reach.start + NEAR_JUMP_LEN);
    let room = earlier.find(has_room)?;
    room.end -= NEAR_JUMP_LEN;
    Some(room.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(bounds: &[u64], exit: fn() -> BlockExit) -> Vec<BasicBlock> {
        let block = |pair: &[u64]| BasicBlock {
            range: pair[0]..pair[1],
            exit: exit(),
            is_entry: true,
            needs_flags: false,
            is_check: false,
            is_padding: false,
        };
        bounds.windows(2).map(block).collect()
    }

    #[test]
    fn short_entries_borrow_bytes_that_no_other_jump_has() {
        let layout = EntryLayout::of(&entries(&[1000, 1012, 1014, 1017, 1027, 1028], || {
            BlockExit::Next
        }));
        let addresses: Vec<u64> = layout.jumps.iter().map(|jump| jump.address).collect();
        assert_eq!(addresses, [1000, 1022, 1007, 1017]);
        assert_eq!(layout.uncounted, [4]);
    }

    #[test]
    fn a_function_is_left_alone_if_an_entry_that_jumps_has_no_room() {
        let layout = EntryLayout::of(&entries(&[1000, 1006, 1008], || BlockExit::Jump(1002)));
        assert!(layout.jumps.is_empty());
        assert_eq!(layout.uncounted, [0, 1]);
    }
}
