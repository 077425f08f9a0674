//! The names by which the code of fuzzing runtimes, sanitizers and libc is known.

pub const GUARD_SECTION: &str = "__sancov_guards";
pub const HASH_MASK: &str = "__rfuzz_hashed_mask";
pub const MAP_POINTER: &str = "__afl_area_ptr";
pub const PERSISTENT_LOOP: &str = "__afl_persistent_loop";
pub const HARNESS: &str = "LLVMFuzzerTestOneInput";

const RUNTIME_PREFIXES: &str = "__afl_ __rfuzz_ __sanitizer_ __cmplog_ sancov. asan. msan. tsan. \
    _sub_I_00099_ _sub_D_00099_ LLVMFuzzerRunDriver";
const RUNTIME_SOURCES: [&str; 3] = ["afl-compiler-rt", "afl-llvm-rt", "aflpp_driver"];
const HOOK_PREFIXES: &str = "__sanitizer_cov_trace_ __cmplog_ __afl_maybe_log";
const CHECK_PREFIXES: &str =
    "__asan_report_ __asan_stack_malloc_ __ubsan_handle_ __msan_warning __stack_chk_fail __cmplog_";
const NEVER_RETURNING: &str = "abort exit _exit _Exit quick_exit err errx verr verrx pthread_exit \
    longjmp _longjmp siglongjmp __longjmp_chk __assert_fail __stack_chk_fail _Unwind_Resume \
    __cxa_throw __cxa_rethrow __cxa_bad_cast __cxa_throw_bad_array_new_length _ZSt9terminatev";

fn starts_with_any(name: &str, prefixes: &str) -> bool {
    prefixes.split(' ').any(|prefix| name.starts_with(prefix))
}

/// Whether a file has a fuzzing runtime, or needs one.
pub fn is_named_in(file: &[u8]) -> bool {
    ["__AFL_SHM_ID", MAP_POINTER, "__rfuzz_module"]
        .iter()
        .any(|name| memchr::memmem::find(file, name.as_bytes()).is_some())
}

/// `source` is given for static functions, and is empty if it has been stripped.
pub fn owns(function: &str, source: Option<&str>) -> bool {
    let numbers_guards =
        matches!(source, Some("edges.c" | "")) && ["measure", "place"].contains(&function);
    numbers_guards || starts_with_any(function, RUNTIME_PREFIXES) || source.is_some_and(is_source)
}

pub fn is_source(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default();
    RUNTIME_SOURCES.iter().any(|stem| name.starts_with(stem))
}

/// A function that instrumentation calls. It always returns.
pub fn is_hook(function: &str) -> bool {
    function.starts_with("__") && starts_with_any(function, HOOK_PREFIXES)
}

/// A function that the compiler calls behind a branch of its own.
pub fn is_check(function: &str) -> bool {
    function.starts_with("__") && starts_with_any(function, CHECK_PREFIXES)
}

pub fn never_returns(function: &str) -> bool {
    NEVER_RETURNING.split(' ').any(|name| name == function)
        || function.starts_with("_ZSt") && function.contains("__throw_")
        || function.starts_with("__asan_report_") && !function.ends_with("_noabort")
}
