//! Reads the report of a sanitizer, or of libFuzzer, from stderr.

use super::class::FaultClass;
use super::crash_report::{CrashReport, source_line};
use super::stack::Address;

/// What a sanitizer, and what libFuzzer, says of a process that has outgrown its limit.
const OVER_RSS_LIMIT: [&str; 2] = ["hard rss limit exhausted", "out-of-memory (used: "];
/// What ASan calls the signals that it handles.
const SIGNAL_KINDS: [&str; 6] = ["SEGV", "BUS", "FPE", "ILL", "TRAP", "stack-overflow"];

pub fn first(stderr: &str) -> Option<CrashReport> {
    let lines = Vec::from_iter(stderr.lines());
    let start = (0..lines.len()).find(|&at| opens_report(lines[at], lines.get(at + 1).copied()))?;
    let (opening, body) = (lines[start], &lines[start + 1..]);
    if let Some(at) = OVER_RSS_LIMIT.iter().find_map(|words| opening.find(words)) {
        return Some(CrashReport::over_rss_limit(&opening[at..]));
    }
    let summary = body
        .iter()
        .find_map(|line| line.strip_prefix("SUMMARY: ")?.split_once(": "));
    let mut report = if let Some((place, message)) = opening.split_once(": runtime error: ") {
        let kind = summary.map_or("undefined-behavior".into(), |(_, rest)| kind_in(rest));
        CrashReport {
            place: source_line(place),
            ..CrashReport::new(&kind, FaultClass::Undefined, message)
        }
    } else if let Some((_, size)) = opening.split_once("libFuzzer: out-of-memory") {
        CrashReport::out_of_memory(size)
    } else if opening.contains("LeakSanitizer: detected") {
        let size = summary.map(|(_, rest)| rest).unwrap_or_default();
        CrashReport::new("memory-leak", FaultClass::Leak, size)
    } else {
        let (tool, claim) = opening.split_once("Sanitizer: ")?;
        let kind = kind_in(summary.map_or(claim, |(_, rest)| rest));
        let is_access = |line: &&&str| line.starts_with("READ of") || line.starts_with("WRITE of");
        let access = body
            .iter()
            .find(is_access)
            .and_then(|line| line.split(" at ").next());
        let detail = access.or((kind_in(claim) != kind).then_some(claim));
        match FaultClass::of_sanitizer(&kind, tool.ends_with("Thread")) {
            FaultClass::OutOfMemory if kind == "out-of-memory" => CrashReport::out_of_memory(claim),
            FaultClass::OutOfMemory => CrashReport::out_of_memory(&format!("{kind}: {claim}")),
            class => CrashReport {
                writes: access.map(|access| access.starts_with("WRITE")),
                ..CrashReport::new(&kind, class, detail.unwrap_or_default())
            },
        }
    };
    report.stack = first_stack(body);
    let release = body
        .iter()
        .position(|line| line.starts_with("freed by thread"));
    report.release = release.map_or(Vec::new(), |at| first_stack(&body[at..]));
    Some(report)
}

/// A sanitizer that may return null only warns. This is that warning, if nothing was said after it.
pub fn failed_allocation(stderr: &str) -> Option<&str> {
    let last = stderr.trim_end().lines().next_back()?;
    let (_, warning) = last.split_once("==WARNING: ")?;
    warning
        .contains("Sanitizer failed to allocate")
        .then_some(warning)
}

pub fn is_of_signal(report: &CrashReport) -> bool {
    SIGNAL_KINDS.contains(&&*report.kind)
}

fn first_stack(lines: &[&str]) -> Vec<Address> {
    let is_frame = |line: &&&str| line.trim_start().starts_with('#');
    let frames = lines.iter().skip_while(|line| !is_frame(line));
    frames
        .take_while(is_frame)
        .filter_map(|line| address_in(line))
        .collect()
}

fn opens_report(line: &str, next: Option<&str>) -> bool {
    let is_memory_warning =
        line.contains("WARNING: MemorySanitizer: ") || line.contains("WARNING: ThreadSanitizer: ");
    let is_error = line.contains("ERROR: ") && line.contains("Sanitizer: ");
    let is_undefined = line
        .split_once(": runtime error: ")
        .is_some_and(|(place, _)| has_column(place) || next.is_some_and(continues_report));
    let is_over_limit = line.contains("Sanitizer: hard rss limit exhausted")
        || line.contains("ERROR: libFuzzer: out-of-memory");
    is_memory_warning || is_error || is_undefined || is_over_limit
}

/// Interpreters also print `runtime error` after a file or a line, but seldom after a column.
fn has_column(place: &str) -> bool {
    let mut parts = place.rsplitn(3, ':');
    let mut is_number = || parts.next().is_some_and(|it| it.parse::<u32>().is_ok());
    is_number() && is_number() && parts.next().is_some()
}

/// What UBSan prints after its first line.
fn continues_report(line: &str) -> bool {
    line.starts_with("SUMMARY: UndefinedBehaviorSanitizer")
        || line.starts_with("    #0 0x")
        || line.contains(": note: ")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_stack_of_a_report_is_taken() {
        let report = first(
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
        let innermost = Address {
            module: "/my (old) dir/a".into(),
            offset: 0x1f,
        };
        assert_eq!((report.stack.len(), &report.stack[0]), (2, &innermost));
    }

    #[test]
    fn a_reported_signal_has_the_class_of_the_signal_itself() {
        for (kind, signal) in [
            ("SEGV", libc::SIGSEGV),
            ("ILL", libc::SIGILL),
            ("TRAP", libc::SIGTRAP),
        ] {
            let stderr = format!("==1==ERROR: AddressSanitizer: {kind} on unknown address 0x0\n");
            assert_eq!(first(&stderr).unwrap().class, FaultClass::of_signal(signal));
        }
    }

    #[test]
    fn a_program_that_talks_of_runtime_errors_makes_no_report() {
        assert!(first("script.lua: runtime error: nil value\n").is_none());
        assert!(first("script.lua:3: runtime error: nil value\nstack traceback:\n").is_none());
    }

    #[test]
    fn undefined_behaviour_needs_no_column_and_no_place() {
        let stack = "    #0 0x55  (/bin/a+0x1f)\n";
        let report = first(&format!("a.c:12: runtime error: shift\n{stack}")).unwrap();
        let place = report.place.unwrap();
        assert_eq!(report.class, FaultClass::Undefined);
        assert_eq!((place.file.as_deref(), place.line), (Some("a.c"), Some(12)));
        let report = first(&format!("<unknown>: runtime error: shift\n{stack}")).unwrap();
        assert!(report.class == FaultClass::Undefined && report.place.is_none());
    }

    proptest::proptest! {
        #[test]
        fn any_mix_of_report_fragments_is_read_without_a_panic(
            stderr in "(ERROR: ASanitizer: |SUMMARY: |: runtime error: |freed by thread|\
                       hard rss limit exhausted|a:1:2|#0 \\(|\\+0x|é{200}|[':,) \n]){0,30}"
        ) {
            proptest::prop_assert!(first(&stderr).is_none_or(|report| !report.kind.is_empty()));
        }
    }
}
