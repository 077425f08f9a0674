//! Reads an output directory, live or finished, whether rfuzz, AFL++ or AFL wrote it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

pub use super::command::RecordedTarget;
pub use super::files::{bounded, input, open_regular};
use super::layout::{self, CRASHES, HANGS, HISTORY, PLOT, QUEUE, STATS, STATUS, UNCONFIRMED};
use super::names::Name;
pub use super::plot::PlotRow;
use super::{command, plot, records, stats};
use crate::omissions::{Omission, Omissions, is_beside_crash};
use crate::problem::Problem;
use crate::status::Snapshot;

/// The instances under `path`, by name. `path` may itself be one, as in AFL's flat layout.
pub fn instances(path: &Path) -> Result<Vec<Instance>> {
    let children = fs::read_dir(path).map_err(|error| {
        Problem::new(format!("cannot read the output directory {path:?}"))
            .evidence(error.to_string())
    })?;
    let children = children
        .flatten()
        .filter(|child| !is_hidden(&child.file_name()));
    let folders = children.map(|child| child.path()).chain([path.to_owned()]);
    let mut found: Vec<Instance> = folders
        .filter(|folder| is_instance(folder))
        .map(|folder| Instance::at(&folder))
        .collect();
    found.sort_by(|left, right| left.name.cmp(&right.name));
    if found.is_empty() {
        return Err(Problem::new(format!("{path:?} holds no fuzzing campaign"))
            .evidence("neither it nor a directory in it has fuzzer_stats or crashes/")
            .cure("name the directory that was given to -o")
            .into());
    }
    Ok(found)
}

/// A bare queue, such as the one that afl-addseeds makes, is not an instance.
fn is_instance(folder: &Path) -> bool {
    folder.join(STATS).is_file() || folder.join(CRASHES).is_dir()
}

#[derive(Clone, Debug)]
pub struct Instance {
    pub name: String,
    pub dir: PathBuf,
}

impl Instance {
    pub fn at(dir: &Path) -> Self {
        let name = dir.file_name().map(OsStr::to_string_lossy);
        Self {
            name: name.unwrap_or(layout::DEFAULT_INSTANCE.into()).into_owned(),
            dir: dir.to_owned(),
        }
    }

    /// The latest figures: rfuzz's full snapshot, unless afl-fuzz has run here since.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let full: Option<Snapshot> = records::load(&self.dir.join(STATUS));
        let mut status = match (full, self.stats()) {
            (Some(full), Some(plain))
                if plain.timing.now > full.timing.now || plain.runs.total > full.runs.total =>
            {
                plain
            }
            (full, plain) => full.or(plain)?,
        };
        status.instance.clone_from(&self.name);
        Some(status)
    }

    pub(super) fn stats(&self) -> Option<Snapshot> {
        let text = input(&self.dir.join(STATS)).ok()?;
        stats::parse(&String::from_utf8_lossy(&text))
    }

    /// Asks the lock, which unlike a process id is never stale and holds across containers.
    pub fn is_running(&self) -> bool {
        File::open(&self.dir).is_ok_and(|handle| {
            let attempt = Flock::lock(handle, FlockArg::LockSharedNonblock);
            matches!(attempt, Err((_, Errno::EWOULDBLOCK)))
        })
    }

    pub fn plot(&self) -> Vec<PlotRow> {
        let text = bounded(&self.dir.join(PLOT), u64::MAX).unwrap_or_default();
        plot::parse(&String::from_utf8_lossy(&text))
    }

    pub fn command(&self) -> Option<RecordedTarget> {
        command::load(&self.dir)
    }

    pub fn queue(&self) -> Vec<PathBuf> {
        inputs_in(&self.dir.join(QUEUE))
    }

    pub fn crashes(&self) -> Vec<PathBuf> {
        self.findings(CRASHES)
    }

    pub fn hangs(&self) -> Vec<PathBuf> {
        self.findings(HANGS)
    }

    pub fn unconfirmed(&self) -> Vec<PathBuf> {
        self.findings(UNCONFIRMED)
    }

    pub(super) fn findings(&self, kind: &str) -> Vec<PathBuf> {
        let children = fs::read_dir(&self.dir).into_iter().flatten().flatten();
        let mut files: Vec<PathBuf> = children
            .filter(|child| layout::is_folder_of(kind, &child.file_name().to_string_lossy()))
            .flat_map(|folder| inputs_in(&folder.path()))
            .filter(|file| !is_beside_crash(file))
            .collect();
        sort_by_id(&mut files);
        files
    }
}

/// The folder of the inputs that ran before a crash in the same process, if they were kept.
pub fn history_dir(crash: &Path) -> Option<PathBuf> {
    let instance = crash.parent()?.parent()?;
    Some(instance.join(HISTORY).join(crash.file_name()?)).filter(|folder| folder.is_dir())
}

/// Those inputs, oldest first.
pub fn history(crash: &Path) -> Vec<Vec<u8>> {
    let files = history_dir(crash)
        .into_iter()
        .flat_map(|folder| inputs_in(&folder));
    files.filter_map(|file| input(&file).ok()).collect()
}

pub fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}

/// Why a child of a flat folder of inputs is not run whole, if it is not.
pub fn omission(path: &Path) -> Option<Omission> {
    match Omission::of_file(path) {
        Some(Omission::InSubfolder) => Some(Omission::InSubfolder),
        _ if path.file_name().is_some_and(is_hidden) => Some(Omission::Hidden),
        _ if path.ends_with(layout::README) => Some(Omission::Readme),
        reason => reason,
    }
}

/// Warns of all in a queue's folder that is not run whole.
pub fn report_omissions(queue: &Path) {
    let mut omissions = Omissions::default();
    for child in fs::read_dir(queue).into_iter().flatten().flatten() {
        let path = child.path();
        if let Some(reason) = omission(&path) {
            omissions.note(reason, &path);
        }
    }
    omissions.report("Queue files");
}

/// The inputs in one folder, by id and then by name.
pub fn inputs_in(folder: &Path) -> Vec<PathBuf> {
    let is_input = |child: &fs::DirEntry| {
        let (name, kind) = (child.file_name(), child.file_type());
        let is_file = kind.is_ok_and(|kind| kind.is_file()) || child.path().is_file();
        is_file && !is_hidden(&name) && name != layout::README
    };
    let children = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files: Vec<PathBuf> = children.filter(is_input).map(|file| file.path()).collect();
    sort_by_id(&mut files);
    files
}

fn sort_by_id(files: &mut [PathBuf]) {
    files.sort_by_cached_key(|path| {
        let id = path.file_name().and_then(Name::id_of);
        (id.unwrap_or(u32::MAX), path.as_os_str().to_owned())
    });
}

/// Notes all that lies beside `queue`, except the folder `ignored` and a fuzzer's own records.
pub fn note_beside_queue(queue: &Path, ignored: Option<&Path>, omissions: &mut Omissions) {
    let ignored = ignored.and_then(|folder| folder.canonicalize().ok());
    let children = queue.parent().and_then(|parent| parent.read_dir().ok());
    for child in children.into_iter().flatten().flatten() {
        let (path, name) = (child.path(), child.file_name());
        let is_ignored = ignored.is_some() && path.canonicalize().ok() == ignored;
        let is_record = layout::belongs_to_campaign(&name.to_string_lossy())
            && (path.is_file() || name == layout::SYNCED);
        if path != queue && !is_ignored && !is_record {
            omissions.note(Omission::BesideQueue, &path);
        }
    }
}
