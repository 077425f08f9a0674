//! Files in the target's own folder that take the place of those that it may not change. They show
//! what it would do unconfined, and do no harm.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, lchown};
use std::path::{Component, Path, PathBuf};

use super::calls::Call;

/// A substitute holds at most this much of its file.
const MAX_BYTES: u64 = 16 << 20;
/// A function may keep data this far below its stack pointer.
const RED_ZONE: u64 = 128;

pub struct Substitutes {
    folder: PathBuf,
    user: Option<u32>,
    replaced: Vec<PathBuf>,
}

impl Substitutes {
    /// `user` is the target's, when that is not rfuzz's.
    pub fn new(folder: PathBuf, user: Option<u32>) -> Self {
        Self {
            folder,
            user,
            replaced: Vec::new(),
        }
    }

    /// Replaces the paths of a refused call. False if they are all replaced already.
    pub fn add(&mut self, call: &Call) -> bool {
        let known = self.replaced.len();
        for (_, path) in call.paths() {
            if self.find(&path).is_none() && self.make(&path).is_ok() {
                self.replaced.push(path);
            }
        }
        self.replaced.len() > known
    }

    /// The call's arguments with substitutes for its paths, whose names go below the thread's stack.
    pub fn redirect(&self, call: &Call) -> Option<[u64; 6]> {
        if self.replaced.is_empty() {
            return None;
        }
        let mut arguments = call.arguments;
        let mut address = call.stack_pointer.checked_sub(RED_ZONE)?;
        for (index, path) in call.paths() {
            let Some(substitute) = self.find(&path) else {
                continue;
            };
            let name = [substitute.as_os_str().as_bytes(), b"\0"].concat();
            address = address.checked_sub(name.len() as u64)?;
            let memory = format!("/proc/{}/mem", call.thread);
            let memory = File::options().write(true).open(memory).ok()?;
            memory.write_all_at(&name, address).ok()?;
            arguments[index] = address;
        }
        (arguments != call.arguments).then_some(arguments)
    }

    fn find(&self, path: &Path) -> Option<PathBuf> {
        let covers = |it: &PathBuf| it == path || (path.starts_with(it) && !path.exists());
        self.replaced
            .iter()
            .any(covers)
            .then(|| self.name_for(path))
    }

    fn name_for(&self, path: &Path) -> PathBuf {
        let steps = path.components();
        let names = steps.filter(|it| matches!(it, Component::Normal(_)));
        self.folder.join(PathBuf::from_iter(names))
    }

    fn make(&self, path: &Path) -> io::Result<()> {
        let substitute = self.name_for(path);
        fs::create_dir_all(substitute.parent().unwrap_or(&self.folder))?;
        if path.is_dir() {
            fs::create_dir_all(&substitute)?;
        } else if path.symlink_metadata().is_ok() {
            let mut copy = File::create_new(&substitute)?;
            if path.is_file() {
                io::copy(&mut File::open(path)?.take(MAX_BYTES), &mut copy)?;
            }
        }
        if self.user.is_some() {
            let made = substitute.ancestors();
            for path in made.take_while(|it| it.starts_with(&self.folder)) {
                let _ = lchown(path, self.user, None);
            }
        }
        Ok(())
    }
}
