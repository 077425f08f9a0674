//! What a dying target says on stderr: a panic, a traceback or libc's complaint.

use super::class::FaultClass;
use super::frame::Frame;
use super::stack::Address;

/// Longer messages are cut: they may quote the whole input.
const MAX_DETAIL_CHARS: usize = 300;

/// What the C and C++ runtimes print just before they abort. Within a line the earlier row wins:
/// exceptions and assertions quote the target's own words, such as `void Pool::free()`.
const LAST_MESSAGES: [(&str, FaultClass, &[&str]); 8] = [
    ("out-of-memory", FaultClass::OutOfMemory, FAILED_ALLOCATIONS),
    (
        "uncaught-exception",
        FaultClass::Exception,
        &["terminate called after throwing", "uncaught exception"],
    ),
    ("heap-corruption", FaultClass::Memory, MALLOC_ASSERTIONS),
    (
        "assertion-failure",
        FaultClass::Assertion,
        &[": Assertion ", "Assertion failed"],
    ),
    (
        "stack-smash",
        FaultClass::StackSmash,
        &["stack smashing detected"],
    ),
    (
        "buffer-overflow",
        FaultClass::Memory,
        &["buffer overflow detected"],
    ),
    ("double-free", FaultClass::Memory, &["double free"]),
    ("heap-corruption", FaultClass::Memory, MALLOC_CHECKS),
];
const FAILED_ALLOCATIONS: &[&str] = &[
    "instance of 'std::bad_alloc'",
    "instance of 'std::bad_array_new_length'",
    "exception of type std::bad_alloc",
    "exception of type std::bad_array_new_length",
];
/// As glibc words them before, in and after 2.36.
const MALLOC_ASSERTIONS: &[&str] = &[
    "sysmalloc: Assertion ",
    "malloc assertion failure",
    "glibc error: malloc.c",
];
const MALLOC_CHECKS: &[&str] = &[
    "free(): ",
    "alloc(): ",
    "map_chunk(): ",
    "malloc_consolidate(): ",
    "corrupted size vs",
    "corrupted double-linked",
    "invalid fastbin entry",
    "chunk detected",
    "top chunk is corrupt",
    ": memory corruption",
];
/// How many of the last lines may hold one of them.
const LAST_LINES: usize = 3;

#[derive(Debug)]
pub struct CrashReport {
    pub kind: String,
    pub class: FaultClass,
    pub detail: String,
    /// The first stack of a sanitizer's report.
    pub stack: Vec<Address>,
    /// The source line that the message names.
    pub place: Option<Frame>,
    pub column: Option<u32>,
    /// What tells this fault from others at that line, whatever the input.
    pub mark: Option<String>,
    /// The text of a panic or an exception, which may quote the input.
    pub message: Option<String>,
    /// Where the block was freed, if it was used after that.
    pub release: Vec<Address>,
    /// Whether the access was a write.
    pub writes: Option<bool>,
    /// Rust's runtime, which is always linked in, made the report.
    pub is_from_rust: bool,
    pub is_over_rss_limit: bool,
}

impl CrashReport {
    pub fn new(kind: &str, class: FaultClass, detail: &str) -> Self {
        Self {
            kind: kind.into(),
            class,
            detail: detail.trim().chars().take(MAX_DETAIL_CHARS).collect(),
            stack: Vec::new(),
            place: None,
            column: None,
            mark: None,
            message: None,
            release: Vec::new(),
            writes: None,
            is_from_rust: false,
            is_over_rss_limit: false,
        }
    }

    pub fn out_of_memory(detail: &str) -> Self {
        Self::new("out-of-memory", FaultClass::OutOfMemory, detail)
    }

    pub fn over_rss_limit(detail: &str) -> Self {
        Self {
            is_over_rss_limit: true,
            ..Self::out_of_memory(detail)
        }
    }
}

/// `src/main.rs:12:5`, or `a.c:12`.
pub fn source_line(place: &str) -> Option<Frame> {
    let (rest, last) = place.rsplit_once(':')?;
    last.parse::<u32>().ok()?;
    let with_column = rest.rsplit_once(':');
    let (file, line) = with_column
        .filter(|(_, line)| line.parse::<u32>().is_ok())
        .unwrap_or((rest, last));
    Some(Frame {
        file: Some(file.into()),
        line: Some(line.parse().ok()?),
        ..Frame::default()
    })
}

/// The first Rust panic: later ones are its consequences.
pub fn panic(stderr: &str) -> Option<CrashReport> {
    let mut lines = stderr.lines();
    let claim = lines.find_map(|line| {
        Some(
            line.split_once("thread '")?
                .1
                .split_once(" panicked at ")?
                .1,
        )
    })?;
    // Before Rust 1.73 the message came first, in quotes.
    let (message, place) = match claim.strip_prefix('\'') {
        Some(quoted) => quoted.rsplit_once("', ").unwrap_or((quoted, "")),
        None => (
            lines.next().unwrap_or_default(),
            claim.trim_end_matches(':'),
        ),
    };
    let column = place.rsplit(':').next().unwrap_or_default();
    Some(CrashReport {
        place: source_line(place),
        column: column.parse().ok(),
        mark: Some(column.into()),
        message: Some(message.into()),
        is_from_rust: true,
        ..CrashReport::new("panic", FaultClass::Panic, message)
    })
}

/// The innermost frame and the exception of the last Python traceback.
pub fn traceback(stderr: &str) -> Option<CrashReport> {
    let (_, traceback) = stderr.rsplit_once("Traceback (most recent call last):\n")?;
    let (_, innermost) = traceback.rsplit_once("  File \"")?;
    let (file, rest) = innermost.split_once("\", line ")?;
    let (line, rest) = rest.split_once(", in ")?;
    let mut lines = rest.lines();
    let place = Frame {
        function: lines.next().map(Into::into),
        file: Some(file.into()),
        line: line.parse().ok(),
        ..Frame::default()
    };
    let exception = lines.find(|line| !line.starts_with(' '))?;
    Some(CrashReport {
        place: Some(place),
        ..CrashReport::new("uncaught-exception", FaultClass::Exception, exception)
    })
}

/// Why the C, C++ or Rust runtime aborted, by the latest line that says so.
pub fn last_message(stderr: &str) -> Option<CrashReport> {
    let mut last: Vec<&str> = stderr
        .lines()
        .rev()
        .take(LAST_LINES)
        .map(str::trim)
        .collect();
    last.reverse();
    // An exception's own message may say anything.
    let mut lines = last
        .iter()
        .enumerate()
        .filter(|(_, line)| !line.starts_with("what():"))
        .rev();
    lines.find_map(|(at, line)| {
        if line.starts_with("memory allocation of ") && line.ends_with(" bytes failed") {
            return Some(CrashReport {
                is_from_rust: true,
                ..CrashReport::out_of_memory(line)
            });
        }
        let (kind, class, _) = LAST_MESSAGES
            .iter()
            .find(|(.., phrases)| phrases.iter().any(|phrase| line.contains(phrase)))?;
        let message = last[at..].join(" ");
        let from = message
            .find("Assertion ")
            .filter(|_| *class == FaultClass::Assertion);
        let mut report = CrashReport::new(kind, *class, &message[from.unwrap_or(0)..]);
        if let Some((place, condition)) = assertion(line).filter(|_| from.is_some()) {
            (report.place, report.mark) = (Some(place), Some(condition.into()));
        } else if *class == FaultClass::Exception {
            let (thrown, text) = message.split_once(" what():").unzip();
            report.mark = thrown.map(Into::into);
            report.message = text.map(|text| text.trim().into());
        }
        Some(report)
    })
}

/// The place and the condition, from glibc's ``a: a.c:3: int f(int): Assertion `x' failed.`` or
/// musl's `Assertion failed: x (a.c: f: 3)`.
fn assertion(message: &str) -> Option<(Frame, &str)> {
    let (file, line, function, condition) = match message.split_once(": Assertion ") {
        Some((before, condition)) => before.match_indices(": ").find_map(|(at, _)| {
            let (file, line) = before[..at].rsplit_once(':')?;
            let file = file.rsplit(": ").next()?;
            Some((file, line.parse().ok()?, &before[at + 2..], condition))
        })?,
        None => {
            let (_, rest) = message.split_once("Assertion failed: ")?;
            let (condition, place) = rest.strip_suffix(')')?.rsplit_once(" (")?;
            let (file, rest) = place.split_once(": ")?;
            let (function, line) = rest.rsplit_once(": ")?;
            (file, line.parse().ok()?, function, condition)
        }
    };
    let head = function.replace("(anonymous namespace)::", "");
    let name = head.split('(').next()?.rsplit([' ', '*', '&']).next()?;
    let place = Frame {
        function: Some(name.into()),
        file: Some(file.into()),
        line: Some(line),
        ..Frame::default()
    };
    Some((place, condition))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn both_forms_of_a_panic_give_their_place_and_message() {
        for stderr in [
            "thread 'main' (71) panicked at src/a.rs:3:9:\nit's over\nnote: run with",
            "thread 'main' panicked at 'it's over', src/a.rs:3:9\n",
        ] {
            let panic = panic(stderr).unwrap();
            assert_eq!(panic.detail, "it's over");
            assert_eq!(panic.place.unwrap().place(), "src/a.rs:3");
        }
    }

    #[test]
    fn the_heap_checks_of_glibc_are_memory_errors() {
        for message in [
            "malloc_consolidate(): invalid chunk size",
            "mremap_chunk(): invalid pointer",
            "invalid fastbin entry (free)",
            "tcache_thread_shutdown(): unaligned tcache chunk detected",
            "Fatal glibc error: malloc assertion failure in sysmalloc: old_size == 0",
            "Assertion failed, but going on\nfree(): invalid pointer",
        ] {
            assert_eq!(last_message(message).unwrap().kind, "heap-corruption");
        }
    }

    #[test]
    fn words_that_the_runtime_only_quotes_do_not_decide_the_class() {
        let class = |stderr| last_message(stderr).unwrap().class;
        let assertion = "a: a.cc:3: void Pool::free(): Assertion `used' failed.\n";
        let exception =
            "terminate called after throwing an instance of 'E'\n  what():  double free\n";
        assert_eq!(class(assertion), FaultClass::Assertion);
        assert_eq!(class(exception), FaultClass::Exception);
    }

    #[test]
    fn an_assertion_gives_its_place_in_the_words_of_either_c_library() {
        for stderr in [
            "a: src/a.c:3: const char *check(int): Assertion `size' failed.",
            "a: src/a.c:3: check: Assertion `size' failed.",
            "Assertion failed: (size) (src/a.c: check: 3)",
        ] {
            let place = last_message(stderr).unwrap().place.unwrap();
            assert_eq!(place.to_string(), "check (a.c:3)");
        }
    }

    proptest! {
        #[test]
        fn any_mix_of_report_fragments_gives_a_bounded_detail(
            stderr in "(thread '| panicked at |a:1:2|: Assertion |Assertion failed: |\\(|é{200}|[':,) \n]){0,30}"
        ) {
            for report in [panic(&stderr), last_message(&stderr)].iter().flatten() {
                prop_assert!(report.detail.chars().count() <= MAX_DETAIL_CHARS);
            }
        }
    }
}
