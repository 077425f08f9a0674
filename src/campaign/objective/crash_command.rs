//! `-I`. The command is not waited for, so a slow one does not hold up the campaign.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::log;
use crate::target::TargetSpec;

const SHELL: &str = "/bin/sh";
const SYSTEM_FOLDERS: [&str; 4] = ["/bin", "/sbin", "/usr/bin", "/usr/sbin"];
/// Without a version number.
const INTERPRETERS: [&str; 8] = [
    "sh", "bash", "dash", "zsh", "python", "perl", "ruby", "node",
];

pub struct CrashCommand {
    line: OsString,
    environment: Vec<(OsString, OsString)>,
    running: Vec<Child>,
}

impl CrashCommand {
    pub fn new(mut line: OsString, target: &TargetSpec) -> Self {
        if let Some(text) = line.to_str().filter(|it| names_only_a_script(it, target)) {
            line = format!("{} \"$1\"", text.trim()).into();
        }
        Self {
            line,
            environment: target.environment.clone(),
            running: Vec::new(),
        }
    }

    pub fn run(&mut self, crash: &Path) {
        let mut shell = Command::new(SHELL);
        shell.arg("-c").arg(&self.line).arg(SHELL).arg(crash);
        shell.env_clear().envs(self.environment.iter().cloned());
        shell.env("RFUZZ_CRASH_FILE", crash).stdin(Stdio::null());
        match shell.spawn() {
            Ok(child) => self.running.push(child),
            Err(error) => log::warn(format!("cannot run the -I command: {error}")),
        }
    }

    pub fn reap(&mut self) {
        self.running
            .retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    }
}

/// AFL++ 5 appends the crash's path to every command. That breaks `mv new old`, and makes
/// `rm flag` delete the crash, so only a script of the user's that has no arguments gets it.
fn names_only_a_script(line: &str, target: &TargetSpec) -> bool {
    let has_syntax = line.trim().contains(|it| ";&|<>()`#=\n".contains(it));
    let words = shlex::split(line).filter(|_| !has_syntax);
    let is_system = |folder: &Path| SYSTEM_FOLDERS.map(Path::new).contains(&folder);
    match words.as_deref() {
        Some([path]) if path.contains('/') => !Path::new(path).parent().is_some_and(is_system),
        Some([name]) => std::env::split_paths(target.variable("PATH").unwrap_or_default())
            .find(|folder| folder.join(name).is_file())
            .is_some_and(|folder| !is_system(&folder)),
        Some([program, script]) => {
            let name = program.rsplit('/').next().unwrap_or_default();
            let name = name.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.');
            INTERPRETERS.contains(&name) && !script.starts_with('-')
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_script_without_arguments_has_the_path_appended() {
        let own = tempfile::tempdir().unwrap();
        std::fs::write(own.path().join("notify"), "").unwrap();
        let path = format!("{}:/usr/bin:/bin", own.path().display());
        let target = TargetSpec {
            environment: vec![("PATH".into(), path.into())],
            ..TargetSpec::default()
        };
        let scripts = [
            "./tell",
            "~/tell\n",
            "'./a b'",
            "notify",
            "python3.11 tell.py",
        ];
        for line in scripts {
            assert!(names_only_a_script(line, &target), "{line}");
        }
        let others = [
            "",
            "date",
            "/bin/date",
            "rm flag",
            "./tell now",
            "./tell&",
            "./a>b",
            "sh -x",
        ];
        for line in others {
            assert!(!names_only_a_script(line, &target), "{line}");
        }
    }
}
