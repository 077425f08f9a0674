use clap::FromArgMatches;

use super::*;
use crate::cli::command;
use crate::config::{InputFormat, Power};

fn try_config(line: &str, variables: &[(&str, &str)]) -> Result<Config> {
    let words = shlex::split(&format!("rfuzz {line}")).unwrap();
    let flags = Flags::from_arg_matches(&command::tree().try_get_matches_from(words)?)?;
    let env = UserEnvironment::new(
        variables
            .iter()
            .map(|&(name, value)| (name.into(), value.into())),
    );
    config(&flags, &env, Vec::new())
}

fn with(flags: &str, variables: &[(&str, &str)]) -> Config {
    try_config(&format!("-i in -o out {flags} ./target"), variables).unwrap()
}

#[test]
fn values_may_be_glued_and_switches_clustered() {
    let config = try_config(
        "-Sdefault -i- -oout -mnone -t5000+ -ZDpRARE -L-1 -aascii ./t",
        &[],
    )
    .unwrap();
    assert_eq!(config.seeds.path, None);
    assert_eq!(config.output.root, Path::new("out"));
    assert_eq!(config.target.memory_limit, None);
    assert!(config.timeouts.is_ceiling && config.search.in_order);
    assert_eq!(config.search.deterministic, Deterministic::Always);
    assert_eq!(config.search.power, Power::Rare);
    assert_eq!(config.search.format, Some(InputFormat::Text));
}

#[test]
fn a_value_may_start_with_a_hyphen() {
    assert_eq!(with("-L -1 -T -x", &[]).output.banner, "-x");
}

#[test]
fn all_after_the_target_belongs_to_it() {
    for dashes in ["", "--"] {
        let config = try_config(
            &format!("-i in -o out {dashes} status -t 7 -- --help @@"),
            &[],
        )
        .unwrap();
        assert_eq!(config.target.program, Path::new("status"));
        assert_eq!(config.target.args, ["-t", "7", "--", "--help", "@@"]);
        assert_eq!(config.timeouts.run, None);
    }
}

#[test]
fn the_last_of_a_repeated_flag_wins() {
    let source = |flags| with(flags, &[]).search.compares.source;
    assert_eq!(source("-c0 -c-"), CompareSource::Off);
    assert_eq!(source("-c - -c 0"), CompareSource::Target);
    assert_eq!(
        source("-c0 -c ./log"),
        CompareSource::Program("./log".into())
    );
    assert_eq!(
        with("-m 50 -m 1G -Z -Z", &[]).target.memory_limit,
        Some(1 << 30)
    );
    assert_eq!(
        with("-D -z", &[]).search.deterministic,
        Deterministic::Never
    );
    assert_eq!(
        with("-d -D", &[]).search.deterministic,
        Deterministic::Always
    );
}

#[test]
fn lists_grow_with_each_flag() {
    let config = with(
        "-x a -x b@3 '-F one' -Ftwo --without trim,bandit --without rarity",
        &[],
    );
    assert_eq!(
        config.search.dictionaries,
        [("a".into(), None), ("b".into(), Some(3))]
    );
    assert_eq!(config.sharing.foreign, [Path::new("one"), Path::new("two")]);
    assert_eq!(
        config.search.without,
        [Technique::Trim, Technique::Bandit, Technique::Rarity]
    );
}

#[test]
fn contradictions_are_refused() {
    for flags in [
        "-i twice",
        "-M a -S b",
        "-n -C",
        "-n -Q",
        "-Q -O",
        "-g 9 -G 8",
        "--sync-host h",
    ] {
        assert!(
            try_config(&format!("-i in -o out {flags} ./t"), &[]).is_err(),
            "{flags}"
        );
    }
}

#[test]
fn a_missing_flag_gets_only_the_hints_that_apply() {
    let hints = |line| {
        let error = try_config(line, &[]).unwrap_err().to_string();
        ["is not a command", "passed to the target"].map(|hint| error.contains(hint))
    };
    assert_eq!(hints("-i in ./t @@"), [false, false]);
    assert_eq!(hints("-i in ./t -o out"), [false, true]);
    assert_eq!(hints("triag out"), [true, false]);
}

#[test]
fn a_flag_beats_its_variable() {
    let variables = [
        ("AFL_INPUT_LEN_MIN", "3"),
        ("AFL_INPUT_LEN_MAX", "9"),
        ("AFL_NO_AFFINITY", "1"),
    ];
    let config = with("-G 5 -b 1", &variables);
    assert_eq!((config.search.min_len, config.search.max_len), (3, 5));
    assert_eq!(config.affinity, Affinity::Core(1));
}

#[test]
fn switches_follow_afl_in_what_turns_them_on() {
    assert!(with("", &[("AFL_AUTORESUME", "0")]).seeds.auto_resume);
    assert!(!with("", &[("AFL_AUTORESUME", "")]).seeds.auto_resume);
    assert!(with("", &[("AFL_PERSISTENT", "")]).target.force_persistent);
    assert!(
        with("", &[("AFL_FAST_CAL", ""), ("AFL_CAL_FAST", "1")])
            .search
            .fast_calibration
    );
    assert!(!with("", &[("RFUZZ_NO_ACCEL", "0")]).target.no_accelerator);
}

#[test]
fn fridas_sanitizer_needs_its_runtime_and_lifts_the_memory_limit() {
    let variables = [("AFL_USE_FASAN", "1"), ("AFL_PRELOAD", "libasan.so")];
    assert_eq!(with("-O -m 100", &variables).target.memory_limit, None);
    assert!(try_config("-i in -o out -O ./t", &variables[..1]).is_err());
}

#[test]
fn keys_reach_only_the_link() {
    let config = with(
        "--sync-url s3://bucket/a@b",
        &[("AWS_SECRET_ACCESS_KEY", "hunter2")],
    );
    assert!(!format!("{config:?}").contains("hunter2"));
    assert_eq!(config.sharing.remote.unwrap().settings.0[0].1, "hunter2");

    let error = try_config("-i in -o out --sync-url s3://id:hun/ter2@bucket ./t", &[]).unwrap_err();
    assert!(!format!("{error:#}").contains("ter2"));
}

#[test]
fn each_variable_listed_as_honoured_changes_the_config() {
    // The display, the log, StatsD and the start of a target read these for themselves.
    let read_elsewhere = "AFL_DEBUG AFL_NO_UI AFL_FORCE_UI AFL_NO_COLOR AFL_IGNORE_UNKNOWN_ENVS
        AFL_STATSD AFL_STATSD_HOST AFL_STATSD_PORT AFL_STATSD_TAGS_FLAVOR AFL_QEMU_CUSTOM_BIN AFL_USE_FASAN
        AFL_FRIDA_PERSISTENT_ADDR AFL_PRELOAD_DISCRIMINATE_FORKSERVER_PARENT AFL_SKIP_CPUFREQ
        AFL_I_DONT_CARE_ABOUT_MISSING_CRASHES AFL_CRASH_TRACES AFL_NO_C11 AFL_QEMU_MODE";
    let described = |variable: &[(&str, &str)]| {
        let mut config = with("", &[variable, &[("AFL_PYTHON_MODULE", "base")]].concat());
        config.target.environment.clear();
        config.output.variables.clear();
        format!("{config:?}")
    };
    for variable in variables::VARIABLES {
        let first = variable.names[0];
        if read_elsewhere.split_whitespace().any(|name| name == first) {
            continue;
        }
        let value = match first {
            "AFL_TARGET_ENV" => "A=1",
            "AFL_SAN_ABSTRACTION" => "unique_trace",
            _ => "7",
        };
        for name in variable.names {
            match variable.support {
                variables::Support::Unsupported => {
                    assert!(try_config("-i in -o out ./t", &[(name, value)]).is_err())
                }
                variables::Support::NoEffect => {
                    assert_eq!(described(&[(name, value)]), described(&[]), "{name}")
                }
                _ => assert_ne!(described(&[(name, value)]), described(&[]), "{name}"),
            }
        }
    }
}
