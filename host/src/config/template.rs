//! Text with places for a request's values: `{id}` for a capture, `{attribute:NAME}` for an
//! attribute, `{{` and `}}` for braces.

use serde::{Deserialize, Deserializer};

use super::schema::schema_from;
use super::{ConfigError, Located, Location, from_node, nearest};

const UNBALANCED: &str = "a brace in this template has no partner; write `{name}` for a capture, \
     `{attribute:name}` for an attribute, `{{` and `}}` for braces";

#[derive(Clone)]
pub(crate) struct Template {
    pub(crate) parts: Vec<Part>,
    pub(crate) location: Location,
}
schema_from!(Template, String::json_schema);

#[derive(Clone, PartialEq)]
pub(crate) enum Part {
    Text(String),
    Capture(String),
    Attribute(String),
}

impl Template {
    pub(crate) fn parse(text: &Located<String>) -> Result<Self, ConfigError> {
        let error = |cause| text.location.error(cause);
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
            let inside = inside.filter(|(name, _)| !name.contains('{'));
            let (name, after) = inside.ok_or_else(|| error(UNBALANCED))?;
            parts.push(match name.strip_prefix("attribute:") {
                Some("") => return Err(error("`{attribute:}` needs the attribute's name")),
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
                    None => "capture it in each of the route's patterns, or write `{{` and `}}` \
                             for braces"
                        .into(),
                };
                let which = self.location.quote_part(&format!("{{{name}}}"));
                let cause = format!("{route} has no capture {which}");
                return Err(self.location.error(cause).with_fix(fix));
            }
        }
        Ok(())
    }
}

impl PartialEq for Template {
    fn eq(&self, other: &Self) -> bool {
        self.parts == other.parts
    }
}

impl<'de> Deserialize<'de> for Template {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_node(deserializer, |node| Self::parse(&node.read()?))
    }
}
