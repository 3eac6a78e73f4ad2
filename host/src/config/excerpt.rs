//! The line under an error's message, with a caret, and with stars over its secrets.

use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use super::Location;
use super::location::SourceFile;
use super::secrets::sounds_secret;

/// How many characters of a long line are shown on each side of the caret's start.
const CONTEXT_CHARS: usize = 100;

/// A word that is given a value, by TOML's rules or by a mistake.
static ASSIGNMENT: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"([\w-]+)(?:["']?\s*[=:]|\s+["'])"#));
static KEYED_LINE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^[\s{]*(?:\[|["']?[\w.-]{1,24}["']?\s*=)"#));
/// The credentials of a URL, with or without its scheme.
static CREDENTIALS: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"://([^"]*)@|["']([^\s"':/]*:[^"/]*)@"#));
static QUERY: LazyLock<Regex> = LazyLock::new(|| pattern(r#"://[^\s"'?]*\?([^\s"']*)"#));
/// A reference, up to its default.
static REFERENCE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"\$\{(?:[A-Za-z_]\w*(?:\}|:-)|file:[^}]*\})"));

fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the patterns above are valid")
}

pub(super) fn write(f: &mut fmt::Formatter<'_>, location: &Location) -> fmt::Result {
    let Location { source, span, .. } = location;
    let (number, start) = source.line_at(span.start);
    let line = source.text[start..].split('\n').next().unwrap_or_default();
    if line.trim().is_empty() {
        return Ok(());
    }
    let characters = starred(source, start, line);
    let column = source.text[start..span.start].chars().count();
    let width = source.text[span.start..span.end.min(start + line.len())].chars().count();

    let shown = column.saturating_sub(CONTEXT_CHARS)..characters.len().min(column + CONTEXT_CHARS);
    let before = if shown.start > 0 { "..." } else { "" };
    let after = if shown.end < characters.len() { "..." } else { "" };
    let indent = " ".repeat(before.len() + column - shown.start);
    let text: String = characters[shown].iter().collect();
    let gutter = " ".repeat(number.to_string().len());
    let carets = "^".repeat(width.clamp(1, CONTEXT_CHARS));
    write!(f, "\n  {number} | {before}{text}{after}\n  {gutter} | {indent}{carets}")
}

/// One character for each of the line's, so that the caret stays in place.
fn starred(source: &SourceFile, start: usize, line: &str) -> Vec<char> {
    let mut hidden = vec![false; line.len()];
    let mut set = |range: Range<usize>, hide: bool| {
        hidden[range.start.min(line.len())..range.end.min(line.len())].fill(hide);
    };
    let guessed_from = match &source.secrets {
        Some(spans) => {
            let spans = &spans[spans.partition_point(|span| span.end <= start)..];
            for span in spans.iter().take_while(|span| span.start < start + line.len()) {
                set(span.start.saturating_sub(start)..span.end - start, true);
            }
            // The parser reports no comments, and an old secret is often kept in one.
            line.find('#').and_then(|comment| Some(comment + first_secret(&line[comment..])?))
        }
        None if continues_a_secret(&source.text[..start], line) => Some(0),
        None => first_secret(line),
    };
    if let Some(from) = guessed_from {
        set(from..line.len(), true);
    }
    for captures in CREDENTIALS.captures_iter(line).chain(QUERY.captures_iter(line)) {
        captures.iter().skip(1).flatten().for_each(|part| set(part.range(), true));
    }
    for reference in REFERENCE.find_iter(line) {
        set(reference.range(), false);
    }
    let shown = line.char_indices().map(|(at, c)| match c {
        '"' | '\'' | ' ' => c,
        '[' | ']' | '{' | '}' | ',' | '=' if source.secrets.is_none() => c,
        _ if hidden[at] => '*',
        '\t' => ' ',
        _ if c.is_control() => char::REPLACEMENT_CHARACTER,
        _ => c,
    });
    shown.collect()
}

/// Where the first secret may start in text that has no structure to go by.
fn first_secret(text: &str) -> Option<usize> {
    let secret = ASSIGNMENT.captures_iter(text).find(|captures| sounds_secret(&captures[1]))?;
    Some(secret.get(0)?.end())
}

/// Whether `line` may be the rest of a list or a long string that is a secret.
fn continues_a_secret(before: &str, line: &str) -> bool {
    !KEYED_LINE.is_match(line)
        && before.lines().rfind(|line| KEYED_LINE.is_match(line)).and_then(first_secret).is_some()
}
