//! `--confine`. Every target here aims only at files, ports and processes that its test has made.

#[path = "../common/mod.rs"]
mod common;
mod folders;
mod refusals;
mod rules;
mod tools;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Build, Campaign, Finished, Scratch, Toolchain, run};

const NOBODY: u32 = 65534;

fn deeds() -> Build {
    Build::new("confine/deeds.c", Toolchain::Afl440)
}

/// Files outside a campaign's folder: one to guard, and the target's report.
struct Host {
    scratch: Scratch,
    precious: PathBuf,
    report: PathBuf,
}

impl Host {
    fn new() -> Self {
        let scratch = Scratch::new();
        let [precious, report] = [("precious", "old"), ("report", "")].map(|(name, content)| {
            let path = scratch.write(name, content);
            set_mode(&path, 0o666);
            path
        });
        // Only the confinement must stand in the target's way, whoever it runs as.
        set_mode(scratch.root(), 0o777);
        Self {
            scratch,
            precious,
            report,
        }
    }

    /// A campaign whose target reports here, which takes a flag that also confines it.
    fn campaign(&self, target: impl AsRef<Path>, runs: u32) -> Campaign {
        Campaign::new(target)
            .env("DEEDS_REPORT", &self.report)
            .flags(["-t", "5000", "-E", &runs.to_string(), "--confine-allow"])
            .flags([&self.report])
    }

    fn aim(&self, deed: &str) -> String {
        format!("{deed}={}", self.precious.display())
    }

    /// Asserts the distinct lines reported since the last call, and that the guarded file is intact.
    #[track_caller]
    fn expect(&self, lines: &[&str]) {
        let report = fs::read_to_string(&self.report).unwrap();
        let expected = BTreeSet::from_iter(lines.iter().copied());
        assert_eq!(BTreeSet::from_iter(report.lines()), expected);
        assert_eq!(fs::read_to_string(&self.precious).unwrap(), "old");
        fs::write(&self.report, "").unwrap();
    }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

/// A copy of a program that any user can reach.
fn public_copy(program: impl AsRef<Path>, folder: &Scratch) -> PathBuf {
    let copy = folder.path(program.as_ref().file_name().unwrap());
    // A descriptor of ours, inherited by another test's child, would make the copy busy.
    run(Command::new("cp").arg(program.as_ref()).arg(&copy)).expect_success();
    set_mode(folder.root(), 0o755);
    copy
}

/// Runs a campaign as a user who is not root. Its target must be a [`public_copy`].
fn run_unprivileged(campaign: &Campaign) -> Finished {
    let mut usual = campaign.command();
    if !nix::unistd::geteuid().is_root() {
        return run(&mut usual);
    }
    let programs = Scratch::on_disk();
    let mut command = common::command(public_copy(common::RFUZZ, &programs));
    chown(campaign.scratch.root(), Some(NOBODY), None).unwrap();
    let variables = usual.get_envs().filter_map(|(name, it)| Some((name, it?)));
    command.args(usual.get_args()).envs(variables);
    run(command
        .current_dir(campaign.scratch.root())
        .uid(NOBODY)
        .gid(NOBODY))
}
