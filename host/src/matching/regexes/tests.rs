use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::matching::tests::seeded;

fn source() -> impl Strategy<Value = String> {
    let atom = select(&[
        r"\w",
        r"\w",
        r"\W",
        r"\d",
        r"\s",
        r"\pL",
        r"\p{Lu}",
        r"\p{Greek}",
        ".",
        "[^é]",
        "[à-ü]",
        "[a-z]",
        "é",
        "k",
        "日",
        "(?i:ks)",
        "(?i:é)",
        r"\b",
        r"\B",
        r"(?-u:\b)",
        r"(\w|-)",
        "(.é|𝒜)",
    ]);
    let piece = (atom, select(&["", "", "+", "*", "?", "+?", "{2}"]));
    let piece = piece.prop_map(|(atom, times)| format!("(?:{atom}){times}"));
    (piece.clone(), piece.clone(), piece, select(&["", "", "|"]))
        .prop_map(|(first, second, third, bar)| format!("{first}(?<n>{second}){bar}{third}"))
}

fn text() -> impl Strategy<Value = String> {
    let usual = select(&[
        'a',
        'k',
        'K',
        's',
        '7',
        '-',
        ' ',
        '\n',
        'é',
        'É',
        'ü',
        'ſ',
        '\u{212a}',
        'λ',
        '٣',
        '日',
        '€',
        '𝒜',
        '😀',
        '\u{80}',
        '\u{7ff}',
        '\u{800}',
        '\u{d7ff}',
        '\u{e000}',
        '\u{ffff}',
        char::MAX,
    ]);
    prop::collection::vec(prop_oneof![6 => usual, 1 => any::<char>()], 0..5)
        .prop_map(String::from_iter)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, ..seeded() })]

    #[test]
    fn matches_and_groups_are_those_of_the_regex_crate(
        source in source(),
        texts in prop::collection::vec(text(), 100),
    ) {
        let ours = Regex::whole(&source).unwrap();
        for (ours, flags) in [(&ours, "s"), (ours.caseless().unwrap(), "si")] {
            let theirs = regex::Regex::new(&format!(r"\A(?{flags}:{source})\z")).unwrap();
            for text in &texts {
                prop_assert_eq!(ours.is_match(text), theirs.is_match(text), "{:?}", text);
                prop_assert_eq!(
                    ours.captures(text).map(|it| it.get_group_by_name("n").map(|it| it.range())),
                    theirs.captures(text).map(|it| it.name("n").map(|it| it.range()))
                );
            }
        }
    }

    #[test]
    fn replacements_are_those_of_the_regex_crate(
        source in source(),
        byte in select(&["", "", "", r"(?-u:\xC3)", r"(?-u:[^a])"]),
        texts in prop::collection::vec((text(), select(vec![&b""[..], b"\xC3", b"\xA9"]), text()), 50),
    ) {
        let source = source + byte;
        let ours = Regex::for_bytes(&source).unwrap();
        let theirs = regex::bytes::Regex::new(&source).unwrap();
        for (start, broken, end) in texts {
            let text = [start.as_bytes(), broken, end.as_bytes()].concat();
            let expected = theirs.is_match(&text).then(|| theirs.replace_all(&text, b"<$n>").into());
            prop_assert_eq!(ours.replace_all(&text, "<$n>"), expected, "{:?}", text);
        }
    }
}

#[test]
fn equal_regexes_are_compiled_once_and_unicode_classes_cost_little() {
    let regex = |source| Regex::whole(source).unwrap().0;
    assert!(Arc::ptr_eq(&regex(r"once-(\w+)"), &regex(r"once-(\w+)")));

    let [first, second, ascii] =
        [r"a(\w{1,32})", r"b(\w{1,32})", "a([A-Za-z0-9_]{1,32})"].map(regex);
    assert!(Arc::ptr_eq(first.alphabet.as_ref().unwrap(), second.alphabet.as_ref().unwrap()));
    assert!(first.engine.memory_usage() < 128 << 10, "{}", first.engine.memory_usage());
    assert!(ascii.alphabet.is_none());
}

#[test]
fn a_long_text_has_its_groups_too() {
    let name = "é".repeat(LONG_TEXT_BYTES);
    let groups = Regex::whole(r"(.*)\.(\w+)").unwrap().captures(&format!("{name}.js")).unwrap();
    assert_eq!(groups.get_group(1).unwrap().range(), 0..name.len());
}

#[test]
fn a_regex_that_is_too_large_is_refused() {
    let error = Regex::whole("(?:a{1000}){1000}").unwrap_err();
    assert!(error.ends_with("it compiles to more than 10 MiB"), "{error}");
}
