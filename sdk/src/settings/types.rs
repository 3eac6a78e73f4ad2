//! Values that settings often hold, each checked as it is read.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use gatewright_rules::headers::is_valid_name;
use gatewright_rules::units::{self, SIZE_FORM, TIME_FORM};
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};

use crate::{Error, ErrorKind, Result};

/// A length of time with its unit: `"250ms"`, `"1.5s"`, `"2m"`, `"1h"` or `"90d"`.
///
/// `*duration` is the `std::time::Duration`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Duration(std::time::Duration);

impl Duration {
    /// That many seconds, as for a default.
    pub const fn from_secs(seconds: u64) -> Self {
        Self(std::time::Duration::from_secs(seconds))
    }
}

impl FromStr for Duration {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        units::duration(text).map(Self).map_err(|cause| Error::new(ErrorKind::Invalid, cause))
    }
}

impl Deref for Duration {
    type Target = std::time::Duration;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl From<Duration> for std::time::Duration {
    fn from(duration: Duration) -> Self {
        duration.0
    }
}

impl From<std::time::Duration> for Duration {
    fn from(duration: std::time::Duration) -> Self {
        Self(duration)
    }
}

impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Parsed { expected: TIME_FORM, parse: Self::from_str })
    }
}

/// A number of bytes with its unit: `"512B"`, `"1.5KiB"`, `"1MiB"` or `"2GB"`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size(u64);

impl Size {
    /// That many bytes, as for a default.
    pub const fn from_bytes(bytes: u64) -> Self {
        Self(bytes)
    }

    /// The number of bytes.
    pub const fn bytes(self) -> u64 {
        self.0
    }
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        units::bytes(text).map(Self).map_err(|cause| Error::new(ErrorKind::Invalid, cause))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Parsed { expected: SIZE_FORM, parse: Self::from_str })
    }
}

/// A well-formed header name, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HeaderName(String);

const A_HEADER_NAME: &str = r#"a header name, such as "X-Tenant""#;

impl HeaderName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for HeaderName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        if !is_valid_name(name) {
            return Err(expected(A_HEADER_NAME));
        }
        Ok(Self(name.to_ascii_lowercase()))
    }
}

impl AsRef<str> for HeaderName {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for HeaderName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for HeaderName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Parsed { expected: A_HEADER_NAME, parse: Self::from_str })
    }
}

/// A string of at least 16 bytes that cannot be printed by accident.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for Secret {
    type Err = Error;

    fn from_str(secret: &str) -> Result<Self> {
        if secret.len() < 16 {
            return Err(expected("at least 16 bytes; `openssl rand -hex 32` makes a good secret"));
        }
        Ok(Self(secret.to_owned()))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Parsed { expected: "a secret", parse: Self::from_str })
    }
}

fn expected(what: &str) -> Error {
    Error::new(ErrorKind::Invalid, format!("expected {what}"))
}

struct Parsed<T> {
    expected: &'static str,
    parse: fn(&str) -> Result<T>,
}

impl<T> Visitor<'_> for Parsed<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text).map_err(E::custom)
    }
}
