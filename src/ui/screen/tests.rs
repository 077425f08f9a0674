//! The screen as text, at many sizes.

use super::*;
use crate::log::Level;
use crate::status::{Phase, RemoteStatus, Snapshot, StageYield};

fn snapshot(second: u64) -> Snapshot {
    let mut status = Snapshot {
        instance: "default".into(),
        banner: "./parser".into(),
        phase: Phase::Fuzzing,
        ..Snapshot::default()
    };
    status.timing.run_time_ms = second * 1000;
    status.runs.total = second * 50_000;
    status.runs.per_second = 50_000.0 + (second % 7 * 900) as f64;
    status.coverage.edges_found = 900 + 40 * second.isqrt() as u32;
    status.coverage.total_edges = 65_536;
    status.queue.count = 12_345;
    status.findings.saved_crashes = 17;
    status.findings.bugs = vec!["SIGSEGV in parse (parser.c:12)".into()];
    status.target.accelerator = crate::status::AcceleratorMode::Off;
    status.target.fallback_reason = Some("the target is static".into());
    let names = [
        "flip1", "flip8", "arith8", "int8", "ext_UO", "havoc", "splice", "trim",
    ];
    let stage = |name: &str| StageYield {
        name: name.into(),
        runs: 123_456,
        finds: 78,
        time_ms: 9,
    };
    status.stages = names.map(stage).into();
    status
}

fn view_of(workers: usize, change: impl Fn(&mut Snapshot)) -> View {
    let mut view = View::default();
    for second in 1..100 {
        let mut status = snapshot(second);
        change(&mut status);
        view.update(Some(vec![status; workers]), &[]);
    }
    view.update(None, &[Message::new(Level::Warning, "a seed timed out")]);
    view
}

fn screen(view: &View, width: u16, height: u16) -> String {
    text_of(&layout::render(view, Rect::new(0, 0, width, height)))
}

fn assert_shows(screen: &str, expected: &str) {
    for words in expected.split('|') {
        assert!(screen.contains(words), "no {words:?} in\n{screen}");
    }
}

#[test]
fn the_standard_size_holds_every_figure_of_afl_fuzz_uncut() {
    let screen = screen(&view_of(1, |_| {}), 80, 24);
    assert_shows(
        &screen,
        "run time|last find|last crash|last hang|distinct bugs|saved crashes|saved hangs|edges|\
         this entry|count coverage|stability|exec speed|total execs|cycles done|entry|stage execs|\
         entries timed out|12,345|favored|with new edges|pending|own/imported|levels|trimmed|\
         bit flips|byte flips|arithmetic|known ints|dictionary|havoc|splice|Edges|\
         Execs per second|SIGSEGV in parse|a seed timed out|off: the target is static",
    );
    assert!(!screen.contains('…'), "{screen}");
}

#[test]
fn every_size_draws_and_all_but_the_tiniest_show_the_crashes() {
    let starting = view_of(1, |status| status.phase = Phase::Starting);
    let views = [view_of(1, |_| {}), view_of(40, |_| {})];
    for width in [1, 2, 7, 20, 50, 51, 79, 80, 107, 240] {
        for height in [1, 2, 3, 8, 9, 10, 15, 19, 24, 32, 80] {
            screen(&starting, width, height);
            for view in &views {
                let screen = screen(view, width, height);
                assert!(
                    width < 50 || height < 2 || screen.contains("crashes"),
                    "{screen}"
                );
            }
        }
    }
}

#[test]
fn start_up_counts_the_seeds() {
    let view = view_of(1, |status| {
        status.phase = Phase::Starting;
        (status.progress.stage_done, status.progress.stage_total) = (250, 1000);
    });
    assert_shows(&screen(&view, 80, 24), "Running the seeds|250 of 1,000|━");
}

#[test]
fn workers_are_totalled_and_those_that_do_not_fit_are_counted() {
    assert_shows(
        &screen(&view_of(2, |_| {}), 80, 24),
        "2 workers|102k/s|50.9k/s|Edges",
    );
    assert_shows(
        &screen(&view_of(40, |_| {}), 80, 24),
        "40 workers|and 29 more",
    );
}

#[test]
fn trouble_with_the_store_is_shown() {
    let view = view_of(1, |status| {
        status.remote = Some(RemoteStatus {
            trouble: Some("connection refused".into()),
            waiting: 3,
            ..RemoteStatus::default()
        });
    });
    assert_shows(
        &screen(&view, 80, 24),
        "store unreachable, 3 waiting: connection refused",
    );
}

#[test]
fn outside_text_cannot_command_the_terminal() {
    let hostile = || String::from("\x1b]0;x\x07\r\u{9b}2J");
    for workers in [1, 2] {
        let view = view_of(workers, |status| {
            (status.banner, status.instance) = (hostile(), hostile());
            (status.progress.stage, status.stages[0].name) = (hostile(), hostile());
            status.findings.bugs.push(hostile());
            status.target.fallback_reason = Some(hostile());
        });
        let output = screen(&view, 160, 50) + &lines::status_line(&view);
        assert_shows(&output, r"\u{1b}]0;x");
        assert!(
            output
                .chars()
                .all(|shown| shown == '\n' || !shown.is_control())
        );
    }
}
