//! Tests on named values: headers, query parameters, cookies and attributes.

mod expectation;
pub(super) mod sources;

use std::fmt;
use std::marker::PhantomData;

use http::HeaderName;
use schemars::{Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde_json::json;

use super::{Reading, Request, parse};
use expectation::Expectation;

/// One of a condition's `header`, `query`, `cookie` and `attribute` keys.
#[derive(Debug, Clone)]
pub(super) enum Fields<N> {
    /// A name or a list of names, of which one must be present.
    AnyPresent(Vec<N>),
    /// A table, all of which must hold.
    All(Vec<(N, Expectation)>),
}

/// The fields that a route can match on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Header,
    Query,
    Cookie,
}

impl Kind {
    pub(super) const ALL: [Self; 3] = [Self::Header, Self::Query, Self::Cookie];
}

/// A field that a request must have, with this value if there is one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Need<'a> {
    pub(super) kind: Kind,
    pub(super) name: &'a str,
    pub(super) value: Option<&'a str>,
}

impl<N> Default for Fields<N> {
    fn default() -> Self {
        Self::All(Vec::new())
    }
}

impl<N: PartialEq + fmt::Display> Fields<N> {
    pub(super) fn is_empty(&self) -> bool {
        matches!(self, Self::All(entries) if entries.is_empty())
    }

    pub(super) fn hold(&self, meets: impl Fn(&N, &Expectation) -> bool) -> bool {
        match self {
            Self::AnyPresent(names) => names.iter().any(|name| meets(name, &Expectation::Present)),
            Self::All(entries) => entries.iter().all(|(name, expected)| meets(name, expected)),
        }
    }

    pub(super) fn names(&self) -> Vec<&N> {
        match self {
            Self::AnyPresent(names) => names.iter().collect(),
            Self::All(entries) => entries.iter().map(|(name, _)| name).collect(),
        }
    }

    /// See [`Condition::needs`](super::Condition::needs).
    pub(super) fn needs<'a>(&'a self, kind: Kind, text: fn(&N) -> &str) -> Vec<Vec<Need<'a>>> {
        let need = |name: &'a N, value: Option<&'a str>| Need { kind, name: text(name), value };
        let alternatives = |(name, expected): &'a (N, Expectation)| match expected {
            Expectation::Absent => None,
            Expectation::Present | Expectation::Regex(_) => Some(vec![need(name, None)]),
            Expectation::OneOf(values) => {
                Some(values.iter().map(|value| need(name, Some(value))).collect())
            }
        };
        match self {
            Self::AnyPresent(names) => vec![names.iter().map(|name| need(name, None)).collect()],
            Self::All(entries) => entries.iter().filter_map(alternatives).collect(),
        }
    }

    /// Whether these can hold if only the names that `may_come` accepts are ever present.
    pub(super) fn can_hold_with(&self, may_come: impl Fn(&N) -> bool) -> bool {
        self.hold(|name, expected| may_come(name) || matches!(expected, Expectation::Absent))
    }

    /// The texts that values are compared with.
    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        let entries = if let Self::All(entries) = self { &entries[..] } else { &[] };
        entries
            .iter()
            .flat_map(|(_, expected)| match expected {
                Expectation::OneOf(texts) => &texts[..],
                _ => &[],
            })
            .map(String::as_str)
    }

    /// Why these do not hold. It quotes no value, since either side's may be a secret.
    pub(super) fn explain(&self, kind: &str, meets: impl Fn(&N, &Expectation) -> bool) -> String {
        let is_present = |name| meets(name, &Expectation::Present);
        match self {
            Self::AnyPresent(names) => {
                let names: Vec<_> = names.iter().map(N::to_string).collect();
                format!("there is no {kind} {}", names.join(" or "))
            }
            Self::All(entries) => entries
                .iter()
                .filter(|(name, expected)| !meets(name, expected))
                .map(|(name, expected)| match expected {
                    _ if !is_present(name) => format!("there is no {kind} {name}"),
                    Expectation::Absent => format!("the {kind} {name} must be absent"),
                    Expectation::Regex(_) => format!("the {kind} {name} does not match the regex"),
                    _ => format!("the {kind} {name} has another value"),
                })
                .collect::<Vec<_>>()
                .join(", and "),
        }
    }

    /// Whether these are sure to hold whenever `other` do.
    pub(super) fn cover(&self, other: &Self) -> bool {
        match other {
            Self::AnyPresent(names) => names.iter().all(|theirs| {
                self.hold(|name, expected| name == theirs && expected.covers(&Expectation::Present))
            }),
            Self::All(entries) => self.hold(|name, expected| {
                entries.iter().any(|theirs| *name == theirs.0 && expected.covers(&theirs.1))
            }),
        }
    }
}

impl Fields<Header> {
    /// Whether these can hold once the request has the headers that `may_come` picks.
    pub(super) fn may_hold(
        &self,
        request: &Request,
        may_come: &dyn Fn(&HeaderName) -> bool,
    ) -> bool {
        self.hold(|name, expected| {
            may_come(&name.0) || expected.is_met_by_header(name, request, Reading::Own)
        })
    }
}

/// How [`Fields`] may be written: as names, or as a table of expectations.
pub(super) fn schema(_: &mut SchemaGenerator) -> Schema {
    let regex = json!({ "type": "string", "description": "Must match the whole value. Required." });
    let expected =
        json!({ "type": ["boolean", "string", "object"], "properties": { "regex": regex } });
    json_schema!({
        "type": ["array", "object"],
        "items": { "type": "string" },
        "additionalProperties": { "type": "array", "items": expected },
    })
}

impl<'de, N: Deserialize<'de>> Deserialize<'de> for Fields<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FieldsVisitor(PhantomData))
    }
}

struct FieldsVisitor<N>(PhantomData<N>);

impl<'de, N: Deserialize<'de>> Visitor<'de> for FieldsVisitor<N> {
    type Value = Fields<N>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a name, a list of names, or a table such as { NAME = \"value\" }")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        Ok(Fields::AnyPresent(vec![N::deserialize(name.into_deserializer())?]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, names: A) -> Result<Self::Value, A::Error> {
        parse::non_empty_list(names).map(Fields::AnyPresent)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Self::Value, A::Error> {
        let mut entries = Vec::new();
        while let Some(entry) = table.next_entry()? {
            entries.push(entry);
        }
        if entries.is_empty() {
            return Err(de::Error::custom(
                "an empty table tests nothing; add NAME = \"value\" or remove the key",
            ));
        }
        Ok(Fields::All(entries))
    }
}

/// The name of a header.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Header(pub(super) HeaderName);

/// The name of a query parameter, a cookie or an attribute.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Name(pub(super) Box<str>);

impl fmt::Display for Header {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse::from_text(deserializer, "a header name", |name| match name.parse() {
            // HTTP/2 uses `:authority` instead, so a client could evade the test by its choice of
            // version.
            Ok(http::header::HOST) => Err("test the host with the `host` key instead".into()),
            Ok(name) => Ok(Self(name)),
            Err(_) => Err(format!(
                "`{name}` is not a header name; to test a value write {{ NAME = \"value\" }}"
            )),
        })
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse::from_text(deserializer, "a name", |name| {
            if name.is_empty() || name.contains('=') {
                Err(format!("`{name}` is not a name; to test a value write {{ NAME = \"value\" }}"))
            } else {
                Ok(Self(name.into()))
            }
        })
    }
}
