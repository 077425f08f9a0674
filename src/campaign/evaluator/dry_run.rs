//! Runs the seeds, or the queue being resumed, before any fuzzing.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::health_checks::{GENERATED_SEEDS, Occasion};
use super::{Evaluator, Source, saved};
use crate::campaign::health::Symptom;
use crate::campaign::policy::Repeats;
use crate::campaign::timeouts::{SeedTimes, Timeouts};
use crate::config::Config;
use crate::corpus::Entry;
use crate::coverage::Novelty;
use crate::log;
use crate::problem::Problem;
use crate::store::{self, Opened, Origin, StoredEntry};
use crate::target::{Run, Verdict};

/// Replaying old findings only keeps them from being saved again, which is not worth a long wait.
const REPLAY_TIME: Duration = Duration::from_millis(700);

/// What the dry run has met so far.
#[derive(Default)]
struct DryRun {
    calibrates: bool,
    times: SeedTimes,
    depths: HashMap<u32, u32>,
    /// The length of the shortest entry with each trace.
    traces: HashMap<u64, u32>,
    crashed: Vec<u32>,
    timed_out: Vec<u32>,
    did_not_crash: Vec<u32>,
}

impl Evaluator<'_> {
    pub fn dry_run(&mut self, config: &Config, opened: Opened) -> Result<()> {
        let restored = saved::restore(self, config, &opened.entries)?;
        let known = restored
            .as_ref()
            .map_or((0, 0), |state| (state.saved_crashes, state.saved_hangs));
        replay_crashes(self, opened.crashes.get(known.0..).unwrap_or_default())?;

        replay_record_holders(self)?;

        let mut dry_run = DryRun {
            calibrates: !config.seeds.skip_calibration,
            ..DryRun::default()
        };
        let entries = self.queue.corpus.entries().iter();
        dry_run
            .depths
            .extend(entries.map(|entry| (entry.id, entry.depth)));
        let ran_before: HashSet<u32> = dry_run.depths.keys().copied().collect();
        self.enter("dry_run");
        for (done, file) in opened.entries.iter().enumerate() {
            if !ran_before.contains(&file.id) {
                self.show_progress(done, opened.entries.len());
                dry_run.try_file(self, file)?;
            }
        }
        dry_run.report_trouble(self, config.seeds.strict)?;
        dry_run.ensure_usable_entry(self)?;

        let automatic = restored.map(|state| state.timeout).unwrap_or_default();
        self.executors.timeouts =
            Timeouts::settled(config, automatic.max(dry_run.times.automatic_timeout()));
        replay_hangs(self, opened.hangs.get(known.1..).unwrap_or_default())?;
        self.queue.corpus.cull();
        self.compare_paths(Occasion::AfterDryRun)
    }
}

impl DryRun {
    fn try_file(&mut self, evaluator: &mut Evaluator, file: &StoredEntry) -> Result<()> {
        evaluator.checkpoint()?;
        let Some(data) = evaluator.store.read_entry(file.id)? else {
            return Ok(());
        };
        evaluator.parent.id = file.id;
        evaluator.show(|snapshot| snapshot.progress.current_entry = file.id);
        let run = evaluator
            .executors
            .run(&data, evaluator.executors.timeouts.run)?;
        evaluator.count_runs(1);
        if run.verdict == Verdict::Interrupted {
            evaluator.checkpoint()?;
        }
        evaluator.check_that_runs_end(run.verdict)?;
        let mut entry = self.judge(evaluator, file.id, &data, run)?;
        let parent_depth = file.parent.and_then(|parent| self.depths.get(&parent));
        entry.id = file.id;
        entry.depth = parent_depth.map_or(1, |depth| depth + 1);
        entry.is_seed = file.is_seed;
        entry.done.deterministic = file.deterministic_done;
        self.depths.insert(file.id, entry.depth);
        evaluator.enqueue(entry, &data, None).map(drop)
    }

    fn judge(
        &mut self,
        evaluator: &mut Evaluator,
        id: u32,
        data: &[u8],
        run: Run,
    ) -> Result<Entry> {
        let source = Source::stacked(0);
        if !evaluator.objective.is_expected(run.verdict) {
            match run.verdict {
                Verdict::Crash { .. } => {
                    evaluator.judge_crash(data, run, source)?;
                    if !evaluator.health.has(Symptom::LateLibrary) {
                        self.crashed.push(id);
                    }
                }
                Verdict::Ok => self.did_not_crash.push(id),
                Verdict::Timeout => self.timed_out.push(id),
                Verdict::Interrupted => {}
            }
            return Ok(Entry {
                len: data.len() as u32,
                disabled: true,
                ..Entry::default()
            });
        }
        let (policy, novelty) = (evaluator.policy, evaluator.novelty());
        evaluator.check_with_sanitizers(data, novelty, source)?;
        evaluator.judge_maxima(data, run.verdict)?;
        let is_worth_calibrating = !policy.skips_redundant_seeds || novelty != Novelty::None;
        let repeats = if is_worth_calibrating && self.calibrates {
            policy.calibration
        } else {
            Repeats::NONE
        };
        let (mut entry, time) = evaluator.calibrate_entry(data, run, repeats, source)?;
        self.times.add(time);
        entry.has_new_edge = novelty == Novelty::NewEdge;
        if policy.skips_redundant_seeds && evaluator.objective.has_coverage() {
            let shortest = self.traces.entry(entry.hash).or_insert(u32::MAX);
            entry.disabled = *shortest <= entry.len;
            *shortest = entry.len.min(*shortest);
        }
        Ok(entry)
    }

    /// One line for each kind of trouble. ClusterFuzz matches the words up to "crash" and "timeout".
    fn report_trouble(&self, evaluator: &Evaluator, is_strict: bool) -> Result<()> {
        let limit = evaluator.executors.timeouts.run.as_millis();
        let kinds = [
            (
                &self.crashed,
                "results in a crash".to_owned(),
                match evaluator.health.has(Symptom::FailsByRefusal) {
                    true => "not fuzzed",
                    false => "saved in crashes/ and not fuzzed",
                },
            ),
            (
                &self.timed_out,
                format!("results in a timeout after {limit} ms"),
                "skipped",
            ),
            (
                &self.did_not_crash,
                "does not crash, as -C needs".to_owned(),
                "skipped",
            ),
        ];
        for (ids, trouble, outcome) in kinds {
            let Some(&first) = ids.first() else { continue };
            let name = match evaluator.store.seed_name(first) {
                Some(name) => format!("id:{first:06},orig:{name}"),
                None => format!("id:{first:06}"),
            };
            let others = match ids.len() {
                1 => String::new(),
                count => format!(", like {} more", count - 1),
            };
            let line = format!("Test case '{name}' {trouble}{others}");
            if is_strict {
                let cure = "remove those seeds, or unset AFL_EXIT_ON_SEED_ISSUES";
                return Err(Problem::new(log::harmless(&line)).cure(cure).into());
            }
            log::warn(format!("{line}: {outcome}"));
        }
        Ok(())
    }

    fn ensure_usable_entry(&mut self, evaluator: &mut Evaluator) -> Result<()> {
        if evaluator.queue.corpus.usable() > 0 {
            return Ok(());
        }
        if evaluator.objective.explores_crashes {
            let cure = "give -i the crashes/ folder of an earlier campaign, or drop -C";
            return Err(
                Problem::new("no seed crashes the target, and -C explores crashes")
                    .cure(cure)
                    .into(),
            );
        }
        let mut last = Verdict::Interrupted;
        for seed in GENERATED_SEEDS {
            evaluator.checkpoint()?;
            let run = evaluator
                .executors
                .run(seed, evaluator.executors.timeouts.run)?;
            last = run.verdict;
            evaluator.check_that_runs_end(last)?;
            if last == Verdict::Ok {
                log::warn("No seed runs to its end, so fuzzing starts from a generated one");
                let mut entry = self.judge(evaluator, 0, seed, run)?;
                entry.id = evaluator.store.add_entry(
                    seed,
                    &Origin::Seed {
                        name: "generated".as_ref(),
                    },
                    false,
                )?;
                (entry.depth, entry.is_seed) = (1, true);
                return evaluator.enqueue(entry, seed, None).map(drop);
            }
        }
        evaluator.checkpoint()?;
        let diagnosis = evaluator.diagnose(GENERATED_SEEDS[0]);
        let problem = match last {
            Verdict::Timeout => (diagnosis.lost_thread())
                .unwrap_or(diagnosis.no_run_ends(evaluator.executors.timeouts.run)),
            Verdict::Crash { .. } => diagnosis.always_crashes(),
            _ => diagnosis.always_interrupted(),
        };
        Err(problem.into())
    }
}

/// All are read before any is offered, since a record overwrites the file of its slot.
fn replay_record_holders(evaluator: &mut Evaluator) -> Result<()> {
    let regions = evaluator.executors.target.info().layout.maxima.iter();
    let holders = regions.flat_map(|(_, it)| evaluator.store.load_record_holders(it.folder));
    for input in Vec::from_iter(holders) {
        let run = evaluator
            .executors
            .run(&input, evaluator.executors.timeouts.run)?;
        evaluator.judge_maxima(&input, run.verdict)?;
    }
    Ok(())
}

fn replay_crashes(evaluator: &mut Evaluator, files: &[PathBuf]) -> Result<()> {
    replay(evaluator, files, |evaluator, input, run| {
        if matches!(run.verdict, Verdict::Crash { .. }) {
            evaluator
                .objective
                .remember_crash(input, run, evaluator.executors.trace());
        }
    })
}

fn replay_hangs(evaluator: &mut Evaluator, files: &[PathBuf]) -> Result<()> {
    replay(evaluator, files, |evaluator, _, run| {
        if run.verdict == Verdict::Timeout {
            evaluator.objective.is_new_hang(evaluator.executors.trace());
        }
    })
}

fn replay(
    evaluator: &mut Evaluator,
    files: &[PathBuf],
    note: impl Fn(&mut Evaluator, &[u8], Run),
) -> Result<()> {
    let start = Instant::now();
    for file in files.iter().take_while(|_| start.elapsed() < REPLAY_TIME) {
        evaluator.checkpoint()?;
        if let Ok(input) = store::read::input(file) {
            let run = evaluator
                .executors
                .run(&input, evaluator.executors.timeouts.run)?;
            note(evaluator, &input, run);
        }
    }
    Ok(())
}
