//! Typed access to the environment, and the part of it that describes how to start a target.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::values::{self, Parsed};
use super::variables;
use crate::config::Secrets;
use crate::problem::Problem;
use crate::target::{Confinement, InputSpec, TargetSpec};
use crate::tools::Context;

pub struct UserEnvironment {
    /// All but `AWS_*`, which are set apart before anything can print or pass them on.
    variables: Vec<(OsString, OsString)>,
    pub aws: Secrets,
}

impl UserEnvironment {
    pub fn new(all: impl Iterator<Item = (OsString, OsString)>) -> Self {
        let (aws, variables): (Vec<_>, Vec<_>) =
            all.partition(|(name, _)| name.as_encoded_bytes().starts_with(b"AWS_"));
        let text = |word: OsString| word.to_string_lossy().into_owned();
        let aws = aws
            .into_iter()
            .map(|(name, value)| (text(name), text(value)));
        Self {
            variables,
            aws: Secrets(aws.collect()),
        }
    }

    /// Every variable whose name is text.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &OsStr)> {
        self.variables
            .iter()
            .filter_map(|(name, value)| Some((name.to_str()?, value.as_os_str())))
    }

    /// The values set under `name` and its other spellings.
    fn values(&self, name: &str) -> impl Iterator<Item = &OsStr> {
        variables::spellings(name).iter().filter_map(|spelling| {
            self.iter()
                .find_map(|(key, value)| (key == *spelling).then_some(value))
        })
    }

    /// For the few switches that AFL++ turns on even when they are empty.
    pub fn exists(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    pub fn value(&self, name: &str) -> Option<&OsStr> {
        self.values(name).find(|value| !value.is_empty())
    }

    /// As in AFL++, `0` too turns a switch on.
    pub fn is_set(&self, name: &str) -> bool {
        self.value(name).is_some()
    }

    pub fn is_nonzero(&self, name: &str) -> bool {
        self.value(name).is_some_and(|value| value != "0")
    }

    pub fn parse<T>(&self, name: &str, parser: fn(&str) -> Parsed<T>) -> Result<Option<T>> {
        self.parse_raw(name, |value| parser(&value.to_string_lossy()))
    }

    /// A length of time, of which zero means the default.
    pub fn duration(
        &self,
        name: &str,
        parser: fn(&str) -> Parsed<Duration>,
    ) -> Result<Option<Duration>> {
        Ok(self.parse(name, parser)?.filter(|time| !time.is_zero()))
    }

    fn parse_raw<T>(&self, name: &str, parser: impl Fn(&OsStr) -> Parsed<T>) -> Result<Option<T>> {
        let parse = |value: &OsStr| {
            parser(value).map_err(|expected| {
                Problem::new(format!(
                    "invalid value '{}' for {name}: {expected}",
                    value.display()
                ))
                .into()
            })
        };
        self.value(name).map(parse).transpose()
    }

    /// For a tool that starts no target, and so must not fail on a bad value in a target's variable.
    pub fn plain_context(&self) -> Context {
        let target = TargetSpec {
            environment: self.variables.clone(),
            ..TargetSpec::default()
        };
        Context {
            target,
            aws: self.aws.clone(),
        }
    }

    pub fn context(&self) -> Result<Context> {
        Ok(Context {
            target: self.target()?,
            aws: self.aws.clone(),
        })
    }

    /// All that the variables say of the target; the command and the flags are left to the caller.
    pub fn target(&self) -> Result<TargetSpec> {
        Ok(TargetSpec {
            environment: self.variables.clone(),
            extra_environment: self
                .parse_raw("AFL_TARGET_ENV", values::assignments)?
                .unwrap_or_default(),
            preload: self.value("AFL_PRELOAD").map(OsString::from),
            input: InputSpec {
                directory: self.value("AFL_TMPDIR").map(PathBuf::from),
                placeholder: self.value("AFL_INPUT_PLACEHOLDER").map(OsString::from),
                ..InputSpec::default()
            },
            afl_path: self.value("AFL_PATH").map(PathBuf::from),
            map_size: self.parse("AFL_MAP_SIZE", values::map_size)?,
            handshake_timeout: self.duration("AFL_FORKSRV_INIT_TMOUT", values::milliseconds)?,
            crash_exit_code: self.parse("AFL_CRASH_EXITCODE", values::exit_code)?,
            kill_signal: self.parse("AFL_KILL_SIGNAL", values::signal)?,
            server_kill_signal: self.parse("AFL_FORK_SERVER_KILL_SIGNAL", values::signal)?,
            user: self.parse("AFL_FORKSRV_UID", values::number)?,
            groups: self
                .parse("AFL_FORKSRV_GID", values::group_ids)?
                .unwrap_or_default(),
            history_len: self
                .parse("AFL_PERSISTENT_RECORD", values::number::<u16>)?
                .map_or(0, usize::from),
            dumb_forkserver: self.is_set("AFL_DUMB_FORKSRV"),
            no_forkserver: self.is_set("AFL_NO_FORKSRV"),
            skip_binary_check: self.is_set("AFL_SKIP_BIN_CHECK"),
            force_persistent: self.exists("AFL_PERSISTENT"),
            force_deferred: self.exists("AFL_DEFER_FORKSRV"),
            show_output: self.is_set("AFL_DEBUG_CHILD"),
            allow_cores: self.exists("AFL_ALLOW_CORES"),
            no_accelerator: self.is_nonzero("RFUZZ_NO_ACCEL"),
            confinement: Confinement {
                choice: self.is_nonzero("RFUZZ_CONFINE").then_some(true),
                allowed: Vec::new(),
            },
            ..TargetSpec::default()
        })
    }
}
