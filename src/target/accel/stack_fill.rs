//! Finds out whether a run depends on uninitialised variables on the stack.
//!
//! The library serves system calls on the target's stack, so such variables hold other bytes than
//! in a fork. That is a bug of the target's, and no reason to stop rewinding.

use anyhow::Result;

use crate::target::observation::{Feature, Observation};

/// Code tends to tell these apart: false, negative, and a small count or tag.
const FILLS: [u32; 3] = [0, u32::MAX, 1];

/// Whether the contents of the unused stack decide any of `suspects`.
///
/// `run` runs the input in a new child, which fills that stack with the given word after each call.
/// No earlier run can leave anything to a new child, so a fault of rewinding never passes for this.
pub fn decides_any(
    suspects: &[Feature],
    mut run: impl FnMut(Option<u32>) -> Result<Observation>,
) -> Result<bool> {
    let unfilled = run(None)?;
    for fill in FILLS {
        let changed = run(Some(fill))?.differences(&unfilled);
        if changed.iter().any(|feature| suspects.contains(feature)) {
            return Ok(true);
        }
    }
    Ok(false)
}
