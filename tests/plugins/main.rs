//! Custom mutators, end to end.

#[path = "../common/mod.rs"]
mod common;
mod hooks;
mod library_faults;
mod python;
mod refusals;

use std::path::{Path, PathBuf};
use std::{env, fs, thread};

use common::*;
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;

const PASSWORD: &str = "OPEN SESAME";
const ONLY: &str = "AFL_CUSTOM_MUTATOR_ONLY";
const ONE_ENTRY: &str = "AFL_BENCH_JUST_ONE";

fn gate() -> Campaign {
    Campaign::unseeded(build("plugins/gate.c", Toolchain::Afl440))
        .flags(["-t", "10000"])
        .env("PYTHONDONTWRITEBYTECODE", "1")
}

fn library(source: &str, hooks: &[&str]) -> PathBuf {
    let switches = hooks
        .iter()
        .map(|hook| format!("-DWITH_{}", hook.to_uppercase()));
    let build = Build::new(source, Toolchain::Gcc).flags(["-shared", "-fPIC"]);
    build.flags(switches).finish()
}

fn with_library(campaign: Campaign, hooks: &[&str]) -> Campaign {
    campaign.env(
        "AFL_CUSTOM_MUTATOR_LIBRARY",
        library("plugins/journal.c", hooks),
    )
}

/// The user's own `python3` may be a version manager's script, which is slow to start.
fn with_python(campaign: Campaign) -> Campaign {
    let folder = python_tool("python3").parent().unwrap().to_owned();
    let inherited = env::var_os("PATH").unwrap_or_default();
    let folders = [folder].into_iter().chain(env::split_paths(&inherited));
    campaign.env("PATH", env::join_paths(folders).unwrap())
}

fn with_module(campaign: Campaign, hooks: &[&str]) -> Campaign {
    with_python(campaign)
        .env("AFL_PYTHON_MODULE", "journal")
        .env("PYTHONPATH", testbin("plugins"))
        .env("HOOKS", hooks.join(" "))
}

/// An unseeded campaign for each language.
fn in_both_languages(hooks: &[&str]) -> [Campaign; 2] {
    [with_library(gate(), hooks), with_module(gate(), hooks)]
}

fn crashes(campaign: &Campaign) -> Vec<String> {
    let contents = campaign.instance().contents("crashes");
    contents
        .iter()
        .map(|crash| String::from_utf8_lossy(crash).into_owned())
        .collect()
}
