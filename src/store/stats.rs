//! The text of `fuzzer_stats`: written from a snapshot, and read back from any AFL version's.

use std::collections::HashMap;
use std::fmt::{Display, Write};

use crate::status::{AcceleratorMode, Phase, Snapshot, StageGroup};

/// The version of AFL++ whose files rfuzz writes.
const AFL_VERSION: &str = "++4.40c";
const TEXT_MAX: usize = 4096;

/// AFL++ 4.04c restores counters by line number, so its keys come first and in its order.
pub fn render(status: &Snapshot, command_line: &str) -> String {
    let mut lines = Lines::default();
    lines.counters(status);
    lines.target(status, command_line);
    lines.newer_keys(status);
    lines.older_keys(status);
    lines.own_keys(status);
    lines.0
}

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn add(&mut self, key: &str, value: impl Display) {
        let _ = writeln!(self.0, "{key:<17} : {value}");
    }

    fn percent(&mut self, key: &str, value: f64) {
        self.add(key, format_args!("{value:.2}%"));
    }

    fn text(&mut self, key: &str, value: &str) {
        self.add(key, inert(value));
    }

    fn counters(&mut self, status: &Snapshot) {
        let Snapshot {
            timing,
            runs,
            progress,
            queue,
            findings,
            ..
        } = status;
        let average = runs.total as f64 * 1000.0 / timing.run_time_ms.max(1) as f64;
        self.add("start_time", timing.start_time);
        self.add("last_update", timing.now);
        self.add("run_time", timing.run_time_ms / 1000);
        self.add("fuzzer_pid", status.pid);
        self.add("cycles_done", progress.cycles);
        self.add("cycles_wo_finds", progress.cycles_without_finds);
        self.add("execs_done", runs.total);
        self.add("execs_per_sec", format_args!("{average:.2}"));
        let last_minute = runs.per_second_last_minute;
        self.add("execs_ps_last_min", format_args!("{last_minute:.2}"));
        self.add("corpus_count", queue.count);
        self.add("corpus_favored", queue.favored);
        self.add("corpus_found", queue.found);
        self.add("corpus_imported", queue.imported);
        self.add("corpus_variable", queue.variable);
        self.add("max_depth", queue.max_depth);
        self.add("cur_item", progress.current_entry);
        self.add("pending_favs", queue.pending_favored);
        self.add("pending_total", queue.pending);
        self.percent("stability", status.coverage.stability_percent());
        self.percent("bitmap_cvg", status.coverage.percent());
        self.add("saved_crashes", findings.saved_crashes);
        self.add("saved_hangs", findings.saved_hangs);
        self.add("last_find", timing.last_find);
        self.add("last_crash", timing.last_crash);
        self.add("last_hang", timing.last_hang);
        self.add("execs_since_crash", runs.since_crash);
        self.add("exec_timeout", runs.timeout_ms);
        self.add("slowest_exec_ms", runs.slowest_ms);
    }

    fn target(&mut self, status: &Snapshot, command_line: &str) {
        let (target, coverage, queue) = (&status.target, &status.coverage, &status.queue);
        self.add("peak_rss_mb", target.peak_rss_mb);
        self.add("cpu_affinity", target.core.map_or(-1, |core| core as i64));
        self.add("edges_found", coverage.edges_found);
        self.add("total_edges", coverage.total_edges);
        self.add("var_byte_count", coverage.unstable_edges);
        self.add("havoc_expansion", 0);
        self.add("auto_dict_entries", queue.auto_tokens);
        self.add("testcache_size", queue.cache_bytes);
        self.add("testcache_count", queue.cache_entries);
        self.add("testcache_evict", queue.cache_evictions);
        self.text("afl_banner", &status.banner);
        self.add("afl_version", AFL_VERSION);
        if target.modes.is_empty() {
            self.add("target_mode", "default");
        } else {
            self.text("target_mode", &target.modes.join(" "));
        }
        self.text("command_line", command_line);
    }

    fn newer_keys(&mut self, status: &Snapshot) {
        use StageGroup::{Calibration, Compares, Sync, Trim};
        let time_in = |groups: &[StageGroup]| {
            let stages = status.stages.iter();
            let named = stages.filter(|stage| groups.contains(&stage.group()));
            named.fold(0, |sum: u64, stage| sum.saturating_add(stage.time_ms))
        };
        let chores = time_in(&[Calibration, Compares, Sync, Trim]);
        let timing = &status.timing;
        self.add("time_wo_finds", timing.longest_without_finds_ms / 1000);
        self.add(
            "fuzz_time",
            timing.run_time_ms.saturating_sub(chores) / 1000,
        );
        self.add("calibration_time", time_in(&[Calibration]) / 1000);
        self.add("cmplog_time", time_in(&[Compares]) / 1000);
        self.add("sync_time", time_in(&[Sync]) / 1000);
        self.add("trim_time", time_in(&[Trim]) / 1000);
        self.add("total_tmout", status.findings.total_timeouts);
    }

    fn older_keys(&mut self, status: &Snapshot) {
        self.add("paths_total", status.queue.count);
        self.add("paths_favored", status.queue.favored);
        self.add("paths_found", status.queue.found);
        self.add("paths_imported", status.queue.imported);
        self.add("variable_paths", status.queue.variable);
        self.add("cur_path", status.progress.current_entry);
        self.add("last_path", status.timing.last_find);
        self.add("unique_crashes", status.findings.saved_crashes);
        self.add("unique_hangs", status.findings.saved_hangs);
    }

    fn own_keys(&mut self, status: &Snapshot) {
        let target = &status.target;
        self.add("rfuzz_version", env!("CARGO_PKG_VERSION"));
        self.text("accel_mode", target.accelerator.name());
        let reason = target.fallback_reason.as_deref();
        self.text("accel_fallback", reason.unwrap_or("none"));
        self.add("target_restarts", target.restarts);
        self.add("total_crashes", status.findings.total_crashes);
        self.add("unconfirmed", status.findings.unconfirmed_crashes);
        self.add("distinct_bugs", status.findings.bugs.len());
    }
}

/// Text that does nothing in a shell's double quotes (afl-whatsup), in HTML (afl-plot) or on a
/// terminal, and that holds no second `: ` (FuzzBench).
fn inert(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || " _-+.,/:=@%()[]~".contains(c);
    let plain = text.chars().map(|c| if is_plain(c) { c } else { '_' });
    let plain: String = plain.take(TEXT_MAX).collect();
    plain.replace(": ", ":_")
}

/// None unless the text has the two keys that every version begins with.
pub fn parse(text: &str) -> Option<Snapshot> {
    let pairs = text.lines().filter_map(|line| line.split_once(':'));
    let fields = Fields(
        pairs
            .map(|(key, value)| (key.trim(), value.trim()))
            .collect(),
    );
    let mut status = Snapshot {
        phase: Phase::Fuzzing,
        pid: fields.number(&["fuzzer_pid"]),
        banner: fields.text("afl_banner").to_owned(),
        ..Snapshot::default()
    };
    status.timing.start_time = fields.find(&["start_time"])?;
    status.timing.now = fields.find(&["last_update"])?;
    fields.read_times(&mut status);
    fields.read_runs(&mut status);
    fields.read_queue(&mut status);
    fields.read_findings(&mut status);
    fields.read_coverage(&mut status);
    fields.read_target(&mut status);
    Some(status)
}

struct Fields<'a>(HashMap<&'a str, &'a str>);

impl Fields<'_> {
    /// The value of the first of `keys` that is there: the current name, then the old one.
    fn find<T: std::str::FromStr>(&self, keys: &[&str]) -> Option<T> {
        let value = keys.iter().find_map(|key| self.0.get(key))?;
        value.trim_end_matches('%').parse().ok()
    }

    fn number<T: std::str::FromStr + Default>(&self, keys: &[&str]) -> T {
        self.find(keys).unwrap_or_default()
    }

    /// Cut to a size at which sums and conversions cannot overflow, whatever the file says.
    fn count(&self, keys: &[&str]) -> u64 {
        self.number::<u64>(keys).min(1 << 53)
    }

    fn rate(&self, keys: &[&str]) -> f64 {
        let rate = self.find::<f64>(keys);
        rate.filter(|rate| rate.is_finite() && *rate >= 0.0)
            .unwrap_or(0.0)
    }

    fn text(&self, key: &str) -> &str {
        self.0.get(key).copied().unwrap_or_default()
    }

    fn read_times(&self, status: &mut Snapshot) {
        let timing = &mut status.timing;
        let this_run = timing.now.saturating_sub(timing.start_time);
        let seconds = self.find::<u64>(&["run_time"]).unwrap_or(this_run);
        timing.run_time_ms = seconds.min(u32::MAX.into()) * 1000;
        timing.last_find = self.count(&["last_find", "last_path"]);
        timing.last_crash = self.count(&["last_crash"]);
        timing.last_hang = self.count(&["last_hang"]);
        timing.longest_without_finds_ms = self.count(&["time_wo_finds"]) * 1000;
    }

    fn read_runs(&self, status: &mut Snapshot) {
        let runs = &mut status.runs;
        runs.total = self.count(&["execs_done"]);
        runs.per_second_last_minute = self.rate(&["execs_ps_last_min"]);
        // AFL++ leaves the last minute's speed at zero during the first minute.
        if runs.per_second_last_minute == 0.0 {
            runs.per_second_last_minute = self.rate(&["execs_per_sec"]);
        }
        runs.per_second = runs.per_second_last_minute;
        runs.since_crash = self.count(&["execs_since_crash"]);
        runs.timeout_ms = self.count(&["exec_timeout"]);
        runs.slowest_ms = self.count(&["slowest_exec_ms"]);
        let progress = &mut status.progress;
        progress.cycles = self.count(&["cycles_done"]);
        progress.cycles_without_finds = self.count(&["cycles_wo_finds"]);
        progress.current_entry = self.number(&["cur_item", "cur_path"]);
    }

    fn read_queue(&self, status: &mut Snapshot) {
        let queue = &mut status.queue;
        queue.count = self.number(&["corpus_count", "paths_total"]);
        queue.favored = self.number(&["corpus_favored", "paths_favored"]);
        queue.found = self.number(&["corpus_found", "paths_found"]);
        queue.imported = self.number(&["corpus_imported", "paths_imported"]);
        queue.variable = self.number(&["corpus_variable", "variable_paths"]);
        queue.pending = self.number(&["pending_total"]);
        queue.pending_favored = self.number(&["pending_favs"]);
        queue.max_depth = self.number(&["max_depth"]);
        queue.auto_tokens = self.number(&["auto_dict_entries"]);
    }

    fn read_findings(&self, status: &mut Snapshot) {
        let findings = &mut status.findings;
        findings.saved_crashes = self.number(&["saved_crashes", "unique_crashes"]);
        findings.saved_hangs = self.number(&["saved_hangs", "unique_hangs"]);
        findings.total_crashes = self.count(&["total_crashes", "saved_crashes", "unique_crashes"]);
        findings.total_timeouts = self.count(&["total_tmout", "saved_hangs", "unique_hangs"]);
        findings.unconfirmed_crashes = self.number(&["unconfirmed"]);
    }

    /// Older versions give only percentages, from which the counts follow.
    fn read_coverage(&self, status: &mut Snapshot) {
        const AFL_MAP_LEN: u32 = 1 << 16;
        let share = |percent: f64, of: u32| (percent / 100.0 * f64::from(of)).round() as u32;
        let coverage = &mut status.coverage;
        coverage.total_edges = self.find(&["total_edges"]).unwrap_or(AFL_MAP_LEN);
        let found = share(self.rate(&["bitmap_cvg"]), coverage.total_edges);
        coverage.edges_found = self.find(&["edges_found"]).unwrap_or(found);
        let stability = self.find(&["stability"]).unwrap_or(100.0);
        let unstable = share(100.0 - stability, coverage.edges_found);
        coverage.unstable_edges = self.find(&["var_byte_count"]).unwrap_or(unstable);
    }

    fn read_target(&self, status: &mut Snapshot) {
        let target = &mut status.target;
        let modes = self.text("target_mode").split_whitespace();
        target.modes = modes
            .filter(|mode| *mode != "default")
            .map(str::to_owned)
            .collect();
        target.accelerator = AcceleratorMode::named(self.text("accel_mode"));
        let reason = self.0.get("accel_fallback").filter(|text| **text != "none");
        target.fallback_reason = reason.map(|text| (*text).to_owned());
        target.core = self.find(&["cpu_affinity"]);
        target.peak_rss_mb = self.count(&["peak_rss_mb"]);
        target.restarts = self.number(&["target_restarts"]);
    }
}
