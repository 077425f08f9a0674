//! Parsers for the values of flags and variables. Each error says what was expected.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::batch::MAX_INPUT_LEN;
use crate::config::{DistanceStart, Focus, InputFormat, Power, SanitizerTrigger};
use crate::statsd::Flavor;

pub type Parsed<T> = Result<T, String>;

const MIN_TIMEOUT_MS: u32 = 5;
const MAX_MAP_SIZE: usize = 1 << 29;
const MAX_NAME_LEN: usize = 50;
const MAX_SHARES: u32 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeout {
    pub limit: Duration,
    pub is_ceiling: bool,
}

/// None leaves it to detection.
#[derive(Clone, Copy)]
pub struct FormatChoice(pub Option<InputFormat>);

#[derive(Clone, Debug, PartialEq)]
pub struct InstanceName {
    pub name: String,
    pub share: Option<(u32, u32)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CompareOptions {
    pub level: Option<u8>,
    pub arithmetic: bool,
    pub transforms: bool,
    pub random_colours: bool,
    pub allocation_sizes: bool,
}

pub fn number<T: FromStr>(text: &str) -> Parsed<T> {
    let text = text.trim();
    text.parse().map_err(|_| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        if is_number {
            "the number is too large"
        } else {
            "expected a whole number, 0 or more"
        }
        .into()
    })
}

pub fn seconds(text: &str) -> Parsed<Duration> {
    number::<u32>(text).map(|count| Duration::from_secs(count.into()))
}

pub fn milliseconds(text: &str) -> Parsed<Duration> {
    number::<u32>(text).map(|count| Duration::from_millis(count.into()))
}

pub fn timeout(text: &str) -> Parsed<Timeout> {
    let digits = text.strip_suffix('+');
    match number::<u32>(digits.unwrap_or(text)) {
        Ok(count @ MIN_TIMEOUT_MS..) => Ok(Timeout {
            limit: Duration::from_millis(count.into()),
            is_ceiling: digits.is_some(),
        }),
        _ => Err(format!(
            "expected milliseconds, at least {MIN_TIMEOUT_MS}, as in 1000 or 1000+"
        )),
    }
}

pub fn length(text: &str) -> Parsed<usize> {
    match number(text)? {
        len @ ..=MAX_INPUT_LEN => Ok(len.max(1)),
        _ => Err(format!("inputs have at most {MAX_INPUT_LEN} bytes")),
    }
}

pub fn map_size(text: &str) -> Parsed<usize> {
    match number(text)? {
        size @ 1..=MAX_MAP_SIZE => Ok(size.next_multiple_of(64)),
        _ => Err(format!("expected 1 to {MAX_MAP_SIZE} bytes")),
    }
}

pub fn extension(text: &str) -> Parsed<String> {
    let text = text.strip_prefix('.').unwrap_or(text);
    if text.is_empty()
        || text.len() > MAX_NAME_LEN
        || text.contains(|c: char| c == '/' || c.is_control())
    {
        return Err(format!(
            "expected an extension such as png: no slash, at most {MAX_NAME_LEN} bytes"
        ));
    }
    Ok(text.to_owned())
}

pub fn instance_name(text: &str) -> Parsed<String> {
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if !is_plain || text.starts_with('-') || !(1..=MAX_NAME_LEN).contains(&text.len()) {
        return Err(format!(
            "expected a name of up to {MAX_NAME_LEN} letters, digits, _ and -, not starting with -"
        ));
    }
    // Tools take an output directory that has one of the last two for a single instance's.
    if ["addseeds", "queue", "crashes"].contains(&text) {
        return Err("that name is reserved in an output directory; choose another".into());
    }
    Ok(text.to_owned())
}

pub fn main_instance(text: &str) -> Parsed<InstanceName> {
    let Some((name, share)) = text.split_once(':') else {
        return Ok(InstanceName {
            name: instance_name(text)?,
            share: None,
        });
    };
    let share = share
        .split_once('/')
        .and_then(|(part, parts)| Some((part.parse().ok()?, parts.parse().ok()?)))
        .filter(|&(part, parts)| 1 <= part && part <= parts && parts <= MAX_SHARES)
        .ok_or(format!(
            "expected NAME:N/M, with 1 <= N <= M <= {MAX_SHARES}"
        ))?;
    Ok(InstanceName {
        name: instance_name(name)?,
        share: Some(share),
    })
}

pub fn compare_options(text: &str) -> Parsed<CompareOptions> {
    let mut options = CompareOptions::default();
    for letter in text.bytes() {
        match letter.to_ascii_uppercase() {
            digit @ b'0'..=b'3' => options.level = Some((digit - b'0').max(1)),
            b'A' | b'S' => options.arithmetic = true,
            b'T' | b'X' => options.transforms = true,
            b'R' => options.random_colours = true,
            b'Z' => options.allocation_sizes = true,
            // The solver always tries an inequality's bound and both of its neighbours.
            b'M' => {}
            _ => return Err("expected 1, 2 or 3 and any of the letters ATXRSMZ, as in 2AT".into()),
        }
    }
    Ok(options)
}

/// Finds `text`, in any case, among each choice's names; an error offers the first of each.
fn one_of<T: Copy>(text: &str, choices: &[(&[&str], T)]) -> Parsed<T> {
    let is_named = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(text));
    let found = choices.iter().find(|(names, _)| is_named(names));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(names, _)| names[0]).collect();
        format!("expected one of {}", names.join(", "))
    })
}

pub fn power(text: &str) -> Parsed<Power> {
    one_of(
        text,
        &[
            (&["explore", "afl", "default", "normal"], Power::Explore),
            (&["fast"], Power::Fast),
            (&["coe"], Power::Coe),
            (&["lin"], Power::Lin),
            (&["quad"], Power::Quad),
            (&["exploit"], Power::Exploit),
            (&["rare"], Power::Rare),
            (&["mmopt", "mopt"], Power::Mmopt),
            (&["seek"], Power::Seek),
        ],
    )
}

pub fn distance_start(text: &str) -> Parsed<DistanceStart> {
    match text {
        "-1" => Ok(DistanceStart::WhenStarved),
        _ => (seconds(text).map(DistanceStart::After)).map_err(|expected| expected + ", or -1"),
    }
}

pub fn focus(text: &str) -> Parsed<Focus> {
    match seconds(text) {
        Ok(Duration::ZERO) => Ok(Focus::Explore),
        Ok(wait) => Ok(Focus::SwitchAfter(wait)),
        Err(_) => one_of(
            text,
            &[
                (&["explore", "exploration"], Focus::Explore),
                (&["exploit", "exploitation"], Focus::Exploit),
            ],
        )
        .map_err(|expected| expected + ", or a number of seconds"),
    }
}

pub fn format(text: &str) -> Parsed<FormatChoice> {
    one_of(
        text,
        &[
            (
                &["text", "ascii", "txt", "asc"],
                FormatChoice(Some(InputFormat::Text)),
            ),
            (&["binary", "bin"], FormatChoice(Some(InputFormat::Binary))),
            (&["default", "def"], FormatChoice(None)),
        ],
    )
}

pub fn sanitizer_trigger(text: &str) -> Parsed<SanitizerTrigger> {
    one_of(
        text,
        &[
            (&["simplify_trace"], SanitizerTrigger::EdgeSet),
            (&["unique_trace"], SanitizerTrigger::Trace),
            (&["coverage_increase"], SanitizerTrigger::Coverage),
        ],
    )
}

pub fn statsd_flavor(text: &str) -> Parsed<Flavor> {
    one_of(
        text,
        &[
            (&["dogstatsd"], Flavor::Dogstatsd),
            (&["influxdb"], Flavor::Influxdb),
            (&["librato"], Flavor::Librato),
            (&["signalfx"], Flavor::Signalfx),
        ],
    )
}

/// A negative code is what `exit` makes of it: -1 is 255.
pub fn exit_code(text: &str) -> Parsed<u8> {
    match text.trim().parse::<i16>() {
        Ok(code @ -128..=255) => Ok(code as u8),
        _ => Err("expected an exit code, from -128 to 255".into()),
    }
}

pub fn signal(text: &str) -> Parsed<i32> {
    let name = format!("SIG{}", text.trim_start_matches("SIG"));
    match (text.trim().parse(), Signal::from_str(&name)) {
        (Ok(number), _) if (1..=libc::SIGRTMAX()).contains(&number) => Ok(number),
        (_, Ok(signal)) => Ok(signal as i32),
        _ => Err("expected a signal, such as 15 or SIGTERM".into()),
    }
}

pub fn group_ids(text: &str) -> Parsed<Vec<u32>> {
    text.split(',').map(number).collect()
}

/// Splits `PATH@LEVEL`, unless a file has that very name.
pub fn dictionary(argument: &Path) -> (PathBuf, Option<u32>) {
    let bytes = argument.as_os_str().as_bytes();
    let split = memchr::memrchr(b'@', bytes).and_then(|at| {
        let level = str::from_utf8(&bytes[at + 1..]).ok()?.parse().ok()?;
        Some((PathBuf::from(OsStr::from_bytes(&bytes[..at])), Some(level)))
    });
    split
        .filter(|_| !argument.exists())
        .unwrap_or_else(|| (argument.to_owned(), None))
}

/// `A=1 B='two words'`. Unlike in a shell, backslashes and `#` are ordinary characters.
pub fn assignments(text: &OsStr) -> Parsed<Vec<(OsString, OsString)>> {
    let owned = |bytes| OsStr::from_bytes(bytes).to_owned();
    let mut pairs = Vec::new();
    let mut rest = text.as_bytes().trim_ascii_start();
    while !rest.is_empty() {
        let (name, value, after) = assignment(rest)
            .ok_or("expected NAME=value pairs separated by spaces, as in A=1 B='two words'")?;
        pairs.push((owned(name), owned(value)));
        rest = after.trim_ascii_start();
    }
    Ok(pairs)
}

/// The first name, its value, and what follows them.
fn assignment(text: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let equals = memchr::memchr(b'=', text)?;
    let (name, rest) = (&text[..equals], &text[equals + 1..]);
    let (value, after) = match rest {
        [quote @ (b'"' | b'\''), quoted @ ..] => {
            let end = memchr::memchr(*quote, quoted)?;
            (&quoted[..end], &quoted[end + 1..])
        }
        _ => rest.split_at(
            rest.iter()
                .position(u8::is_ascii_whitespace)
                .unwrap_or(rest.len()),
        ),
    };
    let is_name = !name.is_empty() && !name.iter().any(u8::is_ascii_whitespace);
    let is_whole = after.first().is_none_or(u8::is_ascii_whitespace);
    (is_name && is_whole).then_some((name, value, after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plus_makes_the_timeout_a_ceiling() {
        let limit = Duration::from_secs(5);
        assert_eq!(
            timeout("5000"),
            Ok(Timeout {
                limit,
                is_ceiling: false
            })
        );
        assert_eq!(
            timeout("5000+"),
            Ok(Timeout {
                limit,
                is_ceiling: true
            })
        );
        for text in ["", "+", "4", "5s", "5++", "99999999999"] {
            assert!(timeout(text).is_err(), "{text}");
        }
    }

    #[test]
    fn instance_names_cannot_leave_the_output_directory() {
        assert_eq!(main_instance("m-1:2/3").unwrap().share, Some((2, 3)));
        for text in [
            "",
            "..",
            "a/b",
            "-a",
            "addseeds",
            "m:0/3",
            "m:4/3",
            "m:1",
            ":1/1",
            &"n".repeat(51),
        ] {
            assert!(main_instance(text).is_err(), "{text}");
        }
    }

    #[test]
    fn compare_letters_come_in_any_case_and_order() {
        let expected = CompareOptions {
            level: Some(3),
            arithmetic: true,
            transforms: true,
            ..CompareOptions::default()
        };
        assert_eq!(compare_options("3at"), Ok(expected));
        assert_eq!(compare_options("XA3"), Ok(expected));
        assert_eq!(compare_options("0").unwrap().level, Some(1));
        assert!(compare_options("4").is_err());
    }

    #[test]
    fn only_a_trailing_number_is_a_dictionary_level() {
        let split = |text: &str| dictionary(Path::new(text));
        assert_eq!(
            split("/no/me@host/a.dict@2"),
            ("/no/me@host/a.dict".into(), Some(2))
        );
        assert_eq!(
            split("/no/me@host/a.dict"),
            ("/no/me@host/a.dict".into(), None)
        );
    }

    #[test]
    fn assignments_keep_quoted_spaces_and_backslashes() {
        let pairs = assignments(OsStr::new(r#" A=x=1 B='two "words"'  C= D=a\b#c "#)).unwrap();
        let expected = [
            ("A", "x=1"),
            ("B", r#"two "words""#),
            ("C", ""),
            ("D", r"a\b#c"),
        ];
        assert_eq!(
            pairs,
            expected.map(|(name, value)| (name.into(), value.into()))
        );
        for text in ["A", "=1", "A B=1", "A='open", "A='x'y"] {
            assert!(assignments(OsStr::new(text)).is_err(), "{text}");
        }
    }

    #[test]
    fn exit_codes_and_signals_have_several_spellings() {
        assert_eq!(exit_code("-1"), Ok(255));
        assert!(exit_code("256").is_err());
        for text in ["15", "TERM", "SIGTERM"] {
            assert_eq!(signal(text), Ok(libc::SIGTERM));
        }
        assert!(signal("0").is_err());
    }
}
