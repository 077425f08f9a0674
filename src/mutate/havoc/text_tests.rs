//! What each text operator makes of small inputs, in full.

use std::collections::BTreeSet;

use super::Operator::{self, *};
use super::tests::outcomes;
use super::{looks_like_text, syntax};

fn made(operator: Operator, input: &str, donor: &str) -> BTreeSet<String> {
    let outcomes = outcomes(operator, input.as_bytes(), donor.as_bytes(), 2000);
    let texts = outcomes
        .into_iter()
        .map(|bytes| String::from_utf8(bytes).unwrap());
    texts.filter(|text| text != input).collect()
}

#[track_caller]
fn expect(operator: Operator, input: &str, donor: &str, expected: &[&str]) {
    let expected = expected.iter().map(ToString::to_string).collect();
    assert_eq!(made(operator, input, donor), expected, "{operator:?}");
}

#[test]
fn lexeme_operators_move_whole_words_and_operators() {
    expect(DeleteLexeme, "ab>=12", "", &[">=12", "ab12", "ab>="]);
    expect(
        DuplicateLexeme,
        "ab>=12",
        "",
        &["ab ab>=12", "ab>=>=12", "ab>=12 12"],
    );
    expect(SwapLexemes, "ab cde", "", &["cde ab"]);
    expect(
        ReplaceLexeme,
        "ab cd",
        "xyz",
        &["xyz cd", "ab xyz", "ab ab", "cd cd"],
    );
    expect(InsertLexeme, "ab", "+", &["+ab", "ab+", "ab ab"]);
}

#[test]
fn group_operators_move_balanced_brackets() {
    expect(DeleteGroup, "f(a[1])", "", &["f", "f(a)"]);
    expect(
        DuplicateGroup,
        "f(a[1])",
        "",
        &["f(a[1])(a[1])", "f(a[1][1])"],
    );
    expect(SwapGroups, "(a)+(bc)", "", &["(bc)+(a)"]);
    expect(ReplaceGroup, "f(a)", "g(b,c)", &["f(b,c)"]);
    expect(InsertGroup, "f", "g(b)", &["(b)f", "f(b)"]);
    expect(
        NestGroup,
        "[a,b]",
        "",
        &["[[a,b],b]", "[a,[a,b]]", "[[a,b]a,b]"],
    );
}

#[test]
fn item_operators_keep_the_separators_right() {
    expect(DeleteItem, "[a,b c]", "", &["[b c]", "[a]"]);
    expect(
        DuplicateItem,
        "a=1;b=2",
        "",
        &["a=1;a=1;b=2", "a=1;b=2;b=2"],
    );
    expect(SwapItems, "a 1\nbc 2\n", "", &["bc 2\na 1\n"]);
    expect(ReplaceItem, "a,b", "x y", &["x y,b", "a,x y", "a,a", "b,b"]);
    expect(InsertItem, "a;", "x,y", &["x;a;", "y;a;", "a;a;"]);
}

#[test]
fn grafting_exchanges_pieces_of_different_kinds() {
    assert!(made(Graft, "x=1", "[2]").contains("x=[2]"));
    assert!(made(Graft, "x=[2]", "1").contains("x=1"));
}

#[test]
fn words_go_between_lexemes_with_a_space_only_where_needed() {
    let of_user = |operator| {
        let texts = made(operator, "ab+", "").into_iter();
        texts
            .filter(|text| text.contains("USER"))
            .collect::<Vec<_>>()
    };
    assert_eq!(of_user(InsertWord), ["USER ab+", "ab USER+", "ab+USER"]);
    assert_eq!(of_user(ReplaceWord), ["USER+", "ab USER"]);
}

#[test]
fn brackets_and_commas_in_strings_do_not_count() {
    let text = br#"f("),\"(", 2)"#;
    assert_eq!(syntax::group(text, 0), Some(1..text.len()));
    assert_eq!(syntax::item(text, 2), Some(2..9));
    assert_eq!(syntax::lexeme(text, 8), Some(2..9));
}

#[test]
fn a_markup_element_is_one_group() {
    let text = b"<a><br/><b>x</b></a><p>";
    assert_eq!(syntax::group(text, 0), Some(0..20));
    assert_eq!(syntax::group(text, 1), Some(3..8));
    assert_eq!(syntax::group(text, 20), Some(20..23));
}

#[test]
fn item_operators_leave_json_lists_valid() {
    let (input, donor) = ("[1,[2,3],[[4],5],\"six\"]", "[[7,8],9]");
    for operator in [DeleteItem, SwapItems, ReplaceItem, ReplaceGroup, SwapGroups] {
        for text in made(operator, input, donor) {
            let parsed = serde_json::from_str::<serde_json::Value>(&text);
            assert!(parsed.is_ok(), "{operator:?} made {text}");
        }
    }
}

#[test]
fn text_is_told_from_binary_data() {
    assert!(looks_like_text("naïve текст\n".as_bytes()));
    assert!(looks_like_text(b"mostly text with one \0 in it"));
    assert!(!looks_like_text(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"));
    assert!(!looks_like_text(b""));
}
