//! The text of `plot_data`: one row of figures for each moment of a campaign.

use crate::status::Snapshot;

pub const HEADER: &str = "# relative_time, cycles_done, cur_item, corpus_count, pending_total, \
    pending_favs, map_size, saved_crashes, saved_hangs, max_depth, execs_per_sec, total_execs, \
    edges_found, total_crashes, servers_count\n";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PlotRow {
    /// Since the campaign began, not counting pauses.
    pub seconds: u64,
    pub cycles: u64,
    pub current_entry: u64,
    pub entries: u64,
    pub pending: u64,
    pub pending_favored: u64,
    pub coverage_percent: f64,
    pub crashes: u64,
    pub hangs: u64,
    pub max_depth: u64,
    pub runs_per_second: f64,
    pub runs: u64,
    pub edges: u64,
    pub total_crashes: u64,
}

impl PlotRow {
    pub fn of(status: &Snapshot) -> Self {
        Self {
            seconds: status.timing.run_time_ms / 1000,
            cycles: status.progress.cycles,
            current_entry: status.progress.current_entry.into(),
            entries: status.queue.count.into(),
            pending: status.queue.pending.into(),
            pending_favored: status.queue.pending_favored.into(),
            coverage_percent: status.coverage.percent(),
            crashes: status.findings.saved_crashes.into(),
            hangs: status.findings.saved_hangs.into(),
            max_depth: status.queue.max_depth.into(),
            runs_per_second: status.runs.per_second,
            runs: status.runs.total,
            edges: status.coverage.edges_found.into(),
            total_crashes: status.findings.total_crashes,
        }
    }

    /// The last column counts the per-sanitizer columns after it, of which rfuzz writes none.
    pub fn render(&self) -> String {
        format!(
            "{}, {}, {}, {}, {}, {}, {:.2}%, {}, {}, {}, {:.2}, {}, {}, {}, 0\n",
            self.seconds,
            self.cycles,
            self.current_entry,
            self.entries,
            self.pending,
            self.pending_favored,
            self.coverage_percent,
            self.crashes,
            self.hangs,
            self.max_depth,
            self.runs_per_second,
            self.runs,
            self.edges,
            self.total_crashes,
        )
    }

    fn parse(line: &str) -> Option<Self> {
        let cells = line
            .split(',')
            .map(|cell| cell.trim().trim_end_matches('%'));
        let cells: Vec<&str> = cells.collect();
        let whole = |column: usize| cells.get(column)?.parse::<u64>().ok();
        let real = |column: usize| {
            let value = cells.get(column)?.parse::<f64>().ok()?;
            Some(if value.is_finite() { value } else { 0.0 })
        };
        let (coverage_percent, crashes) = (real(6)?, whole(7)?);
        // AFL has no count of edges, but its map always has 65,536 bytes.
        let edges_by_percent = (coverage_percent * 655.36).round() as u64;
        Some(Self {
            seconds: whole(0)?,
            cycles: whole(1)?,
            current_entry: whole(2)?,
            entries: whole(3)?,
            pending: whole(4)?,
            pending_favored: whole(5)?,
            coverage_percent,
            crashes,
            hangs: whole(8)?,
            max_depth: whole(9)?,
            runs_per_second: real(10)?,
            // AFL's rows end here.
            runs: whole(11).unwrap_or(0),
            edges: whole(12).unwrap_or(edges_by_percent),
            total_crashes: whole(13).unwrap_or(crashes),
        })
    }
}

/// The complete rows of any version's file, with AFL's times of day made relative.
pub fn parse(text: &str) -> Vec<PlotRow> {
    let lines = text.split_inclusive('\n');
    let complete = lines.filter(|line| line.ends_with('\n'));
    let mut rows: Vec<PlotRow> = complete.filter_map(PlotRow::parse).collect();
    if text.starts_with("# unix_time") {
        let start = rows.first().map_or(0, |row| row.seconds);
        for row in &mut rows {
            row.seconds = row.seconds.saturating_sub(start);
        }
    }
    rows
}

/// The same rows under our header, so that more can be appended.
pub fn normalise(text: &str) -> String {
    let mut normal = HEADER.to_owned();
    normal.extend(parse(text).iter().map(PlotRow::render));
    normal
}
