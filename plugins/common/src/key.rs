//! Whose bucket, counter or lease a request uses.

use std::fmt::Write;
use std::net::IpAddr;

use gatewright_sdk::prelude::*;
use serde::Deserialize;
use sha2::{Digest, Sha256};

/// Longer keys are hashed, so that a bucket's size does not depend on what a client sends.
const MAX_KEY: usize = 200;

#[derive(Deserialize, PartialEq)]
#[serde(try_from = "String")]
pub enum Kind {
    Consumer,
    Subject,
    Header(HeaderName),
    Ip,
    Route,
}

impl TryFrom<String> for Kind {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match (text.as_str(), text.strip_prefix("header:")) {
            (_, Some(name)) => name.trim().parse().map(Self::Header),
            ("consumer", _) => Ok(Self::Consumer),
            ("subject", _) => Ok(Self::Subject),
            ("ip", _) => Ok(Self::Ip),
            ("route", _) => Ok(Self::Route),
            _ => Err("expected `consumer`, `subject`, `header:NAME`, `ip` or `route`".into()),
        }
    }
}

impl Kind {
    /// Adds who the caller is to `key`, if the request says.
    fn push(&self, key: &mut String, exchange: &Exchange) -> Option<()> {
        let attribute = |name| exchange.attribute(name).filter(|value| !value.is_empty());
        match self {
            Self::Consumer => key.extend(["consumer=", &attribute("consumer")?]),
            Self::Subject => {
                // A token without a subject is known by its other claims.
                let subject = attribute("subject").map(|it| ("subject=", it));
                let (kind, user) =
                    subject.or_else(|| Some(("claims=", attribute("subject.claims")?)))?;
                key.extend([kind, &attribute("subject.issuer").unwrap_or_default(), "\n", &user]);
            }
            Self::Header(name) => {
                // Always hashed: it may be a credential, and keys are visible in Redis.
                let value = exchange.request().header_bytes(name).filter(|it| !it.is_empty())?;
                key.extend(["header:", name.as_str(), "=", &hash(&value)]);
            }
            Self::Ip => push_network(key, exchange.client_ip()),
            Self::Route => key.push_str("route"),
        }
        Some(())
    }

    fn abbreviation(&self) -> &str {
        match self {
            Self::Consumer => "C",
            Self::Subject => "S",
            Self::Header(name) => name.as_str(),
            Self::Ip => "I",
            Self::Route => "R",
        }
    }
}

#[derive(PartialEq)]
pub struct Keys {
    kinds: Vec<Kind>,
    prefix: String,
    is_per_route: bool,
}

impl Keys {
    /// From the settings `key` and `bucket`. Entries with another `size` count apart, unless they
    /// name one bucket.
    pub fn new(kinds: Option<Vec<Kind>>, shared: Option<String>, size: &str) -> Result<Self> {
        let kinds = kinds.unwrap_or_else(|| vec![Kind::Consumer, Kind::Subject, Kind::Ip]);
        if kinds.is_empty() {
            let why = r#"name what to count by, or write "route" to count all callers together"#;
            return Err(Error::setting("key", why));
        }
        let prefix = match shared.as_deref() {
            Some("") => return Err(Error::setting("bucket", "give a name, or remove the setting")),
            Some(name) => format!("bucket\n{name}\n"),
            None => {
                let kinds = Vec::from_iter(kinds.iter().map(Kind::abbreviation)).join(",");
                format!("{size} {kinds}\n")
            }
        };
        Ok(Self { kinds, prefix, is_per_route: shared.is_none() })
    }

    pub fn counts_like(&self, other: &Self) -> bool {
        self.kinds == other.kinds
    }

    /// The key's parts are a line each, and only the last can come from a client. With the
    /// key comes what the caller was counted by.
    pub fn of(&self, exchange: &Exchange, entry: &str) -> (String, &Kind) {
        let mut key = String::with_capacity(MAX_KEY);
        key.push_str(&self.prefix);
        if self.is_per_route {
            key.extend([entry, "\n", &exchange.route_id(), "\n"]);
        }
        // Callers who cannot be told apart share a bucket; leaving a header out must not pay.
        let mut kinds = self.kinds.iter().chain([&Kind::Route]);
        let kind = kinds.find(|kind| kind.push(&mut key, exchange).is_some());
        (if key.len() > MAX_KEY { hash(key.as_bytes()) } else { key }, kind.unwrap_or(&Kind::Route))
    }
}

/// Adds the address by which a client is counted.
pub fn push_network(key: &mut String, address: IpAddr) {
    // Writing to a `String` cannot fail.
    let _ = match address.to_canonical() {
        IpAddr::V4(address) => write!(key, "ip={address}"),
        // One subscriber usually has a whole /64.
        IpAddr::V6(address) => write!(key, "ip={:x}/64", address.to_bits() >> 64),
    };
}

fn hash(bytes: &[u8]) -> String {
    hex::encode(&Sha256::digest(bytes)[..16])
}
