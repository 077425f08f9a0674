//! The dictionary parser on clean files, on files as people save them, and on anything at all.

use super::*;
use crate::rng::Rng;

const CLEAN: &str = "# A comment\n\nkeyword=\"if\"\n\"\\x00\\xFF\\\\\\\"\"\nname = \"naïve €😀\"\n";

fn parsed(file: impl AsRef<[u8]>) -> Dictionary {
    Dictionary::parse(file.as_ref(), "words", 0)
}

fn token_of(line: &str) -> String {
    let Dictionary { tokens, .. } = parsed(line);
    assert_eq!(tokens.len(), 1, "{line}");
    String::from_utf8_lossy(&tokens[0]).into_owned()
}

/// The text in every encoding, with and without a byte-order mark.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let encode = |text: &str| -> [Vec<u8>; 5] {
        let (utf16, utf32) = (text.encode_utf16(), text.chars().map(u32::from));
        [
            text.into(),
            utf16.clone().flat_map(u16::to_le_bytes).collect(),
            utf16.flat_map(u16::to_be_bytes).collect(),
            utf32.clone().flat_map(u32::to_le_bytes).collect(),
            utf32.flat_map(u32::to_be_bytes).collect(),
        ]
    };
    [encode(text), encode(&format!("\u{feff}{text}"))].concat()
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_tokens() {
    let expected = [&b"if"[..], b"\0\xff\\\"", "naïve €😀".as_bytes()];
    for line_end in [
        "\n",
        "\r\n",
        "\r",
        "\r\r\n",
        " \t\n",
        " # a \"remark\"\n",
        "#remark\n",
    ] {
        let text = CLEAN.replace('\n', line_end);
        for file in [encodings(&text), encodings(text.trim_end())].concat() {
            let dictionary = parsed(&file);
            assert_eq!(dictionary.tokens, expected, "{line_end:?}");
            assert_eq!(dictionary.warnings, [""; 0]);
        }
    }
}

#[test]
fn the_forms_of_afl_and_libfuzzer_are_understood() {
    assert_eq!(token_of(r#"tag_1@0[3] == "a""#), "a");
    assert_eq!(token_of(r#"any-name.at all="a""#), "a");
    assert_eq!(token_of(r##""<a href="#top">""##), r##"<a href="#top">"##);
    assert_eq!(token_of(r#"" # ""#), " # ");
    assert_eq!(token_of(r#""\001A\177" # Uses: 12"#), "\x01A\x7f");
    assert_eq!(token_of(r#""\r\n\t""#), "\r\n\t");
}

#[test]
fn each_bad_line_is_skipped_with_its_number_and_cause() {
    let long = format!("\"{}\"", "x".repeat(129));
    let cases = [
        ("bare", "not in straight double quotes"),
        ("“curly”", "not in straight double quotes"),
        ("\"open", "closing quote is missing"),
        (r#""escaped\""#, "closing quote is missing"),
        ("\"a\" b", "only a # comment"),
        ("name@x=\"a\"", "level number"),
        (r#""\x4""#, "two hex digits"),
        (r#""\x+4""#, "two hex digits"),
        ("\"\"", "empty"),
        (&long, "129 bytes"),
    ];
    for (line, cause) in cases {
        let dictionary = parsed(format!("\"a\"\r\n\r\n{line}\r\n\"b\""));
        assert_eq!(dictionary.tokens, [b"a", b"b"], "{line}");
        let [warning] = &dictionary.warnings[..] else {
            panic!("{dictionary:?}")
        };
        assert!(
            warning.starts_with("words:3: line skipped") && warning.contains(cause),
            "{warning}"
        );
    }
}

#[test]
fn a_doubtful_token_is_kept_as_written_with_a_warning() {
    for (line, cause) in [
        (&br#""\d+""#[..], "not an escape"),
        (b"\"caf\xe9\"", "not UTF-8"),
    ] {
        let dictionary = parsed(line);
        assert_eq!(dictionary.tokens, [&line[1..line.len() - 1]]);
        assert!(dictionary.warnings[0].contains(cause));
    }
}

#[test]
fn any_token_survives_being_written_out_and_read_back() {
    let mut rng = Rng::new(1);
    for _ in 0..1000 {
        let byte = |rng: &mut Rng| {
            if rng.one_in(2) {
                rng.byte()
            } else {
                b"\"\\#@= x0"[rng.below(8)]
            }
        };
        let token: Vec<u8> = (0..rng.between(1, MAX_TOKEN_LEN))
            .map(|_| byte(&mut rng))
            .collect();
        let spell = |&byte: &u8| match byte {
            b'"' | b'\\' => format!("\\{}", char::from(byte)),
            b' '..=b'~' => char::from(byte).into(),
            _ => format!("\\x{byte:02x}"),
        };
        let comment = rng.pick(&["", " # \"x\""]).unwrap();
        let line = format!(
            "\"{}\"{comment}",
            token.iter().map(spell).collect::<String>()
        );
        assert_eq!(parsed(&line).tokens, [token], "{line}");
    }
}

#[test]
fn any_file_gives_tokens_within_the_limits() {
    const PARTS: &[u8] = b"\"\"\"\\\\x07#@= \n\r\0\xff\xfe\xef\xbb\xbf";
    let mut rng = Rng::new(2);
    for _ in 0..20_000 {
        let file: Vec<u8> = (0..rng.below(24))
            .map(|_| PARTS[rng.below(PARTS.len())])
            .collect();
        let Dictionary {
            tokens, warnings, ..
        } = parsed(file);
        assert!(
            tokens
                .iter()
                .all(|token| (1..=MAX_TOKEN_LEN).contains(&token.len()))
        );
        assert!(warnings.len() <= MAX_WARNINGS);
    }
}

#[test]
fn a_directory_gives_each_small_file_as_it_is() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path();
    fs::create_dir(path.join("nested")).unwrap();
    let long = "x".repeat(129);
    for (name, content) in [
        ("a", "\"raw\"\n"),
        ("b", "if"),
        ("c", "if"),
        ("empty", ""),
        ("long", &long),
        ("nested/d", "d"),
    ] {
        fs::write(path.join(name), content).unwrap();
    }
    let mut dictionary = Dictionary::load(path, None).unwrap();
    tidy(&mut dictionary.tokens);
    assert_eq!(dictionary.tokens, [&b"if"[..], b"\"raw\"\n"]);
    assert!(dictionary.warnings[0].contains("long: file skipped"));
    assert!(Dictionary::load(path, Some(1)).is_err());
}
