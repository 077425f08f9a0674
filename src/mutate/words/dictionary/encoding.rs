//! Undoes the ways in which editors save a text file.

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// The text as UTF-8 if it was UTF-16 or UTF-32, and otherwise its bytes as they are.
pub fn decode(file: &[u8]) -> Vec<u8> {
    let Some((width, big_endian)) = wide_encoding(file) else {
        return file.to_vec();
    };
    let units =
        (file.chunks_exact(width)).map(|unit| crate::mutate::integer::read(unit, big_endian));
    let or_mark = |letter: Option<char>| letter.unwrap_or(char::REPLACEMENT_CHARACTER);
    let text: String = match width {
        2 => char::decode_utf16(units.map(|unit| unit as u16))
            .map(|letter| or_mark(letter.ok()))
            .collect(),
        _ => units
            .map(|unit| or_mark(char::from_u32(unit as u32)))
            .collect(),
    };
    text.into_bytes()
}

/// The unit's width and order, from a byte-order mark or from the zeros in the first character,
/// which in a dictionary is ASCII.
fn wide_encoding(file: &[u8]) -> Option<(usize, bool)> {
    match file {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => Some((4, false)),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => Some((4, true)),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some((2, false)),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some((2, true)),
        _ => None,
    }
}

/// Splits at LF, CRLF or CR, and trims each line.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
        .flat_map(|line| {
            let end = line.iter().rposition(|&byte| byte != b'\r');
            line[..end.map_or(0, |last| last + 1)].split(|&byte| byte == b'\r')
        })
        .map(trim)
}

/// Removes white space and its invisible kin: byte-order marks, which joined files have on any
/// line, no-break spaces from web pages, and the end-of-file mark of DOS.
pub fn trim(mut text: &[u8]) -> &[u8] {
    const INVISIBLE: [&[u8]; 5] = [UTF8_MARK, b"\xc2\xa0", b"\xe2\x80\x8b", b"\x1a", b"\0"];
    loop {
        let before = text.len();
        text = text.trim_ascii();
        for mark in INVISIBLE {
            text = text.strip_prefix(mark).unwrap_or(text);
            text = text.strip_suffix(mark).unwrap_or(text);
        }
        if text.len() == before {
            return text;
        }
    }
}
