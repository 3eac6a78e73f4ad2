use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer};

use crate::sys::{self, lift};
use crate::{Error, ErrorKind, Result, message};

/// An `[issuers.NAME]` of gateway.toml, which `allow.issuers` must grant to the plugin. Its keys
/// and secrets stay in the gateway.
///
/// As a setting it is read from its name, and a name that is unknown or not granted refuses the
/// configuration.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// fn subject(issuer: &Issuer, token: &str) -> Result<Option<String>> {
///     match issuer.verify(token) {
///         Ok(claims) => Ok(claims.text("/sub")),
///         Err(Rejection::Token(_)) => Ok(None),
///         Err(Rejection::Host(error)) => Err(error),
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Issuer {
    name: String,
}

/// Why a token was not verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The token is not acceptable. The text is safe to show to the client.
    Token(String),
    /// The gateway could not tell, as when the issuer's keys cannot be fetched.
    Host(Error),
}

/// A verified token's payload, addressed by JSON pointer: `/realm_access/roles`. It is emptied
/// when the hook returns.
#[derive(Debug)]
pub struct Claims {
    raw: sys::Claims,
}

impl Issuer {
    /// The issuer of that name. Nothing is checked until it is used.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into() }
    }

    /// Its name in gateway.toml.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// For `configure`: fails unless the issuer exists and is granted.
    pub fn require(&self) -> Result<()> {
        lift(sys::require_issuer(&self.name))
    }

    /// As [`require`](Self::require), and the issuer must have the settings that
    /// [`introspect`](Self::introspect) needs.
    pub fn require_introspection(&self) -> Result<()> {
        lift(sys::require_introspection(&self.name))
    }

    /// Checks a token's signature, issuer, audience and time, and that no logout has revoked it.
    pub fn verify(&self, token: &str) -> Result<Claims, Rejection> {
        sys::verify(&self.name, token).map(Claims::new)
    }

    /// As [`verify`](Self::verify), and the issuer must say that the token is still active. Its
    /// answer is cached, and adds to the claims.
    pub fn introspect(&self, token: &str) -> Result<Claims, Rejection> {
        sys::introspect(&self.name, token).map(Claims::new)
    }
}

impl<'de> Deserialize<'de> for Issuer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let issuer = Self::named(String::deserialize(deserializer)?);
        issuer.require().map_err(D::Error::custom)?;
        Ok(issuer)
    }
}

/// With `?`, a bad token fails the request with 500. Match on the rejection to answer 401.
impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Token(reason) => Self::new(ErrorKind::Invalid, reason),
            Rejection::Host(error) => error,
        }
    }
}

impl Claims {
    pub(crate) fn new(raw: sys::Claims) -> Self {
        Self { raw }
    }

    /// A string, number or boolean, as text.
    pub fn text(&self, pointer: &str) -> Option<String> {
        self.raw.text(pointer)
    }

    /// An array's strings, or a lone string as a list of one.
    pub fn texts(&self, pointer: &str) -> Vec<String> {
        self.raw.texts(pointer)
    }

    /// Any claim, objects and arrays too. `None` if the token lacks it.
    pub fn json_at<T: DeserializeOwned>(&self, pointer: &str) -> Result<Option<T>> {
        self.raw.json_at(pointer).map(|json| message::parse_json(json.as_bytes())).transpose()
    }

    /// The whole payload. Asking for a few claims by pointer is cheaper.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        message::parse_json(self.raw.json().as_bytes())
    }
}
