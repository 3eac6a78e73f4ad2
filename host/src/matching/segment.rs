//! The pattern for one segment of a path, or one label of a host.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Captures, Regex, escapes};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    Exact,
    Ignored,
}

impl Case {
    /// The canonical form of `text`, equal for all texts that compare equal under this `Case`.
    pub(super) fn key(self, text: &str) -> Cow<'_, str> {
        let may_fold = |byte: u8| byte.is_ascii_uppercase() || !byte.is_ascii();
        match self == Self::Ignored && text.bytes().any(may_fold) {
            true => fold_case(text).collect(),
            false => text.into(),
        }
    }
}

#[derive(Debug, Clone)]
pub(super) enum Segment {
    /// Decoded text. The empty one stands for a trailing slash.
    Literal(Box<str>),
    /// `*`, the only wildcard that matches an empty segment.
    Any,
    /// `{name}`.
    Capture(Arc<str>),
    /// A segment that needs a regex: `*.html`, `v?`, `{name}.json`, `{id:[0-9]+}`.
    Mixed(Box<Mixed>),
}

#[derive(Debug, Clone)]
pub(super) struct Mixed {
    regex: Regex,
    names: Vec<Arc<str>>,
}

impl Segment {
    pub(super) fn parse(source: &str) -> Result<Self, String> {
        if source == "*" {
            return Ok(Self::Any);
        }
        if !source.contains(['*', '?', '{', '}']) {
            return Ok(Self::Literal(literal(source)?.into()));
        }
        if let Some((variable, "")) = split_variable(source)
            && !variable.contains(':')
        {
            return Ok(Self::Capture(capture_name(variable)?));
        }
        Mixed::parse(source).map(|mixed| Self::Mixed(Box::new(mixed)))
    }

    /// `text` is still escaped.
    pub(super) fn matches(&self, text: &str, case: Case) -> bool {
        match self {
            Self::Any => true,
            Self::Capture(_) => !text.is_empty(),
            Self::Literal(_) | Self::Mixed(_) => self.matches_decoded(&escapes::decode(text), case),
        }
    }

    pub(super) fn matches_decoded(&self, text: &str, case: Case) -> bool {
        match self {
            Self::Any => true,
            Self::Capture(_) => !text.is_empty(),
            Self::Literal(literal) if case == Case::Exact => **literal == *text,
            Self::Literal(literal) if literal.is_ascii() && text.is_ascii() => {
                literal.eq_ignore_ascii_case(text)
            }
            Self::Literal(literal) => fold_case(literal).eq(fold_case(text)),
            Self::Mixed(mixed) => !text.is_empty() && mixed.matches(text, case),
        }
    }

    /// Adds what this captures of `text`, which it matches.
    pub(super) fn capture(&self, text: &str, case: Case, captures: &mut Captures) {
        match self {
            Self::Capture(name) => captures.push((name.clone(), text.to_owned())),
            Self::Mixed(mixed) if !mixed.names.is_empty() => mixed.capture(text, case, captures),
            _ => {}
        }
    }

    pub(super) fn capture_names(&self) -> &[Arc<str>] {
        match self {
            Self::Capture(name) => std::slice::from_ref(name),
            Self::Mixed(mixed) => &mixed.names,
            Self::Literal(_) | Self::Any => &[],
        }
    }

    pub(super) fn as_literal(&self) -> Option<&str> {
        match self {
            Self::Literal(literal) => Some(literal),
            _ => None,
        }
    }

    /// Whether this is sure to match all that `other` does.
    pub(super) fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Literal(literal)) => self.matches_decoded(literal, Case::Exact),
            (Self::Any, _) | (Self::Capture(_), Self::Capture(_) | Self::Mixed(_)) => true,
            (Self::Mixed(ours), Self::Mixed(theirs)) => ours.regex == theirs.regex,
            _ => false,
        }
    }
}

impl Mixed {
    fn parse(source: &str) -> Result<Self, String> {
        let mut regex = String::new();
        let mut names = Vec::new();
        let mut rest = source;
        while let Some(start) = rest.find(['*', '?', '{', '}']) {
            regex += &regex::escape(&literal(&rest[..start])?);
            rest = &rest[start..];
            if rest.starts_with("**") || rest.starts_with("{*") {
                return Err(format!(
                    "`**` and `{{*name}}` stand for whole segments, so `{source}` cannot hold \
                     one; use `*` or `{{name}}` within a segment"
                ));
            } else if let Some(after) = rest.strip_prefix('*') {
                regex += ".*";
                rest = after;
            } else if let Some(after) = rest.strip_prefix('?') {
                regex += ".";
                rest = after;
            } else {
                let (variable, after) = split_variable(rest)
                    .ok_or("its braces do not pair up; write a capture as `{name}`")?;
                let (name, constraint) = variable.split_once(':').unwrap_or((variable, ".*"));
                if constraint.is_empty() {
                    return Err(format!("`{{{variable}}}` lacks a regex; add one or drop the `:`"));
                }
                Regex::check(constraint)?;
                regex += &format!("(?<{}>{constraint})", group_name(names.len()));
                names.push(capture_name(name)?);
                rest = after;
            }
        }
        regex += &regex::escape(&literal(rest)?);
        Ok(Self { regex: Regex::whole(&regex)?, names })
    }

    fn matches(&self, text: &str, case: Case) -> bool {
        // If the caseless regex fails to compile, assume a match: running a guard too often is the
        // safe error.
        self.regex.is_match(text)
            || case == Case::Ignored
                && self.regex.caseless().is_none_or(|regex| {
                    regex.is_match(text)
                        || !text.is_ascii() && regex.is_match(&fold_case(text).collect::<String>())
                })
    }

    fn capture(&self, text: &str, case: Case, captures: &mut Captures) {
        let decoded = escapes::decode(text);
        let groups = self.regex.captures(&decoded).or_else(|| match case {
            Case::Exact => None,
            Case::Ignored => self.regex.caseless()?.captures(&decoded),
        });
        for (index, name) in self.names.iter().enumerate() {
            let group =
                groups.as_ref().and_then(|groups| groups.get_group_by_name(&group_name(index)));
            let value = group.map_or("", |group| {
                let original = |offset| escapes::original_offset(text, offset);
                &text[original(group.start)..original(group.end)]
            });
            captures.push((name.clone(), value.to_owned()));
        }
    }
}

/// Groups are found by name because a constraint may have groups of its own.
fn group_name(index: usize) -> String {
    format!("capture_{index}")
}

/// Splits `{inside}after`, where a regex inside may have braces of its own.
pub(super) fn split_variable(source: &str) -> Option<(&str, &str)> {
    let inside = source.strip_prefix('{')?;
    let mut depth = 0_usize;
    let mut characters = inside.char_indices();
    while let Some((offset, character)) = characters.next() {
        match character {
            '\\' => _ = characters.next(),
            '{' => depth += 1,
            '}' if depth == 0 => return Some((&inside[..offset], &inside[offset + 1..])),
            '}' => depth -= 1,
            _ => {}
        }
    }
    None
}

pub(super) fn capture_name(name: &str) -> Result<Arc<str>, String> {
    let is_valid = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-');
    if is_valid {
        Ok(name.into())
    } else if name.starts_with('*') {
        Err(format!("`{{{name}}}` can only be a path's first or last segment"))
    } else {
        Err(format!(
            "`{name}` cannot name a capture; start with a letter, and go on with letters, digits, \
             `_` and `-`"
        ))
    }
}

fn literal(source: &str) -> Result<String, String> {
    if source.contains(';') {
        return Err("routes ignore `;params`; remove them, or write a literal `;` as `%3B`".into());
    }
    if !escapes::are_well_formed(source) {
        return Err("`%` needs two hex digits after it; write a literal `%` as `%25`".into());
    }
    Ok(escapes::decode(source).into_owned())
}

/// Goes through upper case first, as Java does, where `ſ` equals `s` and `ı` and `İ` equal `i`.
fn fold_case(text: &str) -> impl Iterator<Item = char> {
    text.chars()
        .map(|character| if character == 'İ' { 'i' } else { character })
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase)
}
