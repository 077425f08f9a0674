//! A harness over rfuzz's own parsers, built and run by `scripts/fuzz_parsers.py`.
//!
//! The script adds this module to a copy of `src/` in which nothing is private. The first byte of an
//! input chooses the parser.

mod binaries;
mod mutators;
mod stored;
mod sync;
mod system;
mod text;

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

/// The first bytes of the parsers to run, if not all.
static CHOSEN: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("PARSERS").ok());

#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn test_one_input(data: *const u8, len: usize) -> i32 {
    if len > 0 {
        // SAFETY: the driver passes that many bytes.
        let input = unsafe { std::slice::from_raw_parts(data, len) };
        check(input[0], &input[1..]);
    }
    0
}

fn check(parser: u8, bytes: &[u8]) {
    if CHOSEN
        .as_ref()
        .is_some_and(|it| !it.as_bytes().contains(&parser))
    {
        return;
    }
    let text = &String::from_utf8_lossy(bytes);
    match parser {
        b'B' => binaries::check_blockers(bytes),
        b'F' => binaries::check_faults(bytes),
        b'U' => binaries::check_unwinding(bytes),
        b'W' => binaries::check_words(bytes),

        b'H' => mutators::check_harness_frames(bytes),
        b'P' => mutators::check_python_answers(bytes),

        b'b' => stored::check_bucket_object(bytes, text),
        b'c' => stored::check_command(bytes),
        b'e' => stored::check_envelope(bytes),
        b'j' => stored::check_json(bytes),
        b'n' => stored::check_name(bytes),
        b'p' => stored::check_plot(text),
        b'r' => stored::check_state(bytes),
        b's' => stored::check_stats(text),

        b'C' => sync::check_cursor(bytes),
        b'J' => sync::check_journal(bytes),
        b'S' => sync::check_seen(bytes),

        b'g' => system::check_cgroup(text),
        b'h' => system::check_handshake(bytes),
        b'k' => system::check_kernel_file(text),
        b'l' => system::check_logged_compare(bytes),
        b'm' => system::check_map(bytes),
        b'q' => system::check_compare_row(bytes),
        b'x' => system::check_stderr(text),

        b'a' => text::check_compiler_output(bytes),
        b'd' => text::check_dictionary(bytes),
        b'o' => text::check_source_file(bytes),
        b't' => text::check_structure(bytes),
        b'v' => text::check_option_value(text),
        b'w' => text::check_compiler_words(bytes),
        _ => {}
    }
}

/// For the parsers that take a path. The script creates it in the working directory.
const SCRATCH: &str = "scratch";

fn scratch_file(name: &str, content: &[u8]) -> PathBuf {
    let path = std::path::absolute(SCRATCH).unwrap().join(name);
    // Some file systems flush a file that is overwritten.
    let _ = fs::remove_file(&path);
    fs::write(&path, content).unwrap();
    path
}
