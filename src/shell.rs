//! Words for commands that are printed for the user to paste.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use crate::log::is_active;

/// One word of a shell command, safe both to print and to paste.
pub fn quote(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"%+,-./:=@_".contains(byte);
    match word.to_str() {
        Some(text) if !text.is_empty() && word.as_bytes().iter().all(is_plain) => text.into(),
        Some(text) if !text.contains(is_active) => format!("'{}'", text.replace('\'', r"'\''")),
        _ => {
            let mut quoted = String::from("$'");
            for byte in word.as_bytes() {
                if is_plain(byte) {
                    quoted.push(char::from(*byte));
                } else {
                    let _ = write!(quoted, "\\x{byte:02x}");
                }
            }
            quoted + "'"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_each_word_back_unchanged() {
        let words: [&[u8]; 5] = [
            b"id:0,a+b",
            b"",
            b"it's $(id) `id`",
            b"\x1b[2J\n'",
            b"\xffa",
        ];
        for word in words {
            let quoted = quote(OsStr::from_bytes(word));
            assert!(!quoted.contains(is_active));
            let script = format!("printf %s {quoted}");
            let shell = std::process::Command::new("bash")
                .args(["-c", &script])
                .output();
            assert_eq!(shell.unwrap().stdout, word);
        }
    }
}
