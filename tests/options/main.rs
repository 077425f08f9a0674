//! Flags and variables have their effect on a real campaign.
//!
//! Those for resuming, sharing, launchers, dictionaries and mutators are tested with their topics.

#[path = "../common/mod.rs"]
mod common;
mod limits;
mod reports;
mod search;
mod target;
mod timeouts;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Deref;
use std::path::PathBuf;

use common::*;
use nix::sys::signal::Signal;

fn campaign(source: &str, flags: &str) -> Campaign {
    Campaign::new(build(source, Toolchain::Afl440)).flags(flags.split_whitespace())
}

fn witness(flags: &str) -> Campaign {
    campaign("options/witness.c", flags)
}

/// What a campaign left, kept until this is dropped.
struct Results {
    instance: Instance,
    _scratch: Scratch,
}

impl Deref for Results {
    type Target = Instance;

    fn deref(&self) -> &Instance {
        &self.instance
    }
}

#[track_caller]
fn finish(campaign: &Campaign) -> Results {
    campaign.run().expect_success();
    Results {
        instance: campaign.instance(),
        _scratch: campaign.scratch.clone(),
    }
}

/// Every input that the witness was given, in order.
#[track_caller]
fn inputs(campaign: &Campaign) -> Vec<Vec<u8>> {
    finish(&campaign.clone().env("WITNESS_INPUTS", "inputs"));
    let log = fs::read_to_string(campaign.scratch.path("inputs")).unwrap();
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
    log.lines()
        .map(|line| line.as_bytes().chunks(2).map(byte).collect())
        .collect()
}

/// What the witness saw of its surroundings.
#[track_caller]
fn facts(campaign: Campaign) -> BTreeMap<String, String> {
    finish(
        &campaign
            .clone()
            .flags(["-E", "20"])
            .env("WITNESS_FACTS", "facts"),
    );
    let text = fs::read_to_string(campaign.scratch.path("facts")).unwrap();
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    pairs
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

fn names(files: Vec<PathBuf>) -> Vec<String> {
    files.iter().map(name_of).collect()
}

/// The runs of each stage, in the whole campaign.
#[track_caller]
fn stage_runs(campaign: Campaign) -> impl Fn(&str) -> u64 {
    finish(&campaign);
    move |name| campaign.instance().stage_runs(name)
}

#[track_caller]
fn last_status(campaign: Campaign) -> serde_json::Value {
    finish(&campaign).status()
}
