//! Tells the frames of language runtimes and sanitizers from the target's own.
//!
//! A crash inside `memcpy` or `abort` is the fault of its caller, so bugs are named after the
//! first frame that is the target's own.

use std::path::Path;

use super::stack::VDSO;
use super::symbols::Frame;

const LIBRARIES: &str = "ld libc libm libdl librt libpthread libgcc_s libstdc++ libc++ libc++abi \
    libunwind libasan libhwasan liblsan libtsan libubsan libclang_rt libstd libdislocator";

/// Inlined runtime code, and the sources of runtimes that carry debug information. The rest of
/// `/usr/include` is not among them: a header-only library is often what is being fuzzed.
const SOURCES: [&str; 9] = [
    "/include/bits/",
    "-linux-gnu/bits/",
    "/lib/gcc/",
    "/include/c++/",
    "/lib/clang/",
    "/rustc/",
    "/rustlib/src/",
    "/compiler-rt/",
    "/libsanitizer/",
];

/// The rest serves static binaries, whose runtime can be told only by name.
const PREFIXES: [&str; 17] = [
    "__",
    "_IO_",
    "_int_",
    "_Unwind_",
    "_dl_",
    "std::",
    "core::",
    "alloc::",
    "fuzzer::",
    "afl::fuzz",
    "rust_panic",
    "rust_begin_unwind",
    "panic_abort::",
    "panic_unwind::",
    "operator new",
    "operator delete",
    "printf_common",
];

const FUNCTIONS: &str = "_start abort raise gsignal kill tgkill pthread_kill start_thread clone clone3 \
    malloc calloc realloc reallocarray free cfree posix_memalign aligned_alloc memalign \
    malloc_printerr malloc_consolidate munmap_chunk mremap_chunk unlink_chunk sysmalloc systrim \
    _mid_memalign printf_positional buffered_vfprintf \
    memcpy memmove mempcpy memset memcmp bcmp memchr memrchr memmem MemcmpInterceptorCommon \
    strlen strnlen strcpy strncpy stpcpy strcat strncat strcmp strncmp strcasecmp strncasecmp \
    strchr index strrchr strstr strdup strndup strtol strtoul strtod atoi \
    printf fprintf sprintf snprintf vprintf vfprintf vsprintf vsnprintf sscanf puts fputs \
    read write fread fwrite fgets";

/// A program's own ways to give up, which many unrelated checks share.
const LAST_WORDS: [&str; 7] = [
    "assert",
    "assertion",
    "abort",
    "die",
    "fatal",
    "panic",
    "unreachable",
];

pub fn is_library(module: &Path) -> bool {
    let name = module.file_name().unwrap_or_default().to_string_lossy();
    let stem = name.split(['.', '-']).next().unwrap_or_default();
    let is_listed = LIBRARIES.split_whitespace().any(|library| library == stem);
    name == VDSO || name.contains(".so") && is_listed
}

pub fn is_source(file: &str) -> bool {
    let is_rust_library = file.starts_with("library/") && file.ends_with(".rs");
    is_rust_library || SOURCES.iter().any(|folder| file.contains(folder))
}

pub fn owns(frame: &Frame) -> bool {
    if frame
        .module
        .as_ref()
        .is_some_and(|module| is_library(Path::new(module)))
    {
        return true;
    }
    match (&frame.file, &frame.function) {
        // With a source file to go by, a function named like the runtime's is still the target's.
        (Some(file), _) => is_source(file),
        (None, Some(function)) => is_function(function),
        (None, None) => false,
    }
}

fn is_function(function: &str) -> bool {
    let function = function.trim_start_matches('<').trim_start_matches("void ");
    PREFIXES.iter().any(|prefix| function.starts_with(prefix))
        || FUNCTIONS
            .split_whitespace()
            .any(|known| known == bare_name(function))
}

/// Whether the frame is a helper such as `die` or `js_assert_failed`, whose caller is to blame.
pub fn is_last_word(frame: &Frame) -> bool {
    let name = bare_name(frame.function.as_deref().unwrap_or_default()).to_lowercase();
    let name = ["_failed", "_failure", "_fail", "_error"]
        .iter()
        .fold(name.as_str(), |name, ending| name.trim_end_matches(ending));
    name.rsplit(['_', ':'])
        .next()
        .is_some_and(|word| LAST_WORDS.contains(&word))
}

fn bare_name(function: &str) -> &str {
    function.split('(').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(function: &str, file: Option<&str>, module: &str) -> Frame {
        Frame {
            function: Some(function.into()),
            file: file.map(Into::into),
            module: Some(module.into()),
            ..Frame::default()
        }
    }

    #[test]
    fn the_runtime_is_known_by_library_source_or_name() {
        assert!(owns(&frame("qsort", None, "/lib/libc.so.6")));
        assert!(owns(&frame("at", Some("/usr/include/c++/12/array"), "/a")));
        assert!(owns(&frame("__asan_memcpy", None, "/a")));
        assert!(!owns(&frame(
            "load",
            Some("/usr/include/stb/stb_image.h"),
            "/a"
        )));
        assert!(!owns(&frame("parse", None, "/lib/libcurl.so.4")));
        assert!(!owns(&frame("parse", Some("library/x509.c"), "/a")));
        assert!(!owns(&frame("__parse", Some("/src/a.c"), "/a")));
    }

    #[test]
    fn only_names_that_end_in_giving_up_are_last_words() {
        let is = |name| is_last_word(&frame(name, None, "/a"));
        assert!(is("die") && is("js_assert_failed") && is("util::fatal_error(char const*)"));
        assert!(!is("parse_error") && !is("die_roll") && !is("parse_assert_statement"));
    }
}
