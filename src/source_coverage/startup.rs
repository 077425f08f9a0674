//! Finds the code that a process runs apart from any input: before its forkserver starts, and
//! around a persistent loop. It counts as reached by every input, as it would be in a process for
//! each.

use std::time::Duration;

use anyhow::Result;

use super::binary::runtime::{HARNESS, PERSISTENT_LOOP};
use super::block_graph::BlockGraph;
use super::counted_target::CountedTarget;

/// What the versions of AFL++'s driver give a harness once, before the loop starts.
const WARM_UP_INPUTS: [&[u8]; 2] = [b"##SI", b"#"];

/// One flag for each block. It leaves `target` prepared for counting, with no probes.
pub fn blocks(
    target: &mut CountedTarget,
    graph: &BlockGraph,
    is_persistent: bool,
    timeout: Duration,
) -> Result<Vec<bool>> {
    let hits = |target: &CountedTarget, trace: &[u8]| -> Vec<bool> {
        let counters = &target.counters_in(trace)[..graph.len()];
        counters.iter().map(|count| *count > 0).collect()
    };
    let mut symbols = graph.modules.iter().flat_map(|it| &it.elf.functions);
    let has_harness = symbols.clone().any(|symbol| symbol.name == HARNESS);
    if !is_persistent || !symbols.any(|symbol| symbol.name == PERSISTENT_LOOP) {
        target.prepare(&[], &[])?;
        return Ok(hits(target, target.start_plain()?.startup_trace()));
    }

    let mut run_without = |functions: &[&str]| -> Result<Vec<bool>> {
        target.prepare(&[], functions)?;
        let mut executor = target.start_plain()?;
        let mut blocks = hits(target, executor.startup_trace());
        executor.run(&[], timeout)?;
        combine(&mut blocks, &hits(target, executor.trace()), |a, b| a | b);
        Ok(blocks)
    };
    let around_loop = run_without(&[PERSISTENT_LOOP, HARNESS])?;
    let mut startup = match has_harness {
        true => run_without(&[PERSISTENT_LOOP])?,
        false => around_loop.clone(),
    };
    target.prepare(&[], &[])?;
    if startup != around_loop {
        // What remains of the warm-up is what the harness does only once.
        let mut executor = target.start_plain()?;
        for input in WARM_UP_INPUTS {
            executor.run(input, timeout)?;
            combine(&mut startup, &hits(target, executor.trace()), |a, b| a & !b);
        }
        combine(&mut startup, &around_loop, |a, b| a | b);
    }
    Ok(startup)
}

/// Adds the persistent loop's function and its callers, which may have a copy of the loop's test
/// for the first turn.
pub fn with_loops(startup: &[bool], graph: &BlockGraph) -> Vec<bool> {
    let functions = graph
        .modules
        .iter()
        .zip(&graph.firsts)
        .flat_map(|(module, first)| {
            module.functions.iter().map(move |(symbol, blocks)| {
                (
                    &module.elf.functions[*symbol].name,
                    first + blocks.start..first + blocks.end,
                )
            })
        });
    let loops = functions
        .clone()
        .filter(|(name, _)| *name == PERSISTENT_LOOP);
    let loops = Vec::from_iter(loops.map(|(_, blocks)| blocks.start));
    let mut flags = startup.to_vec();
    for (_, blocks) in functions {
        let next = graph.next[blocks.clone()]
            .iter()
            .flatten()
            .map(|it| *it as usize);
        if next
            .chain([blocks.start])
            .any(|block| loops.contains(&block))
        {
            flags[blocks].fill(true);
        }
    }
    flags
}

fn combine(flags: &mut [bool], others: &[bool], rule: fn(bool, bool) -> bool) {
    for (flag, other) in flags.iter_mut().zip(others) {
        *flag = rule(*flag, *other);
    }
}
