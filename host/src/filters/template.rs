//! Text with places for a request's values: `{id}` for a capture, `{attribute:NAME}` for an
//! attribute, `{{` and `}}` for braces.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Deserializer};

use crate::config::{ConfigError, Located, Location, nearest};
use crate::exchange::Exchange;

/// All but RFC 3986's unreserved characters.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// A capture is already path text. What is escaped here would mean something else in a URL.
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED
    .remove(b'%')
    .remove(b'/')
    .remove(b'!')
    .remove(b'$')
    .remove(b'&')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b'+')
    .remove(b',')
    .remove(b'=')
    .remove(b':')
    .remove(b'@');
const ESCAPED_IN_COMPONENT: &AsciiSet = &ESCAPED.remove(b'%');

const UNBALANCED: &str = "a brace in this template has no partner; write `{name}` for a capture, \
     `{attribute:name}` for an attribute, `{{` and `}}` for braces";

pub(crate) struct Template {
    parts: Vec<Part>,
    location: Location,
}

enum Part {
    Text(String),
    Capture(String),
    Attribute(String),
}

/// Where in a URL a value lands.
#[derive(Clone, Copy)]
enum Place {
    Authority,
    Path,
    Query,
}

impl Template {
    pub(crate) fn parse(text: &Located<String>) -> Result<Self, ConfigError> {
        let mut parts = Vec::new();
        let mut rest = text.as_str();
        while let Some(brace) = rest.find(['{', '}']) {
            let (before, from_brace) = rest.split_at(brace);
            parts.push(Part::Text(before.into()));
            if from_brace.starts_with("{{") || from_brace.starts_with("}}") {
                parts.push(Part::Text(from_brace[..1].into()));
                rest = &from_brace[2..];
                continue;
            }
            let inside = from_brace.strip_prefix('{').and_then(|it| it.split_once('}'));
            let (name, after) = inside.ok_or_else(|| text.location.error(UNBALANCED))?;
            parts.push(match name.strip_prefix("attribute:") {
                Some(attribute) => Part::Attribute(attribute.into()),
                None => Part::Capture(name.into()),
            });
            rest = after;
        }
        parts.push(Part::Text(rest.into()));
        Ok(Self { parts, location: text.location.clone() })
    }

    /// Fails unless the route captures every name that the template asks for.
    pub(crate) fn check_captures(&self, route: &str, known: &[&str]) -> Result<(), ConfigError> {
        for part in &self.parts {
            if let Part::Capture(name) = part
                && !known.contains(&name.as_str())
            {
                let fix = match nearest(name, known.iter().copied()) {
                    Some(near) => format!("did you mean `{{{near}}}`?"),
                    None => "capture it in each of the route's patterns, or write `{{` and `}}` for braces".into(),
                };
                let cause = format!("{route} does not capture `{{{name}}}`");
                return Err(self.location.error(cause).with_fix(fix));
            }
        }
        Ok(())
    }

    /// A URL or a part of one, in which no value can stand for more than itself.
    /// None if an attribute is not set.
    pub(crate) fn url(&self, exchange: &Exchange) -> Option<String> {
        let mut url = String::new();
        for part in &self.parts {
            let value: Cow<str> = match part {
                Part::Text(text) => text.into(),
                Part::Attribute(name) => {
                    utf8_percent_encode(exchange.attributes.get(name)?, ESCAPED).into()
                }
                Part::Capture(name) => {
                    let value = exchange.facts.capture(name)?;
                    let escaped = match Place::at_end_of(&url) {
                        // `{*rest}` starts with the slash that ends an authority.
                        Place::Authority if value.starts_with('/') => ESCAPED_IN_PATH,
                        Place::Path => ESCAPED_IN_PATH,
                        Place::Authority | Place::Query => ESCAPED_IN_COMPONENT,
                    };
                    // `/{rest}` must not give `//`, which as a redirect would lead off the site.
                    let value =
                        if url.ends_with('/') { value.trim_start_matches('/') } else { value };
                    utf8_percent_encode(value, escaped).into()
                }
            };
            url.push_str(&value);
        }
        Some(url)
    }
}

impl Place {
    fn at_end_of(url: &str) -> Self {
        let after_scheme = url.split_once("//").filter(|(scheme, _)| !scheme.contains('/'));
        if url.contains(['?', '#']) {
            Self::Query
        } else if after_scheme.map_or(url, |(_, rest)| rest).contains('/') {
            Self::Path
        } else {
            Self::Authority
        }
    }
}

impl<'de> Deserialize<'de> for Template {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Located::<String>::deserialize(deserializer)?;
        Self::parse(&text).map_err(|_| serde::de::Error::custom(UNBALANCED))
    }
}
