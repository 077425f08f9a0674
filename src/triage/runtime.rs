//! Tells the frames of language runtimes and sanitizers from the target's own.
//!
//! A crash inside `memcpy` or `abort` is the fault of its caller, so bugs are named after the
//! first frame that is the target's own.

use std::ops::Range;
use std::path::Path;

use super::code::Image;
use super::frame::Frame;
use super::stack::VDSO;

const LIBRARIES: &str = "ld libc libm libdl librt libpthread libgcc_s libstdc++ libc++ libc++abi \
    libunwind libasan libhwasan liblsan libtsan libubsan libclang_rt libstd libdislocator";

/// Inlined runtime code, and the sources of runtimes that carry debug information. The rest of
/// `/usr/include` is not among them: a header-only library is often what is being fuzzed.
const SOURCES: [&str; 10] = [
    "/include/bits/",
    "-linux-gnu/bits/",
    "/lib/gcc/",
    "/include/c++/",
    "/lib/clang/",
    "/rustc/",
    "/rust/deps/",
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
    "hashbrown::",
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

/// What calls a Rust harness. It is a crate, and so has sources like the target's own.
const RUST_DRIVERS: [&str; 3] = ["afl::", "libfuzzer_sys::", "honggfuzz::"];
/// Is in the runtime of every sanitizer.
const SANITIZER_TEXT: &str = "CHECK failed: %s:%d";
/// Parts of the names of the C functions that read nothing long but their first argument.
const SEARCHES: [&str; 7] = ["strstr", "spn", "strtok", "pbrk", "chr", "len", "strto"];
/// Every Rust panic passes through one of these.
const PANIC_ENTRIES: [&str; 3] = ["rust_begin_unwind", "panic_with_hook", "::begin_panic"];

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
        (_, Some(function)) if RUST_DRIVERS.iter().any(|it| function.starts_with(it)) => true,
        (None, _) if frame.is_interceptor => true,
        // With a source file to go by, a function named like the runtime's is still the target's.
        (Some(file), _) => is_source(file),
        (None, Some(function)) => is_function(function),
        (None, None) => false,
    }
}

fn is_function(function: &str) -> bool {
    let is_prefixed = |name: &str| PREFIXES.iter().any(|prefix| name.starts_with(prefix));
    // The target may implement Rust's traits, but only for types of its own, which have a path.
    let function = match function
        .strip_prefix('<')
        .and_then(|it| it.split_once(" as "))
    {
        Some((implementor, name)) if !implementor.contains("::") => name,
        _ => function.trim_start_matches('<'),
    };
    // The name of a C++ template comes after its return type.
    let after_type = bare_name(function)
        .split('<')
        .next()
        .and_then(|it| it.rsplit(' ').next());
    is_prefixed(function)
        || after_type.is_some_and(is_prefixed)
        || is_c_function(bare_name(function))
}

fn is_c_function(name: &str) -> bool {
    FUNCTIONS.split_whitespace().any(|known| known == name)
}

/// The code of a linked-in sanitizer's interceptors. Their own helpers lie between them, and
/// stripping leaves the interceptors' names, since they are exported.
pub fn interceptors(image: &Image) -> Option<Range<u64>> {
    let extent = |is_one: &dyn Fn(&str) -> bool| {
        let mut found = image.symbols().filter(|(_, name)| is_one(name));
        let (first, _) = found.next()?;
        Some(first.start..found.last()?.0.end)
    };
    // A name with a dot is that of a cold part, which lies elsewhere.
    extent(&|name| name.starts_with("__interceptor_") && !name.contains('.')).or_else(|| {
        // gcc's are exported only by the names of the functions that they replace.
        let replaced = extent(&|name| name != "_start" && is_c_function(name));
        replaced.filter(|_| image.contains(SANITIZER_TEXT))
    })
}

pub fn is_harness(frame: &Frame) -> bool {
    frame.function.as_deref() == Some("LLVMFuzzerTestOneInput")
}

pub fn raises_panic(frame: &Frame) -> bool {
    let function = frame.function.as_deref().unwrap_or_default();
    owns(frame) && PANIC_ENTRIES.iter().any(|entry| function.contains(entry))
}

pub fn searches(frame: &Frame) -> bool {
    let function = frame.function.as_deref().unwrap_or_default();
    SEARCHES.iter().any(|part| function.contains(part))
}

pub fn is_allocator(frame: &Frame) -> bool {
    let function = frame.function.as_deref().unwrap_or_default();
    owns(frame)
        && ["alloc", "memalign", "operator new"]
            .iter()
            .any(|it| function.contains(it))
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
}
