//! The extra fields of the log line.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use gatewright_sdk::PROPERTIES;
use gatewright_sdk::prelude::*;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// With the filter's own 16, this stays within the gateway's 40 a line.
const MAX_FIELDS: usize = 20;

const TAKEN_NAMES: &str = "time level message plugin route request_id method path status \
    duration_ms bytes client_ip correlation_id consumer subject upstream outcome";

const CREDENTIAL_HEADERS: &str =
    "authorization proxy-authorization cookie set-cookie apikey api-key x-api-key";

#[cfg_attr(test, derive(schemars::JsonSchema), schemars(untagged))]
pub(crate) enum Field {
    Fixed(String),
    Read(Source),
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Source {
    Header(
        /// A header of the request.
        HeaderName,
    ),
    ResponseHeader(
        /// A header of the response.
        HeaderName,
    ),
    Attribute(
        /// An attribute that a filter has set.
        String,
    ),
    Property(
        /// A property of the request.
        String,
    ),
}

impl Field {
    pub(crate) fn read(&self, exchange: &Exchange) -> Option<Cow<'_, str>> {
        let value = match self {
            Self::Fixed(text) => return Some(Cow::Borrowed(text)),
            Self::Read(Source::Header(name)) => exchange.request().header(name),
            Self::Read(Source::ResponseHeader(name)) => exchange.response().header(name),
            Self::Read(Source::Attribute(name)) => exchange.attribute(name),
            Self::Read(Source::Property(name)) => exchange.property(name),
        };
        let mut value = value?;
        if self.is_url() {
            value.truncate(value.find(['?', '#']).unwrap_or(value.len()));
        }
        Some(Cow::Owned(value))
    }

    /// Such a header repeats a query, with any token that is in it.
    fn is_url(&self) -> bool {
        matches!(self, Self::Read(Source::Header(name) | Source::ResponseHeader(name))
            if matches!(name.as_str(), "referer" | "location"))
    }

    fn check(&self, name: &str) -> Result<()> {
        if name.is_empty() || TAKEN_NAMES.split(' ').any(|taken| taken == name) {
            return Err("this name is taken or empty; choose another".into());
        }
        match self {
            Self::Read(Source::Header(header) | Source::ResponseHeader(header)) => {
                check_header(header)
            }
            Self::Read(Source::Property(name)) if name == "request.target" => {
                Err("the query may hold credentials, and `path` has the rest; remove this".into())
            }
            Self::Read(Source::Property(name)) if !PROPERTIES.contains(&name.as_str()) => {
                Err(format!("there is no such property; there are {}", PROPERTIES.join(", "))
                    .into())
            }
            _ => Ok(()),
        }
    }
}

pub(crate) fn check(fields: &BTreeMap<String, Field>) -> Result<()> {
    if fields.len() > MAX_FIELDS {
        return Err(Error::setting("fields", format_args!("keep to {MAX_FIELDS} fields")));
    }
    fields.iter().try_for_each(|(name, it)| it.check(name).context(format_args!("fields.{name}")))
}

pub(crate) fn check_header(header: &HeaderName) -> Result<()> {
    if CREDENTIAL_HEADERS.split(' ').any(|known| known == header.as_str()) {
        return Err("this header holds credentials, which must not be logged; use another".into());
    }
    Ok(())
}

impl<'de> Deserialize<'de> for Field {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FieldVisitor)
    }
}

struct FieldVisitor;

impl<'de> Visitor<'de> for FieldVisitor {
    type Value = Field;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(r#"a string, or a table with one key, like { header = "User-Agent" }"#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Field, E> {
        Ok(Field::Fixed(text.to_owned()))
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Field, M::Error> {
        let source = Source::deserialize(de::value::MapAccessDeserializer::new(&mut map))?;
        match map.next_key::<de::IgnoredAny>()? {
            Some(_) => Err(de::Error::invalid_value(de::Unexpected::Map, &self)),
            None => Ok(Field::Read(source)),
        }
    }
}
