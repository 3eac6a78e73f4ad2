//! Java's regexes and replacements, in the syntax of the `regex` crate.

use std::iter::Peekable;
use std::str::Chars;

use regex::Regex;

use super::remark::Translated;
use super::text::Text;

const POSIX_CLASSES: [&str; 13] = [
    "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank",
    "Cntrl", "XDigit", "Space",
];

pub(super) fn regex(text: &Text<'_>) -> Translated<Regex> {
    let java_only = |cause: &str| {
        text.refuse(format!("the regex needs Java's engine ({cause}); write it without that"))
    };
    let translated = translate(&text.fixed()?).map_err(java_only)?;
    Regex::new(&translated).map_err(|error| {
        // The lines before the last repeat the regex.
        let error = error.to_string();
        java_only(error.lines().last().unwrap_or_default().trim_start_matches("error: "))
    })
}

/// Rewrites what the two engines spell differently, and refuses what both accept with different
/// meanings. What only Java accepts is left for the compiler to refuse.
fn translate(java: &str) -> Result<String, &'static str> {
    let (mut out, mut chars) = (String::new(), java.chars().peekable());
    let (mut classes, mut follows_quantifier) = (0_usize, false);
    while let Some(c) = chars.next() {
        match c {
            '\\' => escape(&mut chars, &mut out, classes > 0)?,
            '+' if follows_quantifier => return Err("a possessive quantifier"),
            '~' if classes > 0 => out.push_str(r"\~"),
            '(' if classes == 0 && chars.next_if_eq(&'?').is_some() => {
                if chars.clone().take_while(char::is_ascii_alphabetic).any(|flag| flag == 'U') {
                    return Err("the flag U");
                }
                out.push_str("(?");
            }
            _ => {
                classes = (classes + usize::from(c == '[')).saturating_sub(usize::from(c == ']'));
                out.push(c);
            }
        }
        follows_quantifier = classes == 0 && matches!(c, '*' | '+' | '?' | '}');
    }
    Ok(out)
}

fn escape(
    chars: &mut Peekable<Chars<'_>>,
    out: &mut String,
    is_in_class: bool,
) -> Result<(), &'static str> {
    match chars.next().ok_or("a backslash at the end")? {
        'Q' => {
            while let Some(c) = chars.next() {
                if c == '\\' && chars.next_if_eq(&'E').is_some() {
                    break;
                }
                out.push_str(&regex::escape(&c.to_string()));
            }
        }
        kind @ ('p' | 'P' | 'x') if chars.next_if_eq(&'{').is_some() => {
            let name: String = chars.take_while(|&c| c != '}').collect();
            let class =
                format!("[:{}{}:]", if kind == 'P' { "^" } else { "" }, name.to_lowercase());
            out.push_str(&match POSIX_CLASSES.contains(&name.as_str()) {
                true if is_in_class => class,
                true => format!("[{class}]"),
                false => format!("\\{kind}{{{name}}}"),
            });
        }
        'v' => return Err("\\v"),
        letter if letter.is_ascii_alphanumeric() => out.extend(['\\', letter]),
        literal => out.push_str(&regex::escape(&literal.to_string())),
    }
    Ok(())
}

pub(super) fn replacement(text: &Text<'_>, regex: &Regex) -> Translated<String> {
    // Spring leaves a placeholder that it cannot resolve, so `${name}` works without the backslash.
    let is_group = |name: &str| regex.capture_names().flatten().any(|group| group == name);
    let mut java = String::new();
    for c in text.replace("$\\", "$").chars() {
        match text.reader.variables.borrow_mut().reclaim(c, is_group) {
            Some(group) => java.extend(["${", &group, "}"]),
            None => java.push(c),
        }
    }
    let (mut out, mut chars) = (String::new(), java.chars().peekable());
    while let Some(c) = chars.next() {
        match (c, if c == '\\' { chars.next() } else { None }) {
            (_, Some('$')) => out.push_str("$$"),
            ('$', None) => {
                let cause = "the replacement has a $ that names no group of the regex";
                let group = group(&mut chars, regex).ok_or_else(|| text.refuse(cause))?;
                let ends = chars.peek().is_none_or(|&next| "/.-?&;,: $".contains(next));
                out.push_str(&if ends { format!("${group}") } else { format!("${{{group}}}") });
            }
            (_, Some(literal)) | (literal, None) => out.push(literal),
        }
    }
    Ok(out)
}

/// Java takes as many digits as still name a group.
fn group(chars: &mut Peekable<Chars<'_>>, regex: &Regex) -> Option<String> {
    if chars.next_if_eq(&'{').is_some() {
        let name: String = chars.take_while(|&c| c != '}').collect();
        return regex.capture_names().flatten().any(|group| group == name).then_some(name);
    }
    let mut number = chars.next()?.to_digit(10)? as usize;
    while let Some(digit) = chars.peek().and_then(|c| c.to_digit(10))
        && number * 10 + (digit as usize) < regex.captures_len()
    {
        number = number * 10 + digit as usize;
        chars.next();
    }
    (number < regex.captures_len()).then(|| number.to_string())
}
