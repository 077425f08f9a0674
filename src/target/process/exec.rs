//! Turns a forked copy of rfuzz into the target: descriptors, limits, identity, signals, `execve`.

use std::ffi::{CString, OsStr, OsString, c_char};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use nix::unistd::{Gid, Pid, Uid, setgid, setgroups, setpgid, setuid};

use super::EXEC_FAILED;
use super::exec_server::{self, send};
use super::helper::{close_all_but, exit};

/// Room to move descriptors through on their way to their places.
const SPARE_DESCRIPTORS: u64 = 32;

/// All that a process starts with.
pub struct Launch<'a> {
    pub path: PathBuf,
    /// With the program's name first.
    pub args: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    /// Each with the number that it has in the process.
    pub descriptors: Vec<(BorrowedFd<'a>, RawFd)>,
    pub role: Role,
    pub memory_limit: Option<u64>,
    pub allow_cores: bool,
    pub user: Option<u32>,
    pub groups: &'a [u32],
    /// A Landlock ruleset, and the working directory that goes with it.
    pub confinement: Option<(BorrowedFd<'a>, &'a Path)>,
    /// The process waits for a byte from this pipe, so that a tracer can attach first.
    pub gate: Option<BorrowedFd<'a>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The program is executed once.
    Direct,
    /// A forkserver of our own executes it for each run.
    ExecEachRun { stops_itself: bool },
}

/// A launch with its strings in the form that the kernel takes.
pub struct ExecImage<'a> {
    launch: &'a Launch<'a>,
    path: CString,
    args: Vec<CString>,
    environment: Vec<CString>,
    /// The first descriptor above all that the process is given.
    spare_fd: RawFd,
}

impl<'a> ExecImage<'a> {
    pub fn prepare(launch: &'a Launch<'a>) -> io::Result<Self> {
        let text = |text: &OsStr| CString::new(text.as_bytes());
        let variable = |(name, value): &(OsString, OsString)| {
            CString::new([name.as_bytes(), b"=", value.as_bytes()].concat())
        };
        let spare_fd = launch
            .descriptors
            .iter()
            .map(|&(_, fd)| fd + 1)
            .max()
            .unwrap_or(0);
        let (needed, (_, allowed)) = (
            spare_fd as u64 + SPARE_DESCRIPTORS,
            getrlimit(Resource::RLIMIT_NOFILE)?,
        );
        if allowed < needed {
            return Err(io::Error::other(format!(
                "it needs {needed} descriptors, and `ulimit -Hn` allows {allowed}"
            )));
        }
        Ok(Self {
            launch,
            spare_fd,
            path: text(launch.path.as_os_str())?,
            args: launch
                .args
                .iter()
                .map(|arg| text(arg))
                .collect::<Result<_, _>>()?,
            environment: launch
                .environment
                .iter()
                .map(variable)
                .collect::<Result<_, _>>()?,
        })
    }

    /// For a forked process with one thread.
    pub fn enter(&self) -> ! {
        if let Some(gate) = self.launch.gate {
            let _ = nix::unistd::read(gate, &mut [0]);
        }
        // First, as the ruleset's descriptor may have a number that another is moved to.
        let confined = self.launch.confinement.map_or(Ok(()), |(ruleset, folder)| {
            nix::unistd::chdir(folder).and_then(|()| restrict_self(ruleset))
        });
        if self.place_descriptors().is_err() {
            exit(127);
        }
        let errno = match confined.and_then(|()| self.become_target()) {
            Ok(never) => match never {},
            Err(errno) => errno,
        };
        send(EXEC_FAILED | errno as u32);
        exit(127)
    }

    fn become_target(&self) -> nix::Result<std::convert::Infallible> {
        setpgid(Pid::from_raw(0), Pid::from_raw(0))?;
        leave_terminal();
        let (args, environment) = (pointers(&self.args), pointers(&self.environment));
        if self.launch.role != Role::Direct {
            let placed = self.launch.descriptors.iter().map(|&(_, fd)| fd);
            close_all_but(&placed.chain(0..=libc::STDERR_FILENO).collect::<Vec<_>>());
        }
        self.set_core_limit()?;
        self.set_identity()?;
        reset_signals()?;
        if let Role::ExecEachRun { stops_itself } = self.launch.role {
            exec_server::serve(stops_itself)?;
        }
        // Last, as this copy of rfuzz may be over the limit itself.
        if let Some(bytes) = self.launch.memory_limit {
            set_limit(Resource::RLIMIT_AS, bytes)?;
        }
        // SAFETY: both arrays end in a null pointer and point to strings that outlive the call.
        unsafe { libc::execve(self.path.as_ptr(), args.as_ptr(), environment.as_ptr()) };
        Err(Errno::last())
    }

    fn place_descriptors(&self) -> nix::Result<()> {
        let (descriptors, above) = (&self.launch.descriptors, self.spare_fd);
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(
            Resource::RLIMIT_NOFILE,
            soft.max(above as u64 + SPARE_DESCRIPTORS),
            hard,
        )?;
        // Move all out of the way first, as one's number may be another's destination.
        let moved = descriptors
            .iter()
            .map(|(fd, _)| fcntl(fd, FcntlArg::F_DUPFD_CLOEXEC(above)));
        for (from, &(_, to)) in moved
            .collect::<nix::Result<Vec<_>>>()?
            .into_iter()
            .zip(descriptors)
        {
            // SAFETY: whatever owned `to` in rfuzz is never used in this process.
            Errno::result(unsafe { libc::dup2(from, to) })?;
        }
        Ok(())
    }

    fn set_core_limit(&self) -> nix::Result<()> {
        let bytes = match self.launch.allow_cores {
            // The inherited soft limit is usually 0.
            true => RLIM_INFINITY,
            // A limit of 0 still feeds a piped core_pattern. The kernel takes 1 to mean no dump.
            false => 1,
        };
        set_limit(Resource::RLIMIT_CORE, bytes)
    }

    fn set_identity(&self) -> nix::Result<()> {
        let groups: Vec<_> = self
            .launch
            .groups
            .iter()
            .map(|&id| Gid::from_raw(id))
            .collect();
        if let Some(&primary) = groups.first() {
            setgroups(&groups)?;
            setgid(primary)?;
        }
        self.launch
            .user
            .map_or(Ok(()), |id| setuid(Uid::from_raw(id)))
    }
}

/// Puts this thread, and all that it starts, under a Landlock ruleset for good.
pub fn restrict_self(ruleset: BorrowedFd<'_>) -> nix::Result<()> {
    // Without it, only root may.
    nix::sys::prctl::set_no_new_privs()?;
    // SAFETY: the call takes plain integers.
    let result = unsafe { libc::syscall(libc::SYS_landlock_restrict_self, ruleset.as_raw_fd(), 0) };
    Errno::result(result).map(drop)
}

/// The hard limit caps it, since only root may raise that.
fn set_limit(resource: Resource, limit: u64) -> nix::Result<()> {
    let limit = limit.min(getrlimit(resource)?.1);
    setrlimit(resource, limit, limit)
}

fn pointers(strings: &[CString]) -> Vec<*const c_char> {
    let pointers = strings.iter().map(|string| string.as_ptr());
    pointers.chain([std::ptr::null()]).collect()
}

/// `setsid` would do too, but a new session is a new scheduling group, and switching between
/// groups makes every run dearer.
fn leave_terminal() {
    if let Ok(terminal) = std::fs::File::open("/dev/tty") {
        // SAFETY: this request takes no argument.
        unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCNOTTY) };
    }
}

/// Blocked and ignored signals, such as Rust's SIGPIPE, would survive `execve`.
fn reset_signals() -> nix::Result<()> {
    for signal in 1..=libc::SIGRTMAX() {
        // SAFETY: neither action runs code of ours. Ignoring first drops a signal that was
        // aimed at rfuzz's group before this process left it.
        unsafe {
            libc::signal(signal, libc::SIG_IGN);
            libc::signal(signal, libc::SIG_DFL);
        }
    }
    SigSet::empty().thread_set_mask()
}
