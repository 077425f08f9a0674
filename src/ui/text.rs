//! Figures as short text, and outside text made safe to print.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

pub use crate::log::harmless;
use crate::status::FindingStats;

/// `5 crashes (2 bugs)`.
pub fn crashes_and_bugs(findings: &FindingStats) -> String {
    let crashes = plural(findings.saved_crashes, "crash", "crashes");
    match findings.bugs.len() {
        0 => crashes,
        bugs => format!("{crashes} ({})", plural(bugs, "bug", "bugs")),
    }
}

/// Cuts `text` to `width` cells, marking the cut.
pub fn clip(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.into();
    }
    let mut used = 0;
    let fits = |character: &char| {
        used += character.width().unwrap_or(0);
        used < width
    };
    let kept: String = text.chars().take_while(fits).collect();
    if width == 0 { kept } else { kept + "…" }
}

/// `1,234,567`.
pub fn exact(number: impl Into<u64>) -> String {
    let digits = number.into().to_string();
    let mut grouped = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index) % 3 == 0 {
            grouped.push(',');
        }
        grouped.push(digit);
    }
    grouped
}

/// At most five characters: `9,999`, `12.3k`, `1.23M`.
pub fn count(number: impl Into<u64>) -> String {
    let number = number.into();
    if number < 10_000 {
        return exact(number);
    }
    let mut scaled = number as f64 / 1000.0;
    let mut unit = 0;
    while scaled >= 999.5 {
        scaled /= 1000.0;
        unit += 1;
    }
    let decimals = usize::from(scaled < 99.95) + usize::from(scaled < 9.995);
    format!(
        "{scaled:.decimals$}{}",
        ['k', 'M', 'G', 'T', 'P', 'E'][unit]
    )
}

/// `1 bug`, `2 bugs`.
pub fn plural(number: impl TryInto<u64>, one: &str, many: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{} {}", exact(number), if number == 1 { one } else { many })
}

pub fn speed(per_second: f64) -> String {
    if per_second > 0.0 && per_second < 9.95 {
        format!("{per_second:.1}/s")
    } else {
        format!("{}/s", count(per_second.round() as u64))
    }
}

/// The two largest units: `45s`, `3m 05s`, `2h 07m`, `9d 04h`.
pub fn duration(seconds: u64) -> String {
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{minutes}m {:02}s", seconds % 60),
        3600..86_400 => format!("{hours}h {:02}m", minutes % 60),
        _ => format!("{days}d {:02}h", hours % 24),
    }
}

/// How long before `now` something happened; both are Unix seconds, with 0 for never.
pub fn ago(then: u64, now: u64) -> String {
    match then {
        0 => "none yet".into(),
        _ => format!("{} ago", duration(now.saturating_sub(then))),
    }
}

/// Only the whole is `100%`, and only nothing is `0%`.
pub fn percent(part: impl Into<u64>, whole: impl Into<u64>) -> String {
    let (part, whole) = (part.into(), whole.into().max(1));
    let mut share = 100.0 * part as f64 / whole as f64;
    if (1..whole).contains(&part) {
        share = share.clamp(0.01, 99.9);
    }
    let decimals =
        usize::from(share > 0.0 && share < 99.95) + usize::from(share > 0.0 && share < 1.0);
    format!("{share:.decimals$}%")
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn counts_round_without_growing_a_digit() {
        let numbers = [0, 9_999, 10_000, 99_949, 99_950, 999_499, 999_500, u64::MAX];
        let expected = [
            "0", "9,999", "10.0k", "99.9k", "100k", "999k", "1.00M", "18.4E",
        ];
        assert_eq!(numbers.map(count), expected);
    }

    #[test]
    fn durations_show_their_two_largest_units() {
        let expected = ["59s", "1m 00s", "1h 01m", "2d 03h"];
        assert_eq!([59, 60, 3661, 183_600].map(duration), expected);
    }

    #[test]
    fn a_share_is_never_rounded_to_all_or_nothing() {
        let shares = [0u32, 1, 50_000, 99_999, 100_000].map(|part| percent(part, 100_000u32));
        assert_eq!(shares, ["0%", "0.01%", "50.0%", "99.9%", "100%"]);
    }

    proptest! {
        #[test]
        fn clipped_text_fits(text in "[a-z漢é ]{0,30}", width in 0..40usize) {
            prop_assert!(clip(&text, width).width() <= width);
        }
    }
}
