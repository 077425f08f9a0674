//! rfuzz, a drop-in replacement for `afl-fuzz`. `docs/architecture.md` maps the modules.

mod batch;
mod campaign;
mod cli;
mod compare;
mod config;
mod corpus;
mod coverage;
mod fatal_signals;
mod log;
mod mapped;
mod mutate;
mod plugin;
mod problem;
mod rng;
mod shell;
mod signals;
mod source_coverage;
mod statsd;
mod status;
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
