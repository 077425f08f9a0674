//! The file through which the target gets its input: by name, or as its standard input.

use std::ffi::OsString;
use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, Seek};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::scratch::Scratch;
use super::spec::TargetSpec;
use crate::problem::Problem;

/// Made once and rewritten in place, unless the target does away with it.
pub enum InputFile {
    Stdin(Stdin),
    Named(Named),
}

impl InputFile {
    pub fn new(spec: &TargetSpec) -> Result<Self> {
        if let Some(path) = &spec.input.file {
            Named::at(path, None, spec).map(Self::Named)
        } else if spec.has_placeholder() {
            Named::temporary(spec).map(Self::Named)
        } else {
            Stdin::new()
                .map(Self::Stdin)
                .context("cannot make the target's standard input")
        }
    }

    /// None when the input goes to stdin.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Stdin(_) => None,
            Self::Named(named) => Some(&named.path),
        }
    }

    /// Where a confined target may write: the file's private folder, or else the file.
    pub fn place(&self) -> Option<&Path> {
        match self {
            Self::Stdin(_) => None,
            Self::Named(named) => Some(named.scratch.as_ref().map_or(&named.path, Scratch::path)),
        }
    }

    /// The file as it is now, open for writing.
    pub fn writer(&self) -> &File {
        match self {
            Self::Stdin(stdin) => &stdin.writer,
            Self::Named(named) => &named.file,
        }
    }

    pub fn stdin(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Stdin(stdin) => Some(stdin.reader.as_fd()),
            Self::Named(_) => None,
        }
    }

    /// The target's arguments, with the first placeholder in each replaced by the file's path.
    pub fn arguments(&self, spec: &TargetSpec) -> Vec<OsString> {
        match self.path() {
            Some(path) => spec.args_naming(path),
            None => spec.args.clone(),
        }
    }

    #[inline]
    pub fn write(&mut self, input: &[u8]) -> Result<()> {
        let written = match self {
            Self::Stdin(stdin) => stdin.write(input),
            Self::Named(named) => named.write(input),
        };
        written.map_err(|error| cannot_write(self.path().unwrap_or("stdin".as_ref()), &error))
    }

    /// What lies beside the input now, the target made as it started, and may need in every run.
    pub fn keep_neighbours(&mut self) {
        if let Self::Named(Named {
            scratch: Some(scratch),
            ..
        }) = self
        {
            scratch.keep_contents();
        }
    }

    /// Whether runs have left files beside the input.
    pub fn has_leftovers(&self) -> bool {
        matches!(self, Self::Named(Named { scratch: Some(scratch), .. }) if scratch.has_leftovers())
    }

    /// Says that something else has written the file, so that its length is unknown.
    pub fn forget_len(&mut self) {
        if let Self::Stdin(stdin) = self {
            stdin.len = usize::MAX;
        }
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> anyhow::Error {
    Problem::new(format!(
        "cannot write the target's input to {}: {error}",
        path.display()
    ))
    .cure("make room there, or choose another place with AFL_TMPDIR or -f")
    .into()
}

/// A file in memory that has no name.
pub struct Stdin {
    writer: File,
    /// Shares its offset with the target's stdin, and is read-only so that the target cannot resize it.
    reader: File,
    len: usize,
}

impl Stdin {
    fn new() -> io::Result<Self> {
        let writer = File::from(memfd_create(c"input", MFdFlags::MFD_CLOEXEC)?);
        let reopened = File::open(format!("/proc/self/fd/{}", writer.as_raw_fd()));
        let reader = reopened.or_else(|_| writer.try_clone())?;
        Ok(Self {
            writer,
            reader,
            len: 0,
        })
    }

    fn write(&mut self, input: &[u8]) -> io::Result<()> {
        self.writer.write_all_at(input, 0)?;
        if input.len() < self.len {
            self.writer.set_len(input.len() as u64)?;
        }
        self.len = input.len();
        self.reader.rewind()
    }
}

pub struct Named {
    path: PathBuf,
    file: File,
    identity: Identity,
    user: Option<u32>,
    /// A confined target's right to write a `-f` file is tied to that very file.
    keeps_inode: bool,
    scratch: Option<Scratch>,
}

/// Device, inode and mode: what changes when the target replaces the file or locks us out.
type Identity = (u64, u64, u32);

fn identity(facts: &Metadata) -> Identity {
    (facts.dev(), facts.ino(), facts.mode())
}

impl Named {
    fn temporary(spec: &TargetSpec) -> Result<Self> {
        let scratch =
            Scratch::for_target(spec).map_err(|(parent, error)| cannot_write(&parent, &error))?;
        let mut name = OsString::from(".cur_input");
        if let Some(extension) = &spec.input.extension {
            name.extend([".".as_ref(), extension.as_os_str()]);
        }
        Self::at(&scratch.path().join(name), Some(scratch), spec)
    }

    fn at(path: &Path, scratch: Option<Scratch>, spec: &TargetSpec) -> Result<Self> {
        if path.metadata().is_ok_and(|facts| !facts.is_file()) {
            let what = format!("the input file {} is not a regular file", path.display());
            return Err(Problem::new(what)
                .cure("give -f a path that rfuzz may overwrite")
                .into());
        }
        let path = std::path::absolute(path)?;
        let (user, keeps_inode) = (spec.user, spec.confinement.is_on() && scratch.is_none());
        let (file, identity) =
            create(&path, user, keeps_inode).map_err(|error| cannot_write(&path, &error))?;
        Ok(Self {
            path,
            file,
            identity,
            user,
            keeps_inode,
            scratch,
        })
    }

    fn write(&mut self, input: &[u8]) -> io::Result<()> {
        if let Some(scratch) = &mut self.scratch {
            scratch.sweep();
        }
        let len = match fs::symlink_metadata(&self.path) {
            Ok(facts) if identity(&facts) == self.identity => facts.len(),
            _ => self.replace().map(|()| 0)?,
        };
        self.file.write_all_at(input, 0)?;
        if len > input.len() as u64 {
            self.file.set_len(input.len() as u64)?;
        }
        Ok(())
    }

    #[cold]
    fn replace(&mut self) -> io::Result<()> {
        let created = create(&self.path, self.user, self.keeps_inode);
        (self.file, self.identity) = match (created, &mut self.scratch) {
            // The target has put a directory in its place, or removed the one around it.
            (Err(_), Some(scratch)) => {
                scratch.renew()?;
                create(&self.path, self.user, self.keeps_inode)?
            }
            (created, _) => created?,
        };
        Ok(())
    }
}

/// Never writes through a link to some other file.
fn create(path: &Path, user: Option<u32>, keeps_inode: bool) -> io::Result<(File, Identity)> {
    const MODE: u32 = 0o600;
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(MODE);
    let owner = user.unwrap_or(nix::unistd::geteuid().as_raw());
    let is_reusable = |it: Metadata| it.is_file() && it.nlink() == 1 && it.uid() == owner;
    if keeps_inode && path.symlink_metadata().is_ok_and(is_reusable) {
        fs::set_permissions(path, Permissions::from_mode(MODE))?;
        options.truncate(true).custom_flags(libc::O_NOFOLLOW);
    } else {
        let _ = fs::remove_file(path);
        options.create_new(true);
    }
    let file = options.open(path)?;
    if user.is_some() {
        fchown(&file, user, None)?;
    }
    let identity = identity(&file.metadata()?);
    Ok((file, identity))
}
