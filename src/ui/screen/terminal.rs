//! The terminal itself: taking it over, reading keys, and giving it back on every kind of exit.
//!
//! Raw mode is not used. Ctrl-C stays a real SIGINT, which works even while output is blocked.
//! The state is global because panic hooks and signal handlers must reach it.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Once, OnceLock};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{self, Signal};
use nix::sys::termios::{self, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use nix::unistd::{getpgrp, tcgetpgrp};
use ratatui::layout::Rect;

use crate::fatal_signals::{self, Duty};
use crate::ui::stdout;

pub const STANDARD_SIZE: Rect = Rect::new(0, 0, 80, 24);
/// More room than this adds nothing but cost.
const MAX_SIZE: (u16, u16) = (240, 80);
/// Alternate screen, no cursor, no wrapping; and the reverse.
const ENTER: &[u8] = b"\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &[u8] = b"\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l";
const CTRL_L: u8 = 0x0c;
const CTRL_Z: u8 = 0x1a;
/// How long leaving waits for a terminal that accepts nothing.
const LEAVE_WAIT_MS: u8 = 100;

static ON_SCREEN: AtomicBool = AtomicBool::new(false);
static ABANDONED: AtomicBool = AtomicBool::new(false);
static ORIGINAL_MODES: OnceLock<libc::termios> = OnceLock::new();

pub enum Key {
    Quit,
    Redraw,
    Suspend,
}

/// Takes the terminal over, or back from a shell. Returns whether its contents are now unknown.
pub fn claim() -> bool {
    static GUARDS: Once = Once::new();
    GUARDS.call_once(install_guards);
    let disturbed = claim_keys() | !ON_SCREEN.swap(true, SeqCst);
    if disturbed {
        paint(ENTER);
    }
    disturbed
}

/// Changing modes or reading keys in a background job would stop the whole process.
pub fn is_foreground() -> bool {
    tcgetpgrp(std::io::stdout()) == Ok(getpgrp())
}

fn owns_keys() -> bool {
    tcgetpgrp(std::io::stdin()) == Ok(getpgrp())
}

fn claim_keys() -> bool {
    let Ok(mut modes) = termios::tcgetattr(std::io::stdin()) else {
        return false;
    };
    let by_line = LocalFlags::ICANON | LocalFlags::ECHO;
    if !modes.local_flags.intersects(by_line) || !owns_keys() {
        return false;
    }
    ORIGINAL_MODES.get_or_init(|| modes.clone().into());
    modes.local_flags.remove(by_line);
    // Reads never wait, and Ctrl-Z arrives as a key so that the screen can be left first.
    modes.control_chars[SpecialCharacterIndices::VMIN as usize] = 0;
    modes.control_chars[SpecialCharacterIndices::VTIME as usize] = 0;
    modes.control_chars[SpecialCharacterIndices::VSUSP as usize] = libc::_POSIX_VDISABLE;
    termios::tcsetattr(std::io::stdin(), SetArg::TCSANOW, &modes).is_ok()
}

pub fn paint(bytes: &[u8]) {
    if !is_abandoned() {
        stdout::write(bytes);
    }
}

pub fn size() -> Rect {
    let mut size = libc::winsize {
        ws_row: 0,
        ws_col: 0,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    // SAFETY: TIOCGWINSZ writes one `winsize`, and on failure nothing.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &raw mut size) };
    match (size.ws_col, size.ws_row) {
        (0, _) | (_, 0) => STANDARD_SIZE,
        (width, height) => Rect::new(0, 0, width.min(MAX_SIZE.0), height.min(MAX_SIZE.1)),
    }
}

/// The keys pressed since the last call.
pub fn keys() -> Vec<Key> {
    let stdin = std::io::stdin();
    let mut watched = [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)];
    if poll(&mut watched, PollTimeout::ZERO) != Ok(1) || !owns_keys() {
        return Vec::new();
    }
    let mut typed = [0; 256];
    let count = nix::unistd::read(&stdin, &mut typed).unwrap_or(0);
    let key = |byte: &u8| match *byte {
        b'q' => Some(Key::Quit),
        CTRL_L => Some(Key::Redraw),
        CTRL_Z => Some(Key::Suspend),
        _ => None,
    };
    typed[..count].iter().filter_map(key).collect()
}

/// Does what the terminal would have done on Ctrl-Z.
pub fn suspend() {
    release();
    let _ = signal::killpg(getpgrp(), Signal::SIGTSTP);
}

/// Gives the terminal back for good. Safe in a signal handler.
pub fn abandon() {
    ABANDONED.store(true, SeqCst);
    release();
}

pub fn is_abandoned() -> bool {
    ABANDONED.load(SeqCst)
}

fn release() {
    if !ON_SCREEN.swap(false, SeqCst) {
        return;
    }
    if let Some(modes) = ORIGINAL_MODES.get().filter(|_| owns_keys()) {
        let _ = termios::tcsetattr(std::io::stdin(), SetArg::TCSANOW, &Termios::from(*modes));
    }
    if stdout::wait_for_room(LEAVE_WAIT_MS.into()) {
        stdout::write(LEAVE);
    }
}

fn install_guards() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        abandon();
        report(panic);
    }));
    // SAFETY: `abandon` uses only atomics and async-signal-safe calls, and allocates nothing:
    // the handles of stdin and stdout were set up before the screen was entered.
    unsafe { fatal_signals::assign(Duty::RestoreTerminal, |_| abandon()) };
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::process::Command;

    use super::*;

    /// The test runs itself again with this argument, to be the process that panics.
    const CHILD: &str = "as-the-child";

    #[test]
    fn a_panic_leaves_the_screen_before_its_message_is_printed() {
        if std::env::args().any(|arg| arg == CHILD) {
            claim();
            panic!("on purpose");
        }
        let (mut reader, writer) = std::io::pipe().unwrap();
        let mut child = Command::new("/proc/self/exe")
            .args(["--nocapture", "a_panic_leaves_the_screen", CHILD])
            .stdin(std::process::Stdio::null())
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .unwrap();
        let mut output = Vec::new();
        reader.read_to_end(&mut output).unwrap();
        assert!(!child.wait().unwrap().success());
        let places =
            [ENTER, LEAVE, b"on purpose"].map(|part| memchr::memmem::find(&output, part).unwrap());
        assert!(places.is_sorted());
    }
}
