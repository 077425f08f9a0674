//! Finds the code that a process runs apart from any input: before its forkserver starts, and around
//! a persistent loop. It counts as reached by every input, as it would be in a process for each.

use std::time::Duration;

use anyhow::Result;

use super::binary::runtime::{HARNESS, PERSISTENT_LOOP};
use super::counted_target::CountedTarget;
use super::flow_graph::FlowGraph;
use crate::target::Executor;

/// What the versions of AFL++'s driver give a harness once, before the forkserver starts.
const WARM_UP_INPUTS: [&[u8]; 2] = [b"##SI", b"#"];

/// One flag for each block. It leaves `target` prepared for counting, with no probes.
pub fn blocks(
    target: &mut CountedTarget,
    graph: &FlowGraph,
    is_persistent: bool,
    timeout: Duration,
) -> Result<Vec<bool>> {
    let hits = |target: &CountedTarget, executor: &Executor| -> Vec<bool> {
        let counters = &target.counters_in(executor.trace())[..graph.len()];
        counters.iter().map(|count| *count > 0).collect()
    };
    let mut symbols = graph.modules.iter().flat_map(|it| &it.elf.functions);
    let has_harness = symbols.clone().any(|symbol| symbol.name == HARNESS);
    let has_loop = is_persistent && symbols.any(|symbol| symbol.name == PERSISTENT_LOOP);

    let mut around_loop = vec![false; graph.len()];
    if has_loop {
        target.prepare(&[], &[PERSISTENT_LOOP, HARNESS])?;
        let mut executor = target.start_plain()?;
        around_loop = hits(target, &executor);
        executor.run(&[], timeout)?;
        combine(&mut around_loop, &hits(target, &executor), |a, b| a | b);
    }

    target.prepare(&[], &[])?;
    let mut executor = target.start_plain()?;
    let mut startup = hits(target, &executor);
    if has_loop && has_harness && startup.iter().zip(&around_loop).any(|(a, b)| a & !b) {
        // What remains of the warm-up is what the harness does only once.
        for input in WARM_UP_INPUTS {
            executor.run(input, timeout)?;
            combine(&mut startup, &hits(target, &executor), |a, b| a & !b);
        }
    }
    combine(&mut startup, &around_loop, |a, b| a | b);
    Ok(startup)
}

fn combine(flags: &mut [bool], others: &[bool], rule: fn(bool, bool) -> bool) {
    for (flag, other) in flags.iter_mut().zip(others) {
        *flag = rule(*flag, *other);
    }
}
