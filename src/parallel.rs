//! Shares a list of tasks among threads, each of which runs a target of its own.

use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, anyhow};

/// Calls `work` on up to `jobs` threads, and returns what each made of the tasks that it took.
/// Once one has failed, the others get no more tasks.
pub fn share<Task, Output: Send>(
    tasks: impl ExactSizeIterator<Item = Task> + Send,
    jobs: usize,
    work: impl Fn(&mut dyn Iterator<Item = Task>) -> Result<Output> + Sync,
) -> Result<Vec<Output>> {
    let jobs = jobs.min(tasks.len());
    let waiting = Mutex::new(Some(tasks));
    let waiting = || waiting.lock().unwrap_or_else(PoisonError::into_inner);
    let work = || {
        work(&mut std::iter::from_fn(|| waiting().as_mut()?.next()))
            .inspect_err(|_| *waiting() = None)
    };
    std::thread::scope(|scope| {
        let spawn = |_| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, work);
            thread.inspect_err(|_| *waiting() = None)
        };
        let threads = Vec::from_iter((0..jobs).map(spawn));
        let outputs = threads.into_iter().map(|thread| {
            let thread = thread
                .with_context(|| format!("cannot run {jobs} targets at once; ask for fewer"))?;
            thread.join().map_err(|_| anyhow!("a thread panicked"))?
        });
        outputs.collect()
    })
}

#[cfg(test)]
mod tests {
    use anyhow::ensure;

    use super::*;

    #[test]
    fn each_task_is_done_once_by_no_more_threads_than_there_are_tasks() {
        for (tasks, jobs, threads) in [(1000, 4, 4), (2, 4, 2), (0, 4, 0)] {
            let taken = share(0..tasks, jobs, |mine| Ok(Vec::from_iter(mine))).unwrap();
            assert_eq!(taken.len(), threads);
            let mut all = taken.concat();
            all.sort_unstable();
            assert_eq!(all, Vec::from_iter(0..tasks));
        }
    }

    #[test]
    fn a_failure_ends_the_other_threads() {
        let endless = share(0..usize::MAX, 3, |mine| {
            for task in mine {
                ensure!(task != 100, "task {task} failed");
            }
            Ok(())
        });
        assert_eq!(endless.unwrap_err().to_string(), "task 100 failed");
    }
}
