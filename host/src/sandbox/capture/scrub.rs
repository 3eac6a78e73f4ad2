//! Replaces the credentials in a captured case by random ones of the same shape.
//!
//! A credential is known by its place: under a name that sounds like a secret's, in a cookie, or in a call
//! that checked it. It is replaced word by word, so that its length and punctuation stay, which a
//! filter may have stumbled over. Its longer words are replaced alike wherever else they stand.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::LazyLock;

use regex::bytes::{Captures, Regex};
use serde_json::Value;

use crate::config::sounds_secret;

/// A shorter word could stand elsewhere by chance.
const DISTINCT_BYTES: usize = 6;

/// The first group is an escape, which must stay as it is.
static WORD: LazyLock<Regex> =
    LazyLock::new(|| regex(r"(\\u[0-9a-fA-F]{4}|\\[a-z]|%[0-9a-fA-F]{2})|[A-Za-z0-9\x80-\xff]+"));
/// A name and its value, in JSON or in a query, a form or a cookie.
static PAIR: LazyLock<Regex> =
    LazyLock::new(|| regex(r#""([^"]{1,64})"\s*:\s*"((?:[^"\\]|\\.)*)|([\w.-]{1,64})=([^&;\s]*)"#));
/// A JWT, or what follows a scheme.
static TOKEN: LazyLock<Regex> =
    LazyLock::new(|| regex(r"(eyJ[\w-]+\.[\w.-]+)|\b(?i:bearer|basic) +([\w.~+/=-]{8,})"));

fn regex(pattern: &str) -> Regex {
    Regex::new(&format!("(?-u){pattern}")).expect("the pattern is valid")
}

/// Each secret word's replacement.
#[derive(Default)]
struct Replacements(HashMap<Vec<u8>, Vec<u8>>);

/// A variable that is no secret stays a reference in `settings`. Everywhere else `${` is escaped, or a
/// client's text would be expanded on the machine that runs the case.
pub(super) fn replace_credentials(
    case: &mut Value,
    settings: &mut Value,
    checked: &[String],
    redact: &dyn Fn(&str) -> String,
) {
    let mut replacements = Replacements::default();
    checked.iter().for_each(|credential| replacements.add(credential.as_bytes()));
    let is_secret_setting = |key: &str, text: &str| {
        let is_password = key.contains("pass") || key.contains("secret");
        let shown = redact(text);
        shown.contains("***") || is_password || (sounds_secret(key) && shown != text)
    };
    visit("", settings, &mut |key, text| {
        if is_secret_setting(key, text) {
            replacements.add(text.as_bytes());
        }
    });
    visit("", case, &mut |key, text| {
        let (bytes, shown) = (bytes_of(key, text), redact(text));
        secret_spans(key, &bytes).into_iter().for_each(|span| replacements.add(&bytes[span]));
        // The words that have come from the configuration's variables.
        if shown != *text {
            let words = text.split(|it: char| !it.is_alphanumeric());
            words
                .filter(|word| word.len() >= DISTINCT_BYTES && !shown.contains(word))
                .for_each(|word| replacements.add(word.as_bytes()));
        }
    });

    let escaped = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace("${", "$${");
    visit("", settings, &mut |key, text| {
        *text = match redact(text) {
            _ if is_secret_setting(key, text) => {
                escaped(&replacements.apply(text.as_bytes(), |_| true))
            }
            shown if shown != *text => shown,
            _ => escaped(&replacements.apply(text.as_bytes(), |_| false)),
        };
    });
    visit("", case, &mut |key, text| {
        let bytes = bytes_of(key, text);
        let spans = secret_spans(key, &bytes);
        let replaced = replacements.apply(&bytes, |at| spans.iter().any(|span| span.contains(&at)));
        *text = if is_hex(key, text) { hex::encode(replaced) } else { escaped(&replaced) };
    });
}

/// Each string, with the key that it stands under.
fn visit(key: &str, value: &mut Value, see: &mut impl FnMut(&str, &mut String)) {
    match value {
        Value::String(text) => see(key, text),
        Value::Array(items) => items.iter_mut().for_each(|item| visit(key, item, see)),
        Value::Object(table) => table.iter_mut().for_each(|(key, value)| visit(key, value, see)),
        _ => {}
    }
}

fn is_hex(key: &str, text: &str) -> bool {
    key == "hex" && hex::decode(text).is_ok()
}

fn bytes_of(key: &str, text: &str) -> Vec<u8> {
    if is_hex(key, text) { hex::decode(text).unwrap_or_default() } else { text.into() }
}

fn names_a_credential(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    sounds_secret(&name)
        || matches!(&*name, "code" | "sig" | "pin" | "pwd" | "otp")
        || ["signature", "session", "jwt", "assertion"].iter().any(|it| name.contains(it))
        || name.ends_with("auth")
}

fn secret_spans(key: &str, text: &[u8]) -> Vec<Range<usize>> {
    let is_cookie = key.ends_with("cookie") && text.contains(&b'=');
    if names_a_credential(key) && !is_cookie {
        let scheme = text
            .iter()
            .position(|byte| *byte == b' ')
            .filter(|at| *at < 20 && key.ends_with("authorization"));
        return std::iter::once(scheme.unwrap_or(0)..text.len()).collect();
    }
    let value_if_secret = |pair: Captures| {
        let (name, value) = pair.get(1).zip(pair.get(2)).or(pair.get(3).zip(pair.get(4)))?;
        let name = String::from_utf8_lossy(name.as_bytes()).to_ascii_lowercase();
        let is_attribute = key == "set-cookie"
            && ["path", "domain", "max-age", "expires", "samesite"].contains(&&*name);
        ((is_cookie && !is_attribute) || names_a_credential(&name)).then(|| value.range())
    };
    let tokens =
        TOKEN.captures_iter(text).filter_map(|found| Some(found.get(1).or(found.get(2))?.range()));
    PAIR.captures_iter(text).filter_map(value_if_secret).chain(tokens).collect()
}

impl Replacements {
    fn add(&mut self, credential: &[u8]) {
        for word in WORD.captures_iter(credential).filter(|found| found.get(1).is_none()) {
            self.0.entry(word[0].into()).or_insert_with(|| random_like(&word[0]));
        }
    }

    /// `is_secret` tells by a word's offset whether it stands in a credential's place.
    fn apply(&self, text: &[u8], is_secret: impl Fn(usize) -> bool) -> Vec<u8> {
        let replace = |found: &Captures| {
            let word = found.get_match();
            let is_replaced =
                found.get(1).is_none() && (word.len() >= DISTINCT_BYTES || is_secret(word.start()));
            self.0
                .get(word.as_bytes())
                .filter(|_| is_replaced)
                .map_or(word.as_bytes(), Vec::as_slice)
                .to_vec()
        };
        WORD.replace_all(text, replace).into_owned()
    }
}

/// Of the same length. Digits stay digits, hexadecimal stays so, and a character keeps its width.
fn random_like(word: &[u8]) -> Vec<u8> {
    let radix = match word {
        _ if word.iter().all(u8::is_ascii_digit) => 10,
        _ if word.iter().all(u8::is_ascii_hexdigit) => 16,
        _ => 36,
    };
    let like = |it: char| [fastrand::digit(radix), 'é', '€', '😀'][it.len_utf8() - 1];
    let of_chunk = |chunk: std::str::Utf8Chunk| {
        [
            String::from_iter(chunk.valid().chars().map(like)).into_bytes(),
            vec![0xff; chunk.invalid().len()],
        ]
        .concat()
    };
    word.utf8_chunks().flat_map(of_chunk).collect()
}
