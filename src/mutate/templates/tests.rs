use proptest::prelude::*;

use super::*;
use crate::rng::Rng;

/// The text must hold `needed`, and its hash tells only of what comes before a `!`.
fn template(text: &str, needed: &[&str]) -> Template {
    let hash = |text: &str| text.split('!').next().unwrap().len() as u64;
    let run = |changed: &[u8]| {
        let changed = String::from_utf8_lossy(changed);
        Ok(match needed.iter().all(|it| changed.contains(it)) {
            true => Outcome::Kept(hash(&changed)),
            false => Outcome::Lost,
        })
    };
    generalize(text.as_bytes(), hash(text), run).unwrap()
}

fn holes(template: &Template) -> Vec<(&str, Role)> {
    let text = |hole| str::from_utf8(template.piece(hole)).unwrap();
    (template.holes.iter().map(|hole| (text(hole), hole.role))).collect()
}

#[test]
fn statements_and_items_that_are_not_needed_become_holes() {
    let template = template("x = 2;keep(a,b);", &["keep(", "b);"]);
    let expected = [
        ("x = 2;", Role::EndsWith(b';')),
        ("a,", Role::EndsWith(b',')),
    ];
    assert_eq!(holes(&template), expected);
}

#[test]
fn a_piece_that_cannot_be_cut_but_swapped_is_a_value() {
    let run = |text: &[u8]| {
        let is_whole = text.starts_with(b"f(") && text.ends_with(b")") && text.len() > 3;
        Ok(if is_whole {
            Outcome::Kept(text.len() as u64)
        } else {
            Outcome::Lost
        })
    };
    let template = generalize(b"f(a + b)", 0, run).unwrap();
    assert_eq!(holes(&template), [("a + b", Role::Value)]);
}

#[test]
fn pieces_move_between_texts_unless_the_target_never_parsed_them() {
    let (mut templates, mut rng) = (Templates::default(), Rng::new(1));
    templates.add(1, template("f(a,b)", &["f(", "b)"]), &mut rng);
    templates.add(
        2,
        template("g(other,c)!(junk,d)", &["g(", "c)!(", "d)"]),
        &mut rng,
    );
    let mut made = HashSet::new();
    for _ in 0..2000 {
        let mut text = Vec::new();
        templates.recombine(1, &mut rng, &mut text);
        made.insert(String::from_utf8(text).unwrap());
    }
    assert!(made.contains("f(other,b)") && made.contains("f(other,a,b)"));
    assert_eq!(
        templates.pieces[&Role::EndsWith(b',')].concat(),
        b"a,other,"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn holes_never_overlap_in_any_text(text in r#"[a1 ,;()\[\]<>"'+\n]{0,40}"#, seed: u64) {
        let mut rng = Rng::new(seed);
        let run = |_: &[u8]| Ok(if rng.one_in(4) { Outcome::Kept(rng.bits()) } else { Outcome::Lost });
        let template = generalize(text.as_bytes(), 0, run).unwrap();
        let is_ordered = |a: &Hole, b: &Hole| a.range.end <= b.range.start;
        prop_assert!(template.holes.is_sorted_by(is_ordered));
        let mut templates = Templates::default();
        templates.add(0, template, &mut rng);
        (0..16).for_each(|_| templates.recombine(0, &mut rng, &mut Vec::new()));
    }
}
