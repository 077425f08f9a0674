//! One-line messages for the user, from any layer and any thread.

use std::io::Write;

pub fn info(message: impl AsRef<str>) {
    let _ = writeln!(std::io::stdout(), "[*] {}", message.as_ref());
}

pub fn warn(message: impl AsRef<str>) {
    let _ = writeln!(std::io::stdout(), "[!] {}", message.as_ref());
}
