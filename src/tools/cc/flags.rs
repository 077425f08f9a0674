//! What is added to each compilation: the coverage flags and AFL++'s macros.

use std::ffi::OsString;

use super::compiler::Compiler;
use super::invocation::Invocation;
use crate::tools::Context;

/// The functions whose operands `afl-rt/runtime/compares.c` logs.
pub const LOGGED_FUNCTIONS: [&str; 9] = [
    "bcmp",
    "memcmp",
    "memmem",
    "strcasecmp",
    "strcasestr",
    "strcmp",
    "strncasecmp",
    "strncmp",
    "strstr",
];

/// The sanitizers that afl-cc's variables ask for, which build scripts set in place of flags.
pub fn requested_sanitizers(context: &Context) -> impl Iterator<Item = OsString> {
    let choices = [
        ("AFL_USE_ASAN", "-fsanitize=address -fno-omit-frame-pointer"),
        ("AFL_USE_LSAN", "-fsanitize=leak"),
        ("AFL_USE_MSAN", "-fsanitize=memory -fno-omit-frame-pointer"),
        ("AFL_USE_TSAN", "-fsanitize=thread"),
        (
            "AFL_USE_UBSAN",
            "-fsanitize=undefined -fsanitize-undefined-trap-on-error",
        ),
    ];
    let chosen = choices
        .into_iter()
        .filter(|(variable, _)| context.is_set(variable));
    chosen.flat_map(|(_, flags)| flags.split(' ').map(OsString::from))
}

pub fn instrumentation(compiler: &Compiler, invocation: &Invocation) -> Vec<String> {
    let mut flags = vec!["-g"];
    if !compiler.is_clang() {
        flags.push("-fsanitize-coverage=trace-pc,trace-cmp");
    } else {
        // Few steps use every flag, and the user's -Werror must not mind.
        flags.extend([
            "-fsanitize-coverage=trace-pc-guard,trace-cmp",
            "-Qunused-arguments",
        ]);
        if !invocation.has_sanitizer {
            // Coverage alone would bring in UBSan's runtime, which catches the crashes' signals.
            flags.push("-fno-sanitize-link-runtime");
        }
    }
    // A call that the compiler expands in place cannot be logged.
    let keep_calls = LOGGED_FUNCTIONS.map(|name| format!("-fno-builtin-{name}"));
    let definitions = macros(compiler).map(|(name, body)| format!("-D{name}={body}"));
    flags
        .into_iter()
        .map(String::from)
        .chain(keep_calls)
        .chain(definitions)
        .collect()
}

/// Definitions and not a header, which assembly files and precompiled headers would trip over.
fn macros(compiler: &Compiler) -> [(&'static str, String); 17] {
    let action = |function| call("", "void", function, "void", "");
    // The signature tells the fuzzer that the binary uses the mode.
    let sign = |mode| format!(r###"__asm__ __volatile__("" : : "r"("##SIG_AFL_{mode}##")); "###);
    // clang would give the first turn of the loop a call of its own, and so an edge of its own.
    let verdict = if compiler.is_clang() {
        "__attribute__((noduplicate)) int"
    } else {
        "int"
    };
    // Weak, because code written for afl-cc has `__AFL_COVERAGE()` in each file that pauses.
    let define =
        |variable| format!("extern int {variable}; __attribute__((weak)) int {variable} = 1;");
    let leaks = call("", "int", "__lsan_do_recoverable_leak_check", "void", "");
    [
        ("FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION", "1".into()),
        ("__AFL_COMPILER", "1".into()),
        ("__AFL_HAVE_MANUAL_CONTROL", "1".into()),
        (
            "__AFL_INIT()",
            call(
                &sign("DEFER_FORKSRV"),
                "void",
                "__afl_manual_init",
                "void",
                "",
            ),
        ),
        (
            "__AFL_LOOP(count)",
            call(
                &sign("PERSISTENT"),
                verdict,
                "__afl_persistent_loop",
                "unsigned",
                "count",
            ),
        ),
        ("__AFL_FUZZ_INIT()", define("__afl_sharedmem_fuzzing")),
        (
            "__AFL_FUZZ_TESTCASE_BUF",
            call("", "unsigned char *", "__rfuzz_input", "void", ""),
        ),
        (
            "__AFL_FUZZ_TESTCASE_LEN",
            call("", "unsigned", "__rfuzz_input_len", "void", ""),
        ),
        ("__AFL_COVERAGE()", define("__afl_selective_coverage")),
        (
            "__AFL_COVERAGE_START_OFF()",
            define("__afl_selective_coverage_start_off"),
        ),
        ("__AFL_COVERAGE_ON()", action("__afl_coverage_on")),
        ("__AFL_COVERAGE_OFF()", action("__afl_coverage_off")),
        ("__AFL_COVERAGE_DISCARD()", action("__afl_coverage_discard")),
        ("__AFL_COVERAGE_SKIP()", action("__afl_coverage_skip")),
        (
            "__AFL_LEAK_CHECK()",
            format!("{{ if ({leaks}) __builtin_abort(); }}"),
        ),
        ("__AFL_LSAN_OFF()", action("__lsan_disable")),
        ("__AFL_LSAN_ON()", action("__lsan_enable")),
    ]
}

/// An expression that declares a C function and calls it, in C and C++ alike.
fn call(before: &str, result: &str, function: &str, parameter: &str, argument: &str) -> String {
    let attribute = r#"__attribute__((visibility("default")))"#;
    let declaration =
        format!(r#"{attribute} extern {result} {function}_c({parameter}) __asm__("{function}")"#);
    format!("(__extension__({{ {declaration}; {before}{function}_c({argument}); }}))")
}
