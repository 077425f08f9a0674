//! rfuzz, a drop-in replacement for `afl-fuzz`. `docs/architecture.md` maps the modules.

mod bandit;
mod batch;
mod campaign;
mod cli;
mod compare;
mod config;
mod corpus;
mod coverage;
mod fatal_signals;
mod feedback;
mod heartbeat;
mod log;
mod mapped;
mod mutate;
mod omissions;
mod parallel;
mod plugin;
mod problem;
mod ptrace;
mod rng;
mod shared_bytes;
mod shell;
mod signals;
mod source_coverage;
mod statsd;
mod status;
mod stopwatch;
mod store;
mod sync;
mod target;
mod tools;
mod triage;
mod ui;
mod workers;

fn main() -> std::process::ExitCode {
    signals::make_children_waitable();
    cli::main()
}
