//! What a blocker's compare wants, and the closest that any input came.

use std::cmp::Reverse;

use super::binary::condition::{BranchCondition, ProbeKind};
use super::rewrite::OperandRecord;

/// The best that a probe has recorded, over many runs.
#[derive(Clone, Copy)]
pub struct ClosestRun {
    record: OperandRecord,
    pub input: usize,
    /// Whether each operand differed between runs.
    varies: [bool; 2],
}

pub struct CompareValues {
    pub relation: &'static str,
    pub wanted: String,
    pub closest: String,
    /// Every input gave the same operands.
    pub is_constant: bool,
}

impl ClosestRun {
    pub fn new(record: OperandRecord, input: usize) -> Self {
        Self {
            record,
            input,
            varies: [false; 2],
        }
    }

    pub fn merge(own: Option<Self>, other: Option<Self>) -> Option<Self> {
        let (Some(own), Some(other)) = (own, other) else {
            return own.or(other);
        };
        let differs = [
            own.record.left != other.record.left,
            own.record.right != other.record.right,
        ];
        let merit = |it: &Self| (it.record.closeness, Reverse(it.input));
        Some(Self {
            varies: [0, 1].map(|side| own.varies[side] || other.varies[side] || differs[side]),
            ..std::cmp::max_by_key(own, other, merit)
        })
    }

    /// `input` is the content of [`Self::input`].
    pub fn values(&self, condition: &BranchCondition, input: &[u8]) -> CompareValues {
        let (mut seen, mut wanted) = (self.record.left.bytes(), self.record.right.bytes());
        let mut relation = condition.relation;
        let is_in_input = |bytes| memchr::memmem::find(input, bytes).is_some();
        let is_reversed = match self.varies {
            _ if condition.is_oriented => false,
            [left, right] if left != right => right,
            _ => is_in_input(wanted) && !is_in_input(seen),
        };
        if is_reversed {
            (seen, wanted, relation) = (wanted, seen, mirrored(relation));
        }
        let [wanted, closest] = match condition.probe.kind {
            // Compilers turn `strcmp` with a constant into `memcmp` with its terminator.
            ProbeKind::Memory if is_c_string(wanted) => {
                [wanted, seen].map(|it| quoted(it.split(|byte| *byte == 0).next().unwrap_or(it)))
            }
            ProbeKind::Memory | ProbeKind::Text | ProbeKind::FoldedText => {
                [wanted, seen].map(quoted)
            }
            kind if condition.bias != 0 && relation != "==" => {
                let shown;
                (relation, shown) = range([wanted, seen], condition.bias, relation, kind);
                shown
            }
            kind => integers([wanted, seen], condition.bias, kind),
        };
        CompareValues {
            relation,
            wanted,
            closest,
            is_constant: self.varies == [false; 2],
        }
    }
}

fn is_c_string(bytes: &[u8]) -> bool {
    matches!(bytes, [text @ .., 0] if !text.is_empty() && text.iter().all(is_printable))
}

fn is_printable(byte: &u8) -> bool {
    (b' '..=b'~').contains(byte)
}

fn mirrored(relation: &'static str) -> &'static str {
    match relation {
        "<" => ">",
        "<=" => ">=",
        ">" => "<",
        ">=" => "<=",
        same => same,
    }
}

/// As a word in a dictionary.
fn quoted(bytes: &[u8]) -> String {
    let spell = |byte: &u8| match *byte {
        b'"' | b'\\' => format!("\\{}", char::from(*byte)),
        b' '..=b'~' => char::from(*byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("\"{}\"", bytes.iter().map(spell).collect::<String>())
}

/// Spells out the test `value - bias RELATION limit`, which is made without sign.
fn range(
    [limit, seen]: [&[u8]; 2],
    bias: u64,
    relation: &str,
    kind: ProbeKind,
) -> (&'static str, [String; 2]) {
    let zero = &[0; 8][..limit.len().min(8)];
    let number = |bytes, offset| {
        let [shown, _] = integers([bytes, seen], bias.wrapping_add_signed(offset), kind);
        shown
    };
    let last = -i64::from(matches!(relation, "<" | ">="));
    // A huge limit leaves out a small range, which is the one in the source.
    let wraps = limit.last().is_some_and(|top| *top >= 0x80);
    let [start, end] = match wraps {
        false => [number(zero, 0), number(limit, last)],
        true => [number(limit, last + 1), number(zero, -1)],
    };
    let [_, closest] = integers([limit, seen], bias, kind);
    let relation = if relation.starts_with('<') != wraps {
        "within"
    } else {
        "outside"
    };
    (relation, [format!("{start} to {end}"), closest])
}

/// Both in the form that suits the first: small numbers in decimal, and others in hexadecimal.
/// Where its bytes are text, they follow in the order that they have in memory.
fn integers(values: [&[u8]; 2], bias: u64, kind: ProbeKind) -> [String; 2] {
    const SMALL: u64 = 1 << 12;
    let width = values[0].len().clamp(1, 8);
    let unused = 64 - 8 * width as u32;
    let numbers = values.map(|bytes| {
        let number = bytes
            .iter()
            .rfold(0, |sum: u64, byte| sum << 8 | u64::from(*byte));
        number.wrapping_add(bias) << unused >> unused
    });
    let used = |number: u64| 8 - number.leading_zeros() as usize / 8;

    let text_len = used(numbers[0]);
    let is_text = text_len > 0
        && numbers[0].to_le_bytes()[..text_len]
            .iter()
            .all(is_printable);
    numbers.map(|number| {
        let signed = (number << unused) as i64 >> unused;
        let is_signed = kind == ProbeKind::Signed || kind == ProbeKind::Equality && width > 1;
        let shown = match number {
            _ if is_signed && signed.unsigned_abs() < SMALL => signed.to_string(),
            ..SMALL => number.to_string(),
            _ => format!("{number:#x}"),
        };
        match is_text && used(number) <= text_len {
            true => format!("{shown} ({})", quoted(&number.to_le_bytes()[..text_len])),
            false => shown,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_the_same_from_either_end() {
        let shown = |limit: i8, bias, relation| {
            range([&[limit as u8], &[0]], bias, relation, ProbeKind::Signed)
        };
        for (relation, [wanted, _]) in [
            shown(5, 2, "<"),
            shown(4, 2, "<="),
            shown(-5, 7, ">="),
            shown(-6, 7, ">"),
        ] {
            assert_eq!((relation, wanted.as_str()), ("within", "2 to 6"));
        }
    }

    #[test]
    fn numbers_are_shown_as_the_source_would_have_them() {
        let shown =
            |wanted: &[u8], seen: &[u8], bias| integers([wanted, seen], bias, ProbeKind::Equality);
        assert_eq!(
            shown(b"RIFF", b"RI\0F", 0),
            [r#"0x46464952 ("RIFF")"#, r#"0x46004952 ("RI\x00F")"#]
        );
        assert_eq!(shown(&[0xff; 4], &[7, 0, 0, 0], 0), ["-1", "7"]);
        assert_eq!(shown(&[2], &[0xff], 97), [r#"99 ("c")"#, r#"96 ("`")"#]);
    }
}
