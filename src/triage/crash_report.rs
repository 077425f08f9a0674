//! What a dying target says on stderr: a sanitizer's report, a panic, a traceback or libc's complaint.

use super::class::FaultClass;
use super::stack::Address;
use super::symbols::Frame;

/// Longer messages are cut: they may quote the whole input.
const MAX_DETAIL_CHARS: usize = 300;

/// What the C and C++ runtimes print just before they abort. Within a line the earlier row wins:
/// exceptions and assertions quote the target's own words, such as `void Pool::free()`.
const LAST_MESSAGES: [(&str, FaultClass, &[&str]); 7] = [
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
}

impl CrashReport {
    pub fn new(kind: &str, class: FaultClass, detail: &str) -> Self {
        Self {
            kind: kind.into(),
            class,
            detail: detail.trim().chars().take(MAX_DETAIL_CHARS).collect(),
            stack: Vec::new(),
            place: None,
        }
    }
}

/// The first sanitizer report.
pub fn sanitizer(stderr: &str) -> Option<CrashReport> {
    let mut lines = stderr.lines().skip_while(|line| !opens_report(line));
    let opening = lines.next()?;
    let body: Vec<&str> = lines.collect();
    let summary = body
        .iter()
        .find_map(|line| line.strip_prefix("SUMMARY: ")?.split_once(": "));
    let mut report = if let Some((place, message)) = opening.split_once(": runtime error: ") {
        let kind = summary.map_or("undefined-behavior".into(), |(_, rest)| kind_in(rest));
        CrashReport {
            place: source_line(place),
            ..CrashReport::new(&kind, FaultClass::Undefined, message)
        }
    } else if opening.contains("LeakSanitizer") {
        let size = summary.map(|(_, rest)| rest).unwrap_or_default();
        CrashReport::new("memory-leak", FaultClass::Leak, size)
    } else {
        let (_, claim) = opening.split_once("Sanitizer: ")?;
        let kind = kind_in(summary.map_or(claim, |(_, rest)| rest));
        let is_access = |line: &&&str| line.starts_with("READ of") || line.starts_with("WRITE of");
        let access = body
            .iter()
            .find(is_access)
            .and_then(|line| line.split(" at ").next());
        let detail = access.or((kind_in(claim) != kind).then_some(claim));
        CrashReport::new(
            &kind,
            FaultClass::of_sanitizer(&kind),
            detail.unwrap_or_default(),
        )
    };
    let is_frame = |line: &&&str| line.trim_start().starts_with('#');
    let frames = body
        .iter()
        .skip_while(|line| !is_frame(line))
        .take_while(is_frame);
    report.stack = frames.filter_map(|line| address_in(line)).collect();
    Some(report)
}

fn opens_report(line: &str) -> bool {
    let is_memory_warning =
        line.contains("WARNING: MemorySanitizer: ") || line.contains("WARNING: ThreadSanitizer: ");
    let is_error = line.contains("ERROR: ") && line.contains("Sanitizer: ");
    let is_undefined = line
        .split_once(": runtime error: ")
        .is_some_and(|(place, _)| source_line(place).is_some());
    is_memory_warning || is_error || is_undefined
}

/// The words before the place in `heap-use-after-free (/bin/a+0x12)` or `data race a.c:3 in f`.
fn kind_in(claim: &str) -> String {
    let is_word = |word: &&str| {
        !["on", "in"].contains(word)
            && word
                .chars()
                .all(|letter| letter.is_ascii_alphabetic() || letter == '-')
    };
    let words: Vec<&str> = claim.split(' ').take_while(is_word).collect();
    match words.join("-") {
        kind if kind.is_empty() => "sanitizer-error".into(),
        kind => kind,
    }
}

/// `#0 0x55d1 (/bin/target+0x4f2a) (BuildId: 12ab)`.
fn address_in(line: &str) -> Option<Address> {
    let (before, after) = line.rsplit_once("+0x")?;
    Some(Address {
        module: before.split_once(" (")?.1.into(),
        offset: u64::from_str_radix(after.split_once(')')?.0, 16).ok()?,
    })
}

/// `src/main.rs:12:5`.
fn source_line(place: &str) -> Option<Frame> {
    let (rest, column) = place.rsplit_once(':')?;
    let (file, line) = rest.rsplit_once(':')?;
    column.parse::<u32>().ok()?;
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
    Some(CrashReport {
        place: source_line(place),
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

/// Why the C or C++ runtime aborted, by the latest line that says so.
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
        let (kind, class, _) = LAST_MESSAGES
            .iter()
            .find(|(.., phrases)| phrases.iter().any(|phrase| line.contains(phrase)))?;
        let message = last[at..].join(" ");
        let from = message
            .find("Assertion ")
            .filter(|_| *class == FaultClass::Assertion);
        Some(CrashReport::new(
            kind,
            *class,
            &message[from.unwrap_or(0)..],
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn only_the_first_stack_of_a_report_is_taken() {
        let report = sanitizer(
            "noise\n==1==ERROR: AddressSanitizer: attempting double-free on 0x60 in thread T0:\n    \
             #0 0x55  (/my (old) dir/a+0x1f) (BuildId: 12)\n    #1 0x56  (/lib/libc.so.6+0x2a)\n\n\
             freed by thread T0 here:\n    #0 0x57  (/a+0x99)\n\
             SUMMARY: AddressSanitizer: double-free (/a+0x1f) (BuildId: 12)\n",
        );
        let report = report.unwrap();
        assert_eq!(
            (report.kind.as_str(), report.class),
            ("double-free", FaultClass::Memory)
        );
        let first = Address {
            module: "/my (old) dir/a".into(),
            offset: 0x1f,
        };
        assert_eq!((report.stack.len(), &report.stack[0]), (2, &first));
    }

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
    fn a_program_that_talks_of_runtime_errors_is_no_sanitizer() {
        assert!(sanitizer("script.lua: runtime error: nil value\n").is_none());
    }

    proptest! {
        #[test]
        fn any_mix_of_report_fragments_gives_a_bounded_detail(
            stderr in "(ERROR: ASanitizer: |SUMMARY: |: runtime error: |thread '| panicked at |\
                       a:1:2|#0 \\(|\\+0x|: Assertion |é{200}|[':,) \n]){0,30}"
        ) {
            for report in [sanitizer(&stderr), panic(&stderr), last_message(&stderr)].iter().flatten() {
                prop_assert!(report.detail.chars().count() <= MAX_DETAIL_CHARS);
            }
        }
    }
}
