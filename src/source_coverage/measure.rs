//! The passes over the corpus: one that counts, one that logs the blockers' compares, and repeats
//! of a sample that show unstable code.

use std::time::Duration;

use anyhow::Result;

use super::block_graph::BlockGraph;
use super::blockers::{self, BlockedBranch};
use super::counted_target::{CorpusInput, CountedRun, CountedTarget, ReplayPass, check_for_stop};
use super::modules::ModuleFinder;
use super::paths::PathRules;
use super::results::SourceCoverage;
use super::rewrite::PlanLoader;
use super::source_map::SourceMap;
use super::stability::{self, RepeatedInput, Suspects, is_complete};
use super::summary::Summariser;
use super::tally::ReachTally;
use super::values::ClosestRun;
use super::{startup, withheld_input};
use crate::target::{Executor, TargetSpec};

/// Each one's record lengthens every trace, and its compare becomes a call.
const LOGGED_BLOCKERS: usize = 256;
/// A hang has shown its lines by then, and a campaign may have saved hundreds.
const HANG_TIMEOUT: Duration = Duration::from_millis(100);
/// The copy of the code and the second view of the map, for each of a few modules.
const EXTRA_ADDRESS_SPACE: u64 = 256 << 20;

/// Starts the display of some work, by its name and its number of runs. The result counts a run.
pub type ProgressFactory = dyn Fn(&str, usize) -> Box<dyn Fn() + Sync>;

pub struct Measurement<'a> {
    pub spec: TargetSpec,
    pub corpus: Vec<CorpusInput>,
    pub rules: &'a PathRules,
    pub timeout: Duration,
    pub jobs: usize,
    pub progress: &'a ProgressFactory,
}

/// What the first pass leaves for the others.
struct FirstPass {
    tally: ReachTally,
    startup: Vec<bool>,
    /// The blocks that a process's first and last runs pass differently from the others.
    occasional: Vec<bool>,
}

impl Measurement<'_> {
    pub fn run(mut self) -> Result<SourceCoverage> {
        // So the first input to reach a block is the shortest.
        self.corpus.sort_by_key(|input| (input.is_hang, input.size));
        let loader = PlanLoader::new(&self.spec)?;
        loader.attach(&mut self.spec);
        self.spec.memory_limit = self
            .spec
            .memory_limit
            .map(|it| it.saturating_add(EXTRA_ADDRESS_SPACE));

        let mut executor = Executor::start(&TargetSpec {
            no_accelerator: true,
            ..self.spec.clone()
        })?;
        let info = executor.info().clone();

        if let Some(data) = self.corpus.first().and_then(CorpusInput::read) {
            executor.run(&data, self.timeout.min(HANG_TIMEOUT))?;
        }
        drop(executor);

        let mut finder = ModuleFinder::default();
        let mut modules = finder.find_new(&loader);
        loop {
            check_for_stop()?;
            if modules.is_empty() {
                finder.review(&modules, &info.path)?;
            }
            let graph = BlockGraph::new(modules);
            let map = SourceMap::new(&graph, self.rules);
            let mut target = CountedTarget::new(&self.spec, &info, &loader, &graph);
            let first = self.count(&mut target, &graph, &map, info.is_persistent)?;
            // A library that only some inputs load is known now, and needs counters too.
            modules = finder.find_new(&loader);
            if modules.is_empty() {
                finder.review(&graph.modules, &info.path)?;
                // Start-up code is known already where the target says when it is ready.
                let input = self
                    .corpus
                    .last()
                    .filter(|_| !info.is_persistent && !info.is_deferred)
                    .and_then(CorpusInput::read);
                let withheld = input
                    .and_then(|data| withheld_input::counters(&target, loader.folder(), &data));
                let branches = blockers::rank(
                    &graph,
                    &map,
                    &first.tally,
                    &first.startup,
                    &withheld.unwrap_or_default(),
                );
                return self.finish(&mut target, &graph, &map, &first, &branches);
            }
            modules.splice(..0, graph.modules);
        }
    }

    fn pass<'p>(&'p self, order: &'p [usize], advance: &'p (dyn Fn() + Sync)) -> ReplayPass<'p> {
        ReplayPass {
            corpus: &self.corpus,
            order,
            timeout: self.timeout,
            jobs: self.jobs,
            advance,
        }
    }

    fn count(
        &self,
        target: &mut CountedTarget,
        graph: &BlockGraph,
        map: &SourceMap,
        is_persistent: bool,
    ) -> Result<FirstPass> {
        let startup = startup::blocks(target, graph, is_persistent, self.timeout)?;
        let occasional = startup::with_loops(&startup, graph);
        let advance = (self.progress)("counting", self.corpus.len());
        let (hangs, others): (Vec<_>, Vec<_>) =
            (0..self.corpus.len()).partition(|&input| self.corpus[input].is_hang);
        let hangs = ReplayPass {
            timeout: self.timeout.min(HANG_TIMEOUT),
            ..self.pass(&hangs, &*advance)
        };
        let mut tally = ReachTally::new(map);
        for pass in [self.pass(&others, &*advance), hangs] {
            let visit = |tally: &mut ReachTally, run: CountedRun| {
                tally.add(map, &run, stability::hash(run.counters, &occasional));
            };
            let parts = target.replay(&pass, || ReachTally::new(map), visit)?;
            tally = parts.into_iter().fold(tally, ReachTally::merge);
        }
        tally.add_to_all(map, &startup);
        tally.add_openings(map);
        tally.runs.sort_unstable_by_key(|run| run.0);
        Ok(FirstPass {
            tally,
            startup,
            occasional,
        })
    }

    fn finish(
        &self,
        target: &mut CountedTarget,
        graph: &BlockGraph,
        map: &SourceMap,
        first: &FirstPass,
        branches: &[BlockedBranch],
    ) -> Result<SourceCoverage> {
        let (closest, sample) = self.log_compares(target, graph, branches, first)?;

        let advance = (self.progress)("repeating", stability::run_count(sample.len()));
        let varies = stability::varying_blocks(
            target,
            &self.corpus,
            sample,
            &first.occasional,
            self.timeout,
            &*advance,
        )?;

        let summariser = Summariser::new(map, &first.tally);
        let functions = summariser.functions();
        let blockers = branches.iter().zip(closest);
        let blockers =
            blockers.filter_map(|(branch, run)| summariser.blocker(branch, run, &self.corpus));
        Ok(SourceCoverage {
            inputs: summariser.inputs(),
            files: summariser.files(&functions),
            functions,
            blockers: blockers.collect(),
            unstable: summariser.unstable(&varies),
            modules: graph.modules.iter().map(|it| it.elf.path.clone()).collect(),
        })
    }

    /// Gives each branch's closest run, and the inputs to repeat. The order is reversed, so that an
    /// input which depends on those before it runs differently.
    fn log_compares(
        &self,
        target: &mut CountedTarget,
        graph: &BlockGraph,
        branches: &[BlockedBranch],
        first: &FirstPass,
    ) -> Result<(Vec<Option<ClosestRun>>, Vec<RepeatedInput>)> {
        let logged = branches.iter().enumerate().filter_map(|(rank, branch)| {
            let (module, _) = graph.block(branch.block);
            Some((rank, (module, branch.condition.as_ref()?.probe)))
        });
        let (ranks, probes): (Vec<_>, Vec<_>) = logged.take(LOGGED_BLOCKERS).unzip();
        target.prepare(&probes, &[])?;

        let (mut hashes, mut order) = (vec![0; self.corpus.len()], Vec::new());
        for &(input, verdict, hash) in first.tally.runs.iter().rev() {
            if is_complete(verdict) {
                hashes[input] = hash;
                order.push(input);
            }
        }
        let new_state = || (vec![None; probes.len()], Suspects::default());
        let visit = |(closest, suspects): &mut (Vec<_>, Suspects), run: CountedRun| {
            for (best, record) in closest.iter_mut().zip(run.records()) {
                if let Some(record) = record {
                    *best = ClosestRun::merge(*best, Some(ClosestRun::new(record, run.input)));
                }
            }
            let hash = stability::hash(run.counters, &first.occasional);
            if is_complete(run.verdict) && hash != hashes[run.input] {
                suspects.add(run.input, run.counters);
            }
        };
        let advance = (self.progress)("logging compares", order.len());
        let (mut closest, mut suspects) = (vec![None; branches.len()], Suspects::default());
        for (runs, differing) in target.replay(&self.pass(&order, &*advance), new_state, visit)? {
            for (&rank, run) in ranks.iter().zip(runs) {
                closest[rank] = ClosestRun::merge(closest[rank], run);
            }
            suspects.merge(differing);
        }
        Ok((closest, suspects.with_others(&order)))
    }
}
