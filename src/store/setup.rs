//! The files that tell people and wrappers how a campaign was started.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use crate::config::{Config, Output};

pub fn crash_readme(config: &Config) -> Vec<u8> {
    let limit = config.target.memory_limit;
    let limit = limit.map_or("none".to_owned(), |bytes| format!("{} MB", bytes >> 20));
    let advice = format!(
        "\n\nMemory limit: {limit}\n\n\
         Each id file here is an input that crashed the target. Many may show the same bug.\n\
         To group them into bugs, each with its stack and a replay command, run:\n\n\
         rfuzz triage "
    );
    [
        b"These crashes were found by:\n\n",
        &quoted_line(&config.output.command_line)[..],
        advice.as_bytes(),
        &quoted(config.output.root.as_os_str()),
        b"\n",
    ]
    .concat()
}

/// The text of `fuzzer_setup`.
pub fn render(output: &Output) -> Vec<u8> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+.,/:=@%".contains(byte);
    let mut text = b"# environment variables:\n".to_vec();
    for (name, value) in &output.variables {
        text.extend(format!("{name}=").bytes());
        if value.as_bytes().iter().all(is_plain) {
            text.extend(value.as_bytes());
        } else {
            text.extend(quoted(value));
        }
        text.push(b'\n');
    }
    text.extend(b"# command line:\n");
    text.extend(quoted_line(&output.command_line));
    text.push(b'\n');
    text
}

fn quoted_line(words: &[OsString]) -> Vec<u8> {
    let words: Vec<Vec<u8>> = words.iter().map(|word| quoted(word)).collect();
    words.join(&b' ')
}

/// One shell word on one line, safe to print: control characters go outside the quotes as `$'\xNN'`.
fn quoted(word: &OsStr) -> Vec<u8> {
    let mut text = vec![b'\''];
    for &byte in word.as_bytes() {
        match byte {
            b'\'' => text.extend(br"'\''"),
            _ if byte.is_ascii_control() => text.extend(format!(r"'$'\x{byte:02x}''").bytes()),
            _ => text.push(byte),
        }
    }
    text.push(b'\'');
    text
}
