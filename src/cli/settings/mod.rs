//! Joins the flags and the variables into one validated [`Config`]. If both are given, the flag wins.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};

use super::environment::UserEnvironment;
use super::flags::Flags;
use super::{values, variables};
use crate::batch::MAX_INPUT_LEN;
use crate::config::{
    Affinity, CompareConfig, CompareSource, Config, Deterministic, Focus, LimitConfig, Output,
    PluginConfig, Remote, Search, Seeds, Sharing, Technique, TimeoutConfig,
};
use crate::problem::Problem;
use crate::target::{Cgroup, Launcher, TargetSpec};

const EXAMPLE: &str = "rfuzz -i seeds -o out -- ./target @@";
/// A target with a long `-t` may be as slow to start: it gets this many timeouts, if that is more than usual.
const HANDSHAKE_TIMEOUTS: u32 = 10;
const USUAL_HANDSHAKE: Duration = Duration::from_secs(10);
const DEFAULT_CACHE_MB: u32 = 50;
const DEFAULT_COMPARE_LEVEL: u8 = 2;
const DEFAULT_FOCUS: Focus = Focus::SwitchAfter(Duration::from_secs(1000));

/// The markers on which AFL++'s injection passes abort.
const INJECTION_TOKENS: [(&str, &[u8]); 3] = [
    ("AFL_LLVM_INJECTIONS_SQL", br#"'""'"#),
    ("AFL_LLVM_INJECTIONS_LDAP", b"*)(1=*))(|"),
    ("AFL_LLVM_INJECTIONS_XSS", br#"1"><""#),
];

pub fn config(flags: &Flags, env: &UserEnvironment, command_line: Vec<OsString>) -> Result<Config> {
    if let Some((mode, cure)) = flags.refused.first() {
        bail!(Problem::new(format!("{mode} is not supported")).cure(cure));
    }
    variables::refuse_unsupported(|name| env.is_set(name))?;
    let (Some(seed_path), Some(root), [program, args @ ..]) = (
        &flags.files.seeds,
        &flags.files.output,
        flags.command.as_slice(),
    ) else {
        bail!(missing(flags));
    };
    let output = output(flags, env, root, command_line)?;
    let cache_mb = env
        .parse("AFL_TESTCACHE_SIZE", values::number)?
        .unwrap_or(DEFAULT_CACHE_MB);
    Ok(Config {
        target: TargetSpec {
            program: program.into(),
            args: args.to_vec(),
            instance_dir: Some(root.join(&output.instance)),
            ..target(flags, env)?
        },
        seeds: seeds(seed_path, env),
        output,
        search: search(flags, env)?,
        timeouts: timeouts(flags, env)?,
        limits: limits(flags, env)?,
        sharing: sharing(flags, env)?,
        plugins: plugins(env)?,
        affinity: affinity(flags, env),
        sanitizer_builds: flags.target.sanitizer_build.clone(),
        sanitizer_trigger: env
            .parse("AFL_SAN_ABSTRACTION", values::sanitizer_trigger)?
            .unwrap_or_default(),
        on_crash: flags.ending.on_crash.clone(),
        cache_bytes: (cache_mb as usize)
            .saturating_mul(1 << 20)
            .min(Cgroup::own().cache_allowance(1)),
    })
}

fn missing(flags: &Flags) -> Problem {
    let needs = [
        (flags.files.seeds.is_none(), "-i SEEDS"),
        (flags.files.output.is_none(), "-o OUT"),
        (flags.command.is_empty(), "the target to run"),
    ];
    let absent: Vec<&str> = needs
        .iter()
        .filter(|need| need.0)
        .map(|need| need.1)
        .collect();
    let mut problem = Problem::new(format!("missing {}", absent.join(" and ")));
    if let [first, rest @ ..] = &flags.command[..] {
        let first = first.display();
        // With -i or -o in front, it cannot be a misspelt subcommand.
        if flags.files.seeds.is_none() && flags.files.output.is_none() {
            problem = problem.evidence(format!(
                "'{first}' is not a command of rfuzz, so it was taken for the target"
            ));
        }
        if rest.iter().any(|word| word == "-i" || word == "-o") {
            problem = problem.evidence(format!(
                "flags after '{first}' are passed to the target, so put rfuzz's flags before it"
            ));
        }
    }
    problem.cure(format!("{EXAMPLE}, or rfuzz --help"))
}

fn target(flags: &Flags, env: &UserEnvironment) -> Result<TargetSpec> {
    let flags = &flags.target;
    let mut spec = env.target()?;
    if spec.dumb_forkserver && spec.no_forkserver {
        bail!(
            Problem::new("AFL_DUMB_FORKSRV and AFL_NO_FORKSRV contradict each other")
                .cure("unset one of them")
        );
    }
    let slow_start = flags
        .timeout
        .map(|timeout| timeout.limit * HANDSHAKE_TIMEOUTS);
    spec.handshake_timeout = spec
        .handshake_timeout
        .or(slow_start.filter(|&wait| wait > USUAL_HANDSHAKE));
    spec.input.file.clone_from(&flags.file);
    spec.input.extension = flags.extension.as_ref().map(OsString::from);
    spec.memory_limit = flags.memory.and_then(|limit| limit.0);
    spec.uninstrumented = flags.uninstrumented;
    spec.no_accelerator |= flags.no_accel;
    flags.confinement.apply(&mut spec)?;
    spec.saves_hidden_faults = flags.save_hidden_faults;
    spec.launcher = match (flags.qemu, flags.frida, flags.unicorn) {
        (true, _, _) => Launcher::Qemu,
        (_, true, _) => Launcher::Frida,
        (_, _, true) => Launcher::Unicorn,
        _ => Launcher::None,
    };
    if flags.frida && env.is_set("AFL_USE_FASAN") {
        if spec.preload.is_none() {
            bail!(
                Problem::new("AFL_USE_FASAN needs the address sanitizer's runtime")
                    .cure("name libclang_rt.asan's shared library first in AFL_PRELOAD")
            );
        }
        // Its shadow memory alone takes terabytes of address space.
        spec.memory_limit = None;
    }
    Ok(spec)
}

fn seeds(path: &Path, env: &UserEnvironment) -> Seeds {
    Seeds {
        path: (path.as_os_str() != "-").then(|| path.to_owned()),
        auto_resume: env.is_set("AFL_AUTORESUME"),
        shuffle: env.is_set("AFL_SHUFFLE_QUEUE"),
        strict: env.is_set("AFL_EXIT_ON_SEED_ISSUES"),
        ignore_saved_state: env.is_set("AFL_NO_FASTRESUME"),
        force_saved_state: env.is_set("AFL_FORCE_FASTRESUME"),
        skip_calibration: env.is_set("AFL_NO_STARTUP_CALIBRATION"),
    }
}

fn output(
    flags: &Flags,
    env: &UserEnvironment,
    root: &Path,
    command_line: Vec<OsString>,
) -> Result<Output> {
    let main = flags.parallel.main.as_ref().map(|main| main.name.as_str());
    let banner = flags.ending.banner.as_ref().or(flags.command.first());
    let known = env
        .iter()
        .filter(|(name, _)| name.starts_with("AFL_") && variables::is_known(name));
    Ok(Output {
        root: root.to_owned(),
        instance: main
            .or(flags.parallel.secondary.as_deref())
            .unwrap_or("default")
            .to_owned(),
        is_main: main.is_some(),
        banner: banner
            .map(|text| text.to_string_lossy().into_owned())
            .unwrap_or_default(),
        command_line,
        variables: known
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect(),
        portable_names: flags.files.portable_names,
        sha1_names: env.is_set("AFL_SHA1_FILENAMES"),
        no_crash_readme: env.is_nonzero("AFL_NO_CRASH_README"),
        stats_interval: env.duration("AFL_FUZZER_STATS_UPDATE_INTERVAL", values::seconds)?,
    })
}

fn search(all: &Flags, env: &UserEnvironment) -> Result<Search> {
    let (flags, inputs) = (&all.search, &all.inputs);
    let (min_len, max_len) = lengths(all, env)?;
    let injections = INJECTION_TOKENS
        .iter()
        .filter(|(name, _)| env.exists(name) || env.exists("AFL_LLVM_INJECTIONS_ALL"));
    Ok(Search {
        classic: flags.classic,
        seed: flags.seed,
        deterministic: deterministic(all),
        deterministic_share: all.parallel.main.as_ref().and_then(|main| main.share),
        no_arithmetic: env.is_set("AFL_NO_ARITH"),
        max_deterministic_tokens: env
            .parse("AFL_MAX_DET_EXTRAS", values::number)?
            .filter(|&count| count > 0),
        force_splice: flags.splice,
        power: flags.schedule.unwrap_or_default(),
        cycle_powers: env.is_set("AFL_CYCLE_SCHEDULES"),
        focus: flags.focus.unwrap_or(DEFAULT_FOCUS),
        in_order: flags.in_order,
        format: inputs.format.and_then(|format| format.0),
        only_ascii: inputs.only_ascii,
        min_len,
        max_len,
        dictionaries: inputs
            .dictionaries
            .iter()
            .map(|argument| values::dictionary(argument))
            .collect(),
        extra_tokens: injections.map(|(_, token)| token.to_vec()).collect(),
        no_auto_dictionary: env.exists("AFL_NO_AUTODICT"),
        compares: compares(all, env),
        explore_crashes: flags.explore_crashes,
        bitmap: flags.bitmap.clone(),
        fast_calibration: env.is_set("AFL_FAST_CAL"),
        favored_only: env.is_set("AFL_DISABLE_REDUNDANT"),
        quiet_instability: env.is_set("AFL_NO_WARN_INSTABILITY"),
        without: without(all, env),
    })
}

fn lengths(flags: &Flags, env: &UserEnvironment) -> Result<(usize, usize)> {
    let min = flags
        .inputs
        .min_len
        .or(env.parse("AFL_INPUT_LEN_MIN", values::length)?)
        .unwrap_or(1);
    let max = flags
        .inputs
        .max_len
        .or(env.parse("AFL_INPUT_LEN_MAX", values::length)?);
    match max.unwrap_or(MAX_INPUT_LEN) {
        max if min <= max => Ok((min, max)),
        max => bail!(
            Problem::new(format!(
                "the shortest input, {min} bytes, exceeds the longest, {max} bytes"
            ))
            .cure("lower -g (AFL_INPUT_LEN_MIN), or raise -G (AFL_INPUT_LEN_MAX)")
        ),
    }
}

fn deterministic(flags: &Flags) -> Deterministic {
    let is_classic_secondary = flags.search.classic && flags.parallel.secondary.is_some();
    if flags.search.deterministic {
        Deterministic::Always
    } else if flags.search.no_deterministic || is_classic_secondary {
        Deterministic::Never
    } else {
        Deterministic::Auto
    }
}

fn compares(flags: &Flags, env: &UserEnvironment) -> CompareConfig {
    let options = flags.search.cmplog_level.unwrap_or_default();
    CompareConfig {
        source: match &flags.search.cmplog {
            None => CompareSource::Auto,
            Some(path) if path.as_os_str() == "-" => CompareSource::Off,
            Some(path) if path.as_os_str() == "0" => CompareSource::Target,
            Some(path) => CompareSource::Program(path.clone()),
        },
        level: options.level.unwrap_or(DEFAULT_COMPARE_LEVEL),
        arithmetic: options.arithmetic,
        transforms: options.transforms,
        random_colours: options.random_colours,
        allocation_sizes: options.allocation_sizes,
        skip_seeds: env.is_set("AFL_CMPLOG_ONLY_NEW"),
        distance: flags.search.value_profile.unwrap_or_default(),
    }
}

fn without(flags: &Flags, env: &UserEnvironment) -> Vec<Technique> {
    let mut techniques = flags.search.without.clone();
    techniques.extend(env.is_set("AFL_DISABLE_TRIM").then_some(Technique::Trim));
    techniques.extend(
        env.is_set("AFL_FRAMESHIFT_DISABLE")
            .then_some(Technique::SizeFields),
    );
    techniques
}

fn timeouts(flags: &Flags, env: &UserEnvironment) -> Result<TimeoutConfig> {
    let timeout = flags.target.timeout;
    Ok(TimeoutConfig {
        run: timeout.map(|timeout| timeout.limit),
        is_ceiling: timeout.is_some_and(|timeout| timeout.is_ceiling),
        hang: env.duration("AFL_HANG_TMOUT", values::milliseconds)?,
        ignore: env.is_set("AFL_IGNORE_TIMEOUTS"),
        keep: env.is_set("AFL_KEEP_TIMEOUTS"),
    })
}

fn limits(flags: &Flags, env: &UserEnvironment) -> Result<LimitConfig> {
    Ok(LimitConfig {
        parent_time: None,
        time: flags.ending.max_time,
        runs: flags.ending.max_runs,
        time_without_finds: env.duration("AFL_EXIT_ON_TIME", values::seconds)?,
        until_crash: env.is_set("AFL_BENCH_UNTIL_CRASH"),
        one_entry: env.is_set("AFL_BENCH_JUST_ONE"),
        until_done: env.is_set("AFL_EXIT_WHEN_DONE"),
    })
}

fn sharing(flags: &Flags, env: &UserEnvironment) -> Result<Sharing> {
    let flags = &flags.parallel;
    // ziggy passes "-F DIR" as one word.
    let unpadded =
        |path: &PathBuf| OsStr::from_bytes(path.as_os_str().as_bytes().trim_ascii_start()).into();
    let remote = flags.sync_url.as_ref().map(|url| Remote {
        url: url.clone(),
        host: flags.sync_host.clone(),
        instance_role: flags.sync_instance_role,
        settings: env.aws.clone(),
    });
    if remote
        .as_ref()
        .is_some_and(|remote| has_credentials(&remote.url))
    {
        bail!(
            Problem::new("--sync-url must not contain a user name or key, because the command line is saved in the output directory")
                .cure("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead")
        );
    }
    Ok(Sharing {
        foreign: flags.foreign.iter().map(unpadded).collect(),
        disabled: env.is_set("AFL_NO_SYNC"),
        on_exit: env.is_set("AFL_FINAL_SYNC"),
        remote,
    })
}

/// By hand, since a secret key's slashes would defeat a URL parser.
fn has_credentials(url: &str) -> bool {
    let user = url
        .split_once("://")
        .and_then(|(_, rest)| rest.split_once('@'));
    user.is_some_and(|(user, _)| !user.split(':').next().unwrap_or(user).contains('/'))
}

fn plugins(env: &UserEnvironment) -> Result<PluginConfig> {
    let list = env
        .value("AFL_CUSTOM_MUTATOR_LIBRARY")
        .unwrap_or_default()
        .as_bytes();
    let paths = list
        .split(|byte| b";:,".contains(byte))
        .filter(|path| !path.is_empty());
    let plugins = PluginConfig {
        libraries: paths
            .map(OsStr::from_bytes)
            .chain(env.value("AFL_POST_LIBRARY"))
            .map(PathBuf::from)
            .collect(),
        python_module: env.value("AFL_PYTHON_MODULE").map(OsString::from),
        only: env.is_set("AFL_CUSTOM_MUTATOR_ONLY"),
        late_send: env.is_set("AFL_CUSTOM_MUTATOR_LATE_SEND"),
        keep_original: env.is_set("AFL_POST_PROCESS_KEEP_ORIGINAL"),
        timeout: env.duration("RFUZZ_MUTATOR_TIMEOUT", values::milliseconds)?,
    };
    if plugins.only && plugins.libraries.is_empty() && plugins.python_module.is_none() {
        bail!(
            Problem::new("AFL_CUSTOM_MUTATOR_ONLY is set, but there is no custom mutator")
                .cure("unset it, or set AFL_CUSTOM_MUTATOR_LIBRARY or AFL_PYTHON_MODULE")
        );
    }
    Ok(plugins)
}

fn affinity(flags: &Flags, env: &UserEnvironment) -> Affinity {
    match flags.target.bind {
        Some(core) => Affinity::Core(core),
        None if env.is_set("AFL_NO_AFFINITY") => Affinity::Unbound,
        None => Affinity::FreeCore,
    }
}

#[cfg(test)]
mod tests;
