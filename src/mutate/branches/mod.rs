//! Solves compares whose operands are computed from the input, by running it again and again.
//!
//! `taint` finds the bytes that each compare depends on. `equations` takes those for fields, and
//! looks for values that make the two sides meet.

mod equations;
mod goal;
mod taint;
#[cfg(test)]
mod tests;

use anyhow::Result;

use crate::compare::{Compare, Logger};
use equations::{EquationSolver, IntegerField};
use goal::Goal;
pub use goal::Sides;

/// The most compares that one input is worked on for.
const MAX_GOALS: usize = 16;
/// A loop's later rounds are much like its first.
const GOALS_PER_SITE: usize = 8;
/// Fields that were solved together are tried at each side of their solutions, this many at most.
const NUDGED_FIELDS: usize = 4;

/// Works on the unequal compares of `log` at these sites, in their order. The logger sees every
/// input that is tried, and it is for the logger to notice those that reach something new.
pub fn solve_branches(
    input: &[u8],
    log: &[Compare],
    sites: &[u32],
    logger: &mut Logger,
) -> Result<()> {
    let at_site = |&site: &u32| Goal::all_at(site, log).take(GOALS_PER_SITE);
    let goals = Vec::from_iter(sites.iter().flat_map(at_site).take(MAX_GOALS));
    let tainted = taint::infer(input, &goals, logger)?;

    // A solution that leaves the path as it was is kept, as a branch may need several at once.
    let (mut base, mut base_log) = (input.to_vec(), log.to_vec());
    let mut kept: Vec<(Goal, IntegerField)> = Vec::new();
    for (goal, bytes) in goals
        .iter()
        .zip(tainted)
        .filter(|(_, bytes)| !bytes.is_empty())
    {
        let Some(goal) = goal.renewed(&base_log) else {
            continue;
        };
        let mut solver = EquationSolver::new(&base, goal, &base_log, logger);
        let Some(solution) = solver.solve(&bytes)? else {
            continue;
        };
        let still_holds = |(earlier, _): &(Goal, _)| {
            earlier.failures(&solution.log) <= earlier.failures(&base_log)
        };
        if goal.keeps_path(&base_log, &solution.log) && kept.iter().all(still_holds) {
            (base, base_log) = (solution.input, solution.log);
            kept.push((goal, solution.field));
        }
    }
    if kept.len() > 1 {
        let fields = Vec::from_iter(kept.iter().take(NUDGED_FIELDS).map(|&(_, field)| field));
        try_neighbours(&base, &fields, logger)?;
    }
    Ok(())
}

/// The log does not say whether a compare wants `==`, `<` or `>`.
fn try_neighbours(base: &[u8], fields: &[IntegerField], logger: &mut Logger) -> Result<()> {
    let mut log = Vec::new();
    for mut choice in 0..3usize.pow(fields.len() as u32) {
        let mut input = base.to_vec();
        for field in fields {
            field.write(
                &mut input,
                field.read(base).wrapping_add_signed(choice as i64 % 3 - 1),
            );
            choice /= 3;
        }
        logger(&input, &mut log)?;
    }
    Ok(())
}
