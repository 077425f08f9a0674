//! rfuzz, a drop-in replacement for `afl-fuzz`. `docs/architecture.md` maps the modules.

#![allow(dead_code, unused_imports)]

mod batch;
mod campaign;
mod cli;
mod compare;
mod config;
mod corpus;
mod coverage;
mod log;
mod mutate;
mod plugin;
mod problem;
mod rng;
mod shell;
mod signals;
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
    cli::main()
}
