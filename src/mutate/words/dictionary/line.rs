//! One line of a dictionary: `name@level="token" # comment`, of which only the token is needed.

use std::fmt;

use super::encoding::trim;
use crate::mutate::words::{MAX_TOKEN_LEN, Token};

#[derive(Debug, PartialEq, Eq)]
pub struct DictionaryLine {
    pub token: Token,
    pub level: u32,
    /// Something that may not be what the author meant. The token is kept.
    pub doubt: Option<LineError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineError {
    NoOpeningQuote,
    NoClosingQuote,
    TextAfterToken,
    BadLevel,
    BadHexEscape,
    Empty,
    TooLong(usize),
    UnknownEscape(u8),
    NotUtf8,
}

impl fmt::Display for LineError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoOpeningQuote => out.write_str("the token is not in straight double quotes"),
            Self::NoClosingQuote => out.write_str("the closing quote is missing"),
            Self::TextAfterToken => out.write_str("only a # comment may follow the closing quote"),
            Self::BadLevel => out.write_str("@ must be followed by a level number"),
            Self::BadHexEscape => out.write_str("\\x must be followed by two hex digits"),
            Self::Empty => out.write_str("the token is empty"),
            Self::TooLong(len) => {
                write!(
                    out,
                    "the token has {len} bytes, and the limit is {MAX_TOKEN_LEN}"
                )
            }
            Self::UnknownEscape(byte) => write!(
                out,
                "\\{} is not an escape, so the backslash stays (write it as \\\\)",
                byte.escape_ascii()
            ),
            Self::NotUtf8 => out.write_str(
                "the token is not UTF-8, so its bytes are used as they are (write them as \\xNN)",
            ),
        }
    }
}

/// Parses a trimmed line. Blank lines and comments give nothing.
pub fn parse(line: &[u8]) -> Result<Option<DictionaryLine>, LineError> {
    if matches!(line.first(), None | Some(b'#')) {
        return Ok(None);
    }
    let quote = memchr::memchr(b'"', line).ok_or(LineError::NoOpeningQuote)?;
    let level = level(&line[..quote])?;
    let (token, doubt) = unescape(quoted_text(&line[quote + 1..])?)?;
    match token.len() {
        0 => Err(LineError::Empty),
        len if len > MAX_TOKEN_LEN => Err(LineError::TooLong(len)),
        _ => Ok(Some(DictionaryLine {
            token,
            level,
            doubt,
        })),
    }
}

fn level(label: &[u8]) -> Result<u32, LineError> {
    let Some(at) = memchr::memchr(b'@', label) else {
        return Ok(0);
    };
    let digits = label[at + 1..].iter().take_while(|b| b.is_ascii_digit());
    let level = digits.map(|digit| u32::from(digit - b'0'));
    let level = level.reduce(|level, digit| level.saturating_mul(10).saturating_add(digit));
    level.ok_or(LineError::BadLevel)
}

/// What precedes the closing quote. AFL lets a token hold bare quotes, so that is the first quote
/// before a spaced comment, or else the one that ends the line, or else one before any comment.
fn quoted_text(rest: &[u8]) -> Result<&[u8], LineError> {
    let mut escaped = false;
    let quotes: Vec<usize> = (0..rest.len())
        .filter(|&at| {
            let is_quote = rest[at] == b'"' && !escaped;
            escaped = rest[at] == b'\\' && !escaped;
            is_quote
        })
        .collect();
    let &last = quotes.last().ok_or(LineError::NoClosingQuote)?;
    let before_comment = |&quote: &usize| trim(&rest[quote + 1..]).starts_with(b"#");
    let mut commented = quotes.iter().copied().filter(before_comment);
    let closing = (commented.clone().find(|&quote| rest[quote + 1] != b'#'))
        .or((last + 1 == rest.len()).then_some(last))
        .or_else(|| commented.next());
    Ok(&rest[..closing.ok_or(LineError::TextAfterToken)?])
}

fn unescape(mut text: &[u8]) -> Result<(Token, Option<LineError>), LineError> {
    let mut doubt = str::from_utf8(text).err().map(|_| LineError::NotUtf8);
    let mut token = Vec::new();
    while !text.is_empty() {
        let (byte, used) = match *text {
            [b'\\', byte @ (b'\\' | b'"'), ..] => (byte, 2),
            [b'\\', b'x', ..] => (
                number(text.get(2..4), 16).ok_or(LineError::BadHexEscape)?,
                4,
            ),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            // libFuzzer prints the dictionary that it recommends with octal escapes.
            [b'\\', other, ..] => match number(text.get(1..4), 8) {
                Some(byte) => (byte, 4),
                None => {
                    doubt = Some(LineError::UnknownEscape(other));
                    (b'\\', 1)
                }
            },
            _ => (text[0], 1),
        };
        token.push(byte);
        text = &text[used..];
    }
    Ok((token, doubt))
}

fn number(digits: Option<&[u8]>, radix: u32) -> Option<u8> {
    let value = digits?.iter().try_fold(0, |value, &digit| {
        Some(value * radix + char::from(digit).to_digit(radix)?)
    });
    value?.try_into().ok()
}
