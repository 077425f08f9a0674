//! The accelerator: a library preloaded into the target that runs many inputs per request, in a
//! persistent loop or by rewinding one forked child. Its C is in `afl-rt/accel/`.
//!
//! The `engine` has the `verifier` repeat runs in true forks, which `audit` compares. The
//! `controller` gives orders through the `ring`, and weighs the `payoff` of each `batch_run`.

mod abi;
mod audit;
mod batch_run;
mod controller;
mod engine;
mod leak_hunt;
mod libc_notes;
mod library;
mod payoff;
mod reasons;
mod record;
mod ring;
mod stack_fill;
mod verifier;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::abi::Mode;
use self::controller::Controller;
pub use self::engine::Accelerator;
use self::ring::Ring;
use super::environment::is_persistent;
use super::forkserver_executor::ForkserverExecutor;
use super::spawner::Spawner;
use super::spec::TargetSpec;
use crate::signals;
use crate::status::AcceleratorMode;

/// A start that fails sooner than this is tried again without the library.
const QUICK_FAILURE: Duration = Duration::from_secs(2);
/// The second server may be waiting for a lock that the first one holds, so its time is bounded.
/// The bound is generous, because a stall of the machine must not cost the accelerator.
const BARE_SERVER_PATIENCE: Duration = Duration::from_secs(10);
/// It also gets this many times as long as the first server took.
const BARE_SERVER_SLOWDOWN: u32 = 4;

#[derive(Clone, Debug)]
pub struct AcceleratorStatus {
    pub mode: AcceleratorMode,
    pub fallback_reason: Option<String>,
}

impl AcceleratorStatus {
    fn off(reason: Option<String>) -> Self {
        Self {
            mode: AcceleratorMode::Off,
            fallback_reason: reason,
        }
    }
}

impl Accelerator {
    pub fn obstacles(&self) -> BTreeMap<String, u64> {
        let counts = self.controller.obstacles.iter();
        counts
            .map(|(&cause, &runs)| (reasons::action(cause), runs))
            .collect()
    }

    pub fn rewinds_every_run(&self) -> bool {
        // The runs with no cause timed out.
        let mut causes = self.controller.obstacles.keys();
        self.controller.status().0 == Mode::Rewind && causes.all(Option::is_none)
    }

    pub fn status(&self) -> AcceleratorStatus {
        let (mode, reason) = self.controller.status();
        AcceleratorStatus {
            mode: match mode {
                Mode::Off => AcceleratorMode::Off,
                Mode::Batch => AcceleratorMode::Batch,
                Mode::Rewind => AcceleratorMode::Rewind,
            },
            fallback_reason: reason.map(String::from),
        }
    }
}

/// Starts the target, with the accelerator or else with the status that says why not.
pub fn start(
    spec: &TargetSpec,
) -> Result<(ForkserverExecutor, Result<Accelerator, AcceleratorStatus>)> {
    let without = |spawner, reason| {
        Ok((
            ForkserverExecutor::start(spawner)?,
            Err(AcceleratorStatus::off(reason)),
        ))
    };
    let mut spawner = Spawner::new(spec)?;
    // A compare-logging build only ever gets single runs, so batching would gain it nothing.
    if spec.no_accelerator || (spec.log_compares && is_persistent(spec, &spawner.program)) {
        return without(spawner, None);
    }
    if let Some(reason) = library::obstacle(&spawner) {
        return without(spawner, Some(reason.into()));
    }
    let no_memory = |error| Some(format!("cannot set up its memory: {error}"));
    let prepared = Ring::new().and_then(|ring| Ok((library::extras(&spawner, &ring)?, ring)));
    let ring;
    (spawner.extras, ring) = match prepared {
        Ok(prepared) => prepared,
        Err(error) => return without(spawner, no_memory(error)),
    };
    let started = Instant::now();
    let mut executor = match ForkserverExecutor::start(spawner) {
        Ok(executor) => executor,
        Err(_) if started.elapsed() < QUICK_FAILURE && !signals::stop_requested() => {
            let reason = "the target does not start with the library loaded";
            return without(Spawner::new(spec)?, Some(reason.into()));
        }
        Err(error) => return Err(error),
    };
    let controller = match Controller::new(ring, &executor) {
        Ok(controller) => controller,
        Err(error) => {
            drop(executor);
            return without(Spawner::new(spec)?, no_memory(error));
        }
    };
    let patience = BARE_SERVER_PATIENCE + BARE_SERVER_SLOWDOWN * started.elapsed();
    let mode = controller.mode(&executor);
    if needs_bare_server(spec, mode, executor.info.is_persistent)
        && !executor.start_bare_server(patience)?
    {
        drop(executor);
        let reason = "a second copy of the target, to confirm findings, does not start";
        return without(Spawner::new(spec)?, Some(reason.into()));
    }
    let accelerator = Accelerator::new(controller, executor.info.map_len);
    Ok((executor, Ok(accelerator)))
}

/// A bare server confirms rewound runs. It is also the only one that is traced for hidden faults,
/// unless the target is persistent.
fn needs_bare_server(spec: &TargetSpec, mode: Mode, is_persistent: bool) -> bool {
    // A compare log is only a hint, so no fork needs to confirm it.
    !spec.log_compares && (mode == Mode::Rewind || (spec.saves_hidden_faults && !is_persistent))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_that_cannot_be_rewound_still_gets_a_server_to_trace() {
        let mut spec = TargetSpec::default();
        assert!(!needs_bare_server(&spec, Mode::Off, false));
        spec.saves_hidden_faults = true;
        assert!(needs_bare_server(&spec, Mode::Off, false));
        assert!(!needs_bare_server(&spec, Mode::Batch, true));
    }
}
