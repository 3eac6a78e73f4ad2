//! JavaScript and Java read some characters of a pattern as themselves where the validator needs a
//! backslash: a brace that is no quantifier, and a dash behind a class as in `[\w-.]`.

pub(crate) fn escape_literals(pattern: &str) -> String {
    let (mut escaped, mut rest, mut is_in_class) = (String::new(), pattern, false);
    while let Some(first) = rest.chars().next() {
        let (token, after) = rest.split_at(token_length(rest));
        let follows_class = [r"\w", r"\d", r"\s"].iter().any(|it| escaped.ends_with(it));
        if matches!(token, "{" | "}") || token == "-" && is_in_class && follows_class {
            escaped.push('\\');
        }
        is_in_class = first == '[' || is_in_class && first != ']';
        escaped.push_str(token);
        rest = after;
    }
    escaped
}

/// Of an escape, a quantifier in braces, or else one character.
fn token_length(rest: &str) -> usize {
    let characters = |count| rest.chars().take(count).map(char::len_utf8).sum();
    match (rest.as_bytes(), rest.find('}')) {
        ([b'\\', b'p' | b'P' | b'u' | b'x', b'{', ..], Some(end)) => end + 1,
        ([b'\\', ..], _) => characters(2),
        ([b'{', b'0'..=b'9', ..], Some(end))
            if rest[1..end].bytes().all(|it| it.is_ascii_digit() || it == b',') =>
        {
            end + 1
        }
        _ => characters(1),
    }
}
