//! Which figures each panel shows. `docs/reference/output.md` explains them.

use super::panel::{Panel, bar, row};
use super::theme::{self, when};
use crate::status::{Phase, Snapshot, StageYield};
use crate::ui::text::{ago, count, duration, exact, harmless, percent, plural, speed};
use crate::ui::yields;

/// Below this many runs a second, a faster harness is worth more than more time.
const SLOW: f64 = 100.0;
/// Below this stability, noise starts to pass for coverage.
const UNSTABLE_PERCENT: f64 = 90.0;

fn with_share(part: u32, whole: u32) -> String {
    format!("{} ({})", count(part), percent(part, whole))
}

fn saved_of(saved: u32, total: u64) -> String {
    if total > u64::from(saved) {
        format!("{}/{}", exact(saved), count(total))
    } else {
        exact(saved)
    }
}

pub fn is_slow(status: &Snapshot) -> bool {
    status.phase == Phase::Fuzzing && status.runs.per_second < SLOW
}

pub fn time(status: &Snapshot) -> Panel {
    let timing = &status.timing;
    let since = |then| ago(then, timing.now);
    let rows = [
        row("run time", duration(timing.run_time_ms / 1000)).styled(theme::STRONG),
        row("last find", since(timing.last_find)),
        row("last crash", since(timing.last_crash)),
        row("last hang", since(timing.last_hang)),
        row(
            "longest find gap",
            duration(timing.longest_without_finds_ms / 1000),
        ),
    ];
    Panel::new("Time", rows)
}

pub fn findings(status: &Snapshot) -> Panel {
    let found = &status.findings;
    let alarm = when(found.saved_crashes > 0, theme::ALARM);
    let bugs = match found.bugs.len() {
        0 if found.saved_crashes > 0 => "…".into(),
        bugs => exact(bugs as u64),
    };
    let mut rows = vec![
        row("distinct bugs", bugs).styled(alarm),
        row(
            "saved crashes",
            saved_of(found.saved_crashes, found.total_crashes),
        )
        .styled(alarm),
        row(
            "saved hangs",
            saved_of(found.saved_hangs, found.total_timeouts),
        )
        .styled(when(found.saved_hangs > 0, theme::WARNING)),
    ];
    if found.unconfirmed_crashes > 0 {
        rows.push(row("unconfirmed", exact(found.unconfirmed_crashes)).styled(theme::WARNING));
    }
    rows.push(row(
        "exec timeout",
        format!("{} ms", exact(status.runs.timeout_ms)),
    ));
    rows.push(row("execs since crash", count(status.runs.since_crash)));
    Panel::new("Findings", rows)
}

pub fn coverage(status: &Snapshot) -> Panel {
    let map = &status.coverage;
    let stable = map.edges_found.saturating_sub(map.unstable_edges);
    let stability = if map.edges_found == 0 {
        "-".into()
    } else {
        percent(stable, map.edges_found)
    };
    let bits = map.buckets_found as f64 / f64::from(map.edges_found.max(1));
    let rows = [
        row("edges", with_share(map.edges_found, map.total_edges)).styled(theme::STRONG),
        row("this entry", with_share(map.current_edges, map.total_edges)),
        row("count coverage", format!("{bits:.2} bits")),
        row("stability", stability).styled(when(
            map.stability_percent() < UNSTABLE_PERCENT,
            theme::WARNING,
        )),
        row("map size", exact(map.total_edges)),
    ];
    Panel::new("Coverage", rows)
}

pub fn progress(status: &Snapshot) -> Panel {
    let Snapshot { progress, runs, .. } = status;
    let star = if progress.current_is_favored { "*" } else { "" };
    let entry = format!(
        "#{}{star} pass {}",
        progress.current_entry,
        progress.current_times_fuzzed.saturating_add(1)
    );
    let stage_runs = match progress.stage_total {
        0 => count(progress.stage_done),
        total => format!("{}/{}", count(progress.stage_done), count(total)),
    };
    let rows = [
        row("exec speed", speed(runs.per_second)).styled(if is_slow(status) {
            theme::WARNING
        } else {
            theme::STRONG
        }),
        row("total execs", count(runs.total)),
        row("cycles done", count(progress.cycles)),
        row("entry", entry),
        row("stage", harmless(&progress.stage)),
        row("stage execs", stage_runs),
        row("entries timed out", count(progress.entries_timed_out)),
        row("cycles w/o finds", count(progress.cycles_without_finds)),
        row("1-minute speed", speed(runs.per_second_last_minute)),
        row("focus", harmless(&progress.focus)),
    ];
    Panel {
        note: harmless(&progress.schedule),
        ..Panel::new("Progress", rows)
    }
}

pub fn queue(status: &Snapshot) -> Panel {
    let queue = &status.queue;
    let trimmed = queue
        .bytes_before_trim
        .saturating_sub(queue.bytes_after_trim);
    let rows = [
        row("corpus count", exact(queue.count)).styled(theme::STRONG),
        row("favored", with_share(queue.favored, queue.count)),
        row("with new edges", exact(queue.with_new_edges)),
        row(
            "pending",
            format!(
                "{} ({} fav)",
                count(queue.pending),
                count(queue.pending_favored)
            ),
        ),
        row(
            "own/imported",
            format!("{}/{}", count(queue.found), count(queue.imported)),
        ),
        row("levels", exact(queue.max_depth)),
        row("trimmed away", percent(trimmed, queue.bytes_before_trim)),
        row("unstable entries", exact(queue.variable)),
        row("auto dictionary", exact(queue.auto_tokens)),
    ];
    Panel::new("Queue", rows)
}

pub fn target(status: &Snapshot) -> Panel {
    let target = &status.target;
    let rows = [
        row(
            "mode",
            harmless(target.modes.first().map_or("default", String::as_str)),
        ),
        row(
            "slowest run",
            format!("{} ms", exact(status.runs.slowest_ms)),
        ),
        row("peak memory", format!("{} MB", exact(target.peak_rss_mb))),
        row("restarts", exact(target.restarts)).styled(when(target.restarts > 0, theme::WARNING)),
        row(
            "input cache",
            format!("{} MB", exact(status.queue.cache_bytes >> 20)),
        ),
    ];
    Panel::new("Target", rows)
}

/// A wide panel also shows each strategy's share of the time.
pub fn yields(status: &Snapshot, width: u16, height: u16) -> Panel {
    /// The width that a name, the finds, the runs and a percentage take.
    const FIGURES: u16 = 36;
    let all_time: f64 = status.stages.iter().map(|stage| stage.time_ms as f64).sum();
    let bar_width = width.checked_sub(FIGURES).map(usize::from);
    let describe = |stage: StageYield| {
        let figures = format!("{} {:>6}", count(stage.finds), count(stage.runs));
        let share = stage.time_ms as f64 / all_time.max(1.0);
        let value = match bar_width {
            Some(cells) => format!("{figures} {:>5.0}%  {}", 100.0 * share, bar(share, cells)),
            None => figures,
        };
        row(stage.name, value).styled(when(stage.finds == 0, theme::FAINT))
    };
    let strategies = yields::by_strategy(&status.stages, height.saturating_sub(1).into());
    let note = match bar_width {
        Some(cells) => format!("finds  execs   time {}", "─".repeat(cells + 1)),
        None => "finds  execs".into(),
    };
    Panel {
        note,
        ..Panel::new(
            "Yields",
            strategies.into_iter().map(describe).collect::<Vec<_>>(),
        )
    }
}

/// The totals of several workers.
pub fn totals(total: &Snapshot) -> Panel {
    let rows = [
        row("exec speed", speed(total.runs.per_second)).styled(theme::STRONG),
        row("total execs", count(total.runs.total)),
        row(
            "edges",
            with_share(total.coverage.edges_found, total.coverage.total_edges),
        )
        .styled(theme::STRONG),
        row("corpus count", exact(total.queue.count)),
        row("own finds", exact(total.queue.found)),
    ];
    Panel::new("Totals", rows)
}

/// What matters most, for a terminal with room for nothing else.
pub fn essentials(status: &Snapshot) -> Panel {
    let Snapshot {
        findings,
        timing,
        coverage,
        ..
    } = status;
    let crashes = match findings.bugs.len() {
        0 => exact(findings.saved_crashes),
        bugs => format!(
            "{} ({})",
            exact(findings.saved_crashes),
            plural(bugs, "bug", "bugs")
        ),
    };
    let rows = [
        row("saved crashes", crashes).styled(when(findings.saved_crashes > 0, theme::ALARM)),
        row(
            "edges",
            with_share(coverage.edges_found, coverage.total_edges),
        ),
        row("exec speed", speed(status.runs.per_second)),
        row("last find", ago(timing.last_find, timing.now)),
        row("saved hangs", exact(findings.saved_hangs)),
        row("corpus count", exact(status.queue.count)),
        row("total execs", count(status.runs.total)),
        row("stage", harmless(&status.progress.stage)),
    ];
    Panel {
        note: duration(timing.run_time_ms / 1000),
        ..Panel::new("rfuzz", rows)
    }
}
