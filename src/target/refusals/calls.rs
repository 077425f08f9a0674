//! Reads a traced thread's system call: the paths that it names, and whether Landlock refused it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::sys::signal::kill;
use nix::unistd::{AccessFlags, Pid, access};
use syscalls::Sysno;

use super::refusal::Refusal;

/// What a call does to a path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Look,
    /// With its flags in the next argument.
    Open,
    Write,
    Create,
    Remove,
}

#[derive(Clone, Copy)]
pub struct Call {
    pub thread: i32,
    pub number: u64,
    pub arguments: [u64; 6],
    pub stack_pointer: u64,
}

impl Call {
    fn name(&self) -> &'static str {
        Sysno::new(self.number as usize).map_or("", |it| it.name())
    }

    /// The arguments that are paths. In a call that takes folders, each follows its folder.
    fn uses(&self) -> (&'static [(usize, Use)], bool) {
        use Use::{Create, Look, Open, Remove, Write};
        match self.name() {
            "open" => (&[(0, Open)], false),
            "openat" => (&[(1, Open)], true),
            "creat" | "truncate" => (&[(0, Write)], false),
            "mkdir" | "mknod" => (&[(0, Create)], false),
            "mkdirat" | "mknodat" => (&[(1, Create)], true),
            "unlink" | "rmdir" => (&[(0, Remove)], false),
            "unlinkat" => (&[(1, Remove)], true),
            "rename" => (&[(1, Create), (0, Remove)], false),
            "renameat" | "renameat2" => (&[(3, Create), (1, Remove)], true),
            "link" => (&[(1, Create), (0, Look)], false),
            "linkat" => (&[(3, Create), (1, Look)], true),
            "symlink" => (&[(1, Create)], false),
            "symlinkat" => (&[(2, Create)], true),
            "stat" | "lstat" | "access" | "readlink" | "chdir" | "chmod" | "chown" | "utime"
            | "utimes" => (&[(0, Look)], false),
            "newfstatat" | "fstatat" | "statx" | "faccessat" | "faccessat2" | "readlinkat"
            | "fchmodat" | "fchownat" | "utimensat" => (&[(1, Look)], true),
            _ => (&[], false),
        }
    }

    /// Each with the index of its argument.
    pub fn paths(&self) -> Vec<(usize, PathBuf)> {
        let uses = self.uses().0.iter();
        uses.filter_map(|&(index, kind)| Some((index, self.path(index, kind)?)))
            .collect()
    }

    /// For a call that has failed. `is_own` tells the paths that the target may change.
    pub fn refusal(&self, errno: i32, is_own: impl Fn(&Path) -> bool) -> Option<Refusal> {
        match (self.name(), errno) {
            ("connect", libc::EACCES) => {
                let family = self.memory(self.arguments[1], 2)?.try_into().ok()?;
                let family = u16::from_ne_bytes(family).into();
                matches!(family, libc::AF_INET | libc::AF_INET6).then_some(Refusal::Connect)
            }
            ("kill" | "tkill" | "tgkill" | "rt_sigqueueinfo", libc::EPERM) => {
                let is_permitted = kill(Pid::from_raw(self.arguments[0] as i32), None).is_ok();
                is_permitted.then_some(Refusal::Signal)
            }
            (_, libc::EACCES) => self.uses().0.iter().find_map(|&(index, kind)| {
                let path = self.path(index, kind).filter(|it| !is_own(it))?;
                self.refusal_of(path, index, kind)
            }),
            _ => None,
        }
    }

    /// None if the file's own permissions forbid the change too.
    fn refusal_of(&self, path: PathBuf, index: usize, kind: Use) -> Option<Refusal> {
        let flags = self.arguments[index + 1] as i32;
        let changes = libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC;
        let may_write = |path: &Path| access(path, AccessFlags::W_OK).is_ok();
        match kind {
            Use::Look => None,
            Use::Open if flags & changes == 0 => None,
            // `O_TMPFILE` names the folder.
            Use::Open if path.is_dir() => {
                may_write(&path).then(|| Refusal::Create(path.join("(unnamed)")))
            }
            Use::Open | Use::Write if path.exists() => {
                may_write(&path).then_some(Refusal::Write(path))
            }
            Use::Remove => may_write(path.parent()?).then_some(Refusal::Remove(path)),
            _ => may_write(path.parent()?).then_some(Refusal::Create(path)),
        }
    }

    /// Absolute, and with the links followed that the call follows.
    fn path(&self, index: usize, kind: Use) -> Option<PathBuf> {
        let bytes = self.memory(self.arguments[index], libc::PATH_MAX as usize)?;
        let text = bytes.split(|&byte| byte == 0).next()?;
        let start = match self.uses().1.then(|| self.arguments[index - 1] as i32) {
            None | Some(libc::AT_FDCWD) => format!("/proc/{}/cwd", self.thread),
            Some(fd) => format!("/proc/{}/fd/{fd}", self.thread),
        };
        let given = Path::new(OsStr::from_bytes(text));
        let path = match given.strip_prefix("/proc/self") {
            _ if text.is_empty() => return None,
            Ok(rest) => Path::new(&format!("/proc/{}", self.thread)).join(rest),
            Err(_) => Path::new(&start).join(given),
        };
        let kept = usize::from(matches!(kind, Use::Create | Use::Remove));
        path.ancestors().skip(kept).find_map(|existing| {
            let mut whole = existing.canonicalize().ok()?;
            whole.extend(path.strip_prefix(existing).ok()?);
            Some(whole)
        })
    }

    /// Fewer bytes where the mapping ends.
    fn memory(&self, address: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        let memory = File::open(format!("/proc/{}/mem", self.thread)).ok()?;
        let len = memory.read_at(&mut bytes, address).ok()?;
        bytes.truncate(len);
        Some(bytes)
    }
}
