//! The fuzz command: connects a campaign to the signals, the display and StatsD.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::Result;

use super::environment::UserEnvironment;
use super::flags::Flags;
use super::{settings, values, variables};
use crate::config::Config;
use crate::statsd::Statsd;
use crate::status::Snapshot;
use crate::ui::{Display, Style, Summary};
use crate::workers::{self, Jobs, Worker};
use crate::{campaign, log, plugin, signals, sync, triage};

const CRASH_FOUND: u8 = 2;
const STATSD_HOST: &str = "127.0.0.1";
const STATSD_PORT: u16 = 8125;

pub fn run(flags: &Flags, env: &UserEnvironment, command_line: Vec<OsString>) -> Result<ExitCode> {
    let assignment = env
        .iter()
        .find_map(|(name, value)| (name == workers::VARIABLE).then_some(value));
    let worker = assignment.map(Worker::join).transpose()?;
    if flags.ending.json {
        log::use_stderr();
    }
    let config = settings::config(flags, env, command_line)?;
    signals::install()?;
    let jobs = jobs(flags);
    if let (Some(worker), Some(jobs)) = (worker, jobs) {
        return Ok(worker.serve(config, jobs));
    }
    if let Some(remote) = &config.sharing.remote {
        sync::remote::check(remote)?;
    }

    let mut statsd = statsd(env)?;
    let mut display = Display::start(style(flags, env))?;
    if !env.is_set("AFL_IGNORE_UNKNOWN_ENVS") {
        let names = env.iter().map(|(name, _)| name);
        variables::misspellings(names).iter().for_each(log::warn);
    }
    crate::target::note_confinement(&config.target);
    // Not the whole config, which holds the user's environment.
    log::debug(format!(
        "{:?}",
        (
            &config.search,
            &config.timeouts,
            &config.limits,
            &config.plugins
        )
    ));
    let snapshots = fuzz(&config, jobs, &mut display, &mut statsd)?;

    let has_crashed = snapshots.iter().any(|last| last.findings.saved_crashes > 0);
    display.conclude(&Summary {
        snapshots,
        replay: triage::replay_hint(&config.target, &config.output.root),
        output: config.output.root,
    });
    Ok(if has_crashed && flags.ending.fail_on_crash {
        CRASH_FOUND.into()
    } else {
        ExitCode::SUCCESS
    })
}

/// Returns each instance's last snapshot.
fn fuzz(
    config: &Config,
    jobs: Option<Jobs>,
    display: &mut Display,
    statsd: &mut Option<Statsd>,
) -> Result<Vec<Snapshot>> {
    let mut measure = |snapshots: &[Snapshot]| {
        if let Some(statsd) = statsd {
            statsd.observe(snapshots);
        }
    };
    let last = match jobs {
        Some(jobs) => workers::run(config, jobs, &mut |snapshots| {
            display.show_workers(snapshots);
            measure(snapshots);
        })?,
        None => vec![campaign::run(config, &mut |snapshot| {
            display.show(snapshot);
            measure(std::slice::from_ref(snapshot));
        })?],
    };
    plugin::check_libraries()?;
    if let Some(statsd) = statsd {
        statsd.send(&last);
    }
    Ok(last)
}

fn jobs(flags: &Flags) -> Option<Jobs> {
    flags.parallel.jobs.map(|count| Jobs {
        count,
        chose_power: flags.search.schedule.is_some(),
        chose_focus: flags.search.focus.is_some(),
        chose_compare_level: flags.search.cmplog_level.is_some(),
    })
}

fn style(flags: &Flags, env: &UserEnvironment) -> Style {
    let is_dumb = env
        .iter()
        .any(|(name, value)| name == "TERM" && value == "dumb");
    let has_screen = env.is_set("AFL_FORCE_UI") || (io::stdout().is_terminal() && !is_dumb);
    if flags.ending.json {
        Style::Json
    } else if has_screen && !env.is_set("AFL_NO_UI") {
        Style::Screen {
            colour: !env.is_set("NO_COLOR"),
        }
    } else {
        Style::Lines
    }
}

fn statsd(env: &UserEnvironment) -> Result<Option<Statsd>> {
    if !env.is_set("AFL_STATSD") {
        return Ok(None);
    }
    let host = env
        .value("AFL_STATSD_HOST")
        .map_or(STATSD_HOST.into(), |host| host.to_string_lossy());
    let port = env
        .parse("AFL_STATSD_PORT", values::number)?
        .unwrap_or(STATSD_PORT);
    let flavor = env.parse("AFL_STATSD_TAGS_FLAVOR", values::statsd_flavor)?;
    Statsd::open(&host, port, flavor).map(Some)
}
