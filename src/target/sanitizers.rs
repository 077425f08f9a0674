//! Merges the user's sanitizer options with those that fuzzing needs.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::program::{Mark, Program};
use super::spec::TargetSpec;

const LEAK_EXIT_CODE: u8 = 23;
const MEMORY_EXIT_CODE: u8 = 86;

/// Defaults that every sanitizer understands. A signal is left to kill the process, which is quicker
/// than a report.
const COMMON: &[&str] = &[
    "allocator_may_return_null=1",
    "handle_segv=0",
    "handle_sigbus=0",
    "handle_abort=0",
    "handle_sigfpe=0",
    "handle_sigill=0",
    // Otherwise they set the core limit to 0, under which a piped core_pattern still gets dumps.
    "disable_coredump=0",
];

struct Sanitizer {
    variable: &'static str,
    defaults: &'static [&'static str],
    /// Without these a finding would not look like a crash.
    required: &'static [&'static str],
}

const SANITIZERS: [Sanitizer; 5] = [
    Sanitizer {
        variable: "ASAN_OPTIONS",
        defaults: &[
            "detect_leaks=0",
            "detect_odr_violation=0",
            "detect_stack_use_after_return=0",
            // No run lasts long enough for this to pay, and its timer would read the clock.
            "allocator_release_to_os_interval_ms=-1",
        ],
        required: &["abort_on_error=1"],
    },
    Sanitizer {
        variable: "UBSAN_OPTIONS",
        defaults: &["halt_on_error=1"],
        required: &["abort_on_error=1"],
    },
    Sanitizer {
        variable: "MSAN_OPTIONS",
        defaults: &["halt_on_error=1"],
        required: &["abort_on_error=1", "exit_code=86"],
    },
    Sanitizer {
        variable: "TSAN_OPTIONS",
        defaults: &["halt_on_error=1"],
        required: &["abort_on_error=1"],
    },
    Sanitizer {
        variable: "LSAN_OPTIONS",
        defaults: &["print_suppressions=0"],
        required: &["exitcode=23"],
    },
];

/// Each variable as the target gets it: our defaults, the user's options, then what we require.
/// Of two values for one option the later wins.
pub fn options(spec: &TargetSpec, program: &Program) -> Vec<(&'static str, OsString)> {
    // Allocation stacks are slow, but the leak checker ignores memory that has none.
    let no_stacks = (!checks_leaks(spec, program)).then_some("malloc_context_size=0");
    // One runtime reads several of the variables, so a default in one could undo a choice in another.
    let mut common: Vec<_> = COMMON.iter().copied().chain(no_stacks).collect();
    common.retain(|option| {
        option
            .split('=')
            .next()
            .and_then(|name| user_choice(spec, name))
            .is_none()
    });
    // Symbols take so long that a crash can pass for a timeout.
    let no_symbols = (!spec.show_output).then_some(&"symbolize=0");

    let merge = |sanitizer: &Sanitizer| {
        let mut parts: Vec<_> = common
            .iter()
            .chain(sanitizer.defaults)
            .map(OsString::from)
            .collect();
        parts.extend(spec.variable(sanitizer.variable).map(OsString::from));
        parts.extend(
            sanitizer
                .required
                .iter()
                .chain(no_symbols)
                .map(OsString::from),
        );
        (sanitizer.variable, parts.join(OsStr::new(":")))
    };
    SANITIZERS.iter().map(merge).collect()
}

fn is_false(choice: &[u8]) -> bool {
    matches!(choice, b"0" | b"no" | b"false")
}

fn checks_leaks(spec: &TargetSpec, program: &Program) -> bool {
    match user_choice(spec, "detect_leaks") {
        Some(choice) => !is_false(choice),
        None => program.has(Mark::LeakSanitizer) && !program.has(Mark::AddressSanitizer),
    }
}

pub fn checks_leaks_at_exit(spec: &TargetSpec, program: &Program) -> bool {
    let has_checker = program.has(Mark::LeakSanitizer) || program.has(Mark::AddressSanitizer);
    has_checker
        && checks_leaks(spec, program)
        && !user_choice(spec, "leak_check_at_exit").is_some_and(is_false)
}

pub fn rss_limit_mb(spec: &TargetSpec, program: &Program) -> Option<u64> {
    let choice = user_choice(spec, "hard_rss_limit_mb").filter(|_| program.has_shadow_memory())?;
    str::from_utf8(choice)
        .ok()?
        .parse()
        .ok()
        .filter(|&limit| limit > 0)
}

/// The value that the user gave an option, in any of the variables.
fn user_choice<'a>(spec: &'a TargetSpec, name: &str) -> Option<&'a [u8]> {
    let values = SANITIZERS
        .iter()
        .filter_map(|sanitizer| spec.variable(sanitizer.variable));
    values
        .flat_map(|value| value.as_bytes().split(|byte| b":, \t\r\n".contains(byte)))
        .filter_map(|option| option.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
        .next_back()
        .map(unquoted)
}

/// The sanitizers accept a value in either kind of quotes.
fn unquoted(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner,
        _ => value,
    }
}

/// The exit codes that count as crashes.
pub fn crash_codes(spec: &TargetSpec, program: &Program) -> Vec<u8> {
    let memory = program
        .has(Mark::MemorySanitizer)
        .then_some(MEMORY_EXIT_CODE);
    let leak = program.has(Mark::LeakSanitizer).then_some(LEAK_EXIT_CODE);
    [
        memory,
        leak,
        program.oracle_exit_code(),
        spec.crash_exit_code,
    ]
    .into_iter()
    .flatten()
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_last_value_counts_with_or_without_quotes() {
        let options = "detect_leaks=1,detect_leaks='0' hard_rss_limit_mb=\"80\":symbolize=1";
        let spec = TargetSpec {
            environment: vec![("ASAN_OPTIONS".into(), options.into())],
            ..TargetSpec::default()
        };
        assert!(!checks_leaks(&spec, &Program::default()));
        assert_eq!(user_choice(&spec, "hard_rss_limit_mb"), Some(&b"80"[..]));
        assert_eq!(user_choice(&spec, "symbolize"), Some(&b"1"[..]));
    }
}
