//! Counts the files that a command skips or cuts, and says so in one line.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use crate::batch::MAX_INPUT_LEN;
use crate::{heartbeat, log};

/// Where AFL and rfuzz keep their notes on a queue, which nobody takes for inputs.
const QUEUE_STATE: &str = ".state";

const _: () = assert!(MAX_INPUT_LEN == 1 << 20, "the messages give this limit");

/// Why a file is not used whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Omission {
    Empty,
    Unreadable,
    Special,
    Cut,
    Oversize,
    Hidden,
    Readme,
    BesideCrash,
    InHiddenFolder,
    InSubfolder,
    InLinkedFolder,
    BesideQueue,
    Bookkeeping,
    OtherInstance,
}

impl Omission {
    /// What keeps the file at `path` from being run whole, if anything does.
    pub fn of_file(path: &Path) -> Option<Self> {
        match path.metadata() {
            Err(_) => Some(Self::Unreadable),
            Ok(folder) if folder.is_dir() => Some(Self::InSubfolder),
            Ok(other) if !other.is_file() => Some(Self::Special),
            Ok(_) if is_beside_crash(path) => Some(Self::BesideCrash),
            Ok(file) if file.len() == 0 => Some(Self::Empty),
            Ok(_) if access(path, AccessFlags::R_OK).is_err() => Some(Self::Unreadable),
            Ok(file) => (file.len() > MAX_INPUT_LEN as u64).then_some(Self::Cut),
        }
    }

    fn outcome(self) -> &'static str {
        match self {
            Self::Empty => "empty skipped",
            Self::Unreadable => "unreadable skipped",
            Self::Special => "skipped for not being a regular file",
            Self::Cut => "oversize cut to 1 MiB",
            Self::Oversize => "over 1 MiB skipped",
            Self::Hidden => "hidden skipped",
            Self::Readme => "README skipped",
            Self::BesideCrash => "traces or cores of crashes skipped",
            Self::InHiddenFolder => "in hidden folders skipped",
            Self::InSubfolder => "in subfolders skipped",
            Self::InLinkedFolder => "behind links to folders skipped",
            Self::BesideQueue => "beside the folder queue/ skipped",
            Self::Bookkeeping => "with a fuzzer's statistics or state skipped",
            Self::OtherInstance => "in instances other than default skipped",
        }
    }
}

/// Whether this is the `NAME.txt` or `NAME.core` that `AFL_CRASH_TRACES` puts beside a crash.
/// `-e txt` gives crashes such names too, but then there is no `NAME`.
pub fn is_beside_crash(path: &Path) -> bool {
    fn name(path: &Path) -> std::borrow::Cow<'_, str> {
        path.file_name().unwrap_or_default().to_string_lossy()
    }
    let is_among_crashes = || {
        let is_named_so = name(path).starts_with("id") && name(path).contains(",sig");
        let folder = path.parent().map(name).unwrap_or_default();
        is_named_so || folder.split('.').next() == Some("crashes")
    };
    path.extension()
        .is_some_and(|it| it == "txt" || it == "core")
        && is_among_crashes()
        && path.with_extension("").is_file()
}

/// For each reason, the number of files and the first path in sorted order. That one is the same
/// for each worker of `-j`, so their parent shows the line once.
#[derive(Debug, Default)]
pub struct Omissions(BTreeMap<Omission, (usize, PathBuf)>);

impl Omissions {
    /// A folder counts as the files below it.
    pub fn note(&mut self, reason: Omission, path: &Path) {
        let count = match path.is_dir() {
            true if path.ends_with(QUEUE_STATE) => 0,
            true => files_below(path),
            false => 1,
        };
        self.add(reason, count, path);
    }

    pub fn merge(&mut self, other: Self) {
        for (reason, (count, path)) in other.0 {
            self.add(reason, count, &path);
        }
    }

    fn add(&mut self, reason: Omission, count: usize, path: &Path) {
        if count > 0 {
            let (total, first) = self.0.entry(reason).or_insert_with(|| (0, path.into()));
            *total += count;
            if path < first.as_path() {
                *first = path.into();
            }
        }
    }

    pub fn has(&self, reason: Omission) -> bool {
        self.0.contains_key(&reason)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Warns of them, if there are any. `subject` names the files, as in "Seed files".
    pub fn report(self, subject: &str) {
        if self.is_empty() {
            return;
        }
        let describe = |(reason, (count, path)): (Omission, (usize, PathBuf))| {
            (format!("{count} {}", reason.outcome()), format!("{path:?}"))
        };
        let (outcomes, paths): (Vec<_>, Vec<_>) = self.0.into_iter().map(describe).unzip();
        let (outcomes, paths) = (outcomes.join(", "), paths.join(", "));
        log::warn(format!("{subject}: {outcomes}. For example: {paths}"));
    }
}

/// Links are not followed. A folder that cannot be read counts as one file.
fn files_below(folder: &Path) -> usize {
    let (mut count, mut folders) = (0, vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        heartbeat::beat();
        let Ok(children) = fs::read_dir(folder) else {
            count += 1;
            continue;
        };
        for child in children.flatten() {
            match child.file_type().is_ok_and(|kind| kind.is_dir()) {
                true => folders.push(child.path()),
                false => count += 1,
            }
        }
    }
    count
}
