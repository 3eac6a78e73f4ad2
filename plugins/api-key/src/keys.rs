//! The keys listed in gateway.toml, held as hashes only.

use std::collections::BTreeMap;

use gatewright_sdk::settings::Secret;
use gatewright_sdk::{Error, Result};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::consumer::{Consumer, is_consumer_name, is_header_text};

pub(crate) type Hash = [u8; 32];

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct KeySetting {
    /// The consumer. Required.
    name: String,
    /// The key, of at least 16 bytes.
    key: Option<Secret>,
    /// In place of `key`: its hash.
    sha256: Option<String>,
    /// The services that it may call. Default: all.
    services: Option<Vec<String>>,
}

pub(crate) struct Keys(BTreeMap<Hash, Consumer>);

impl Keys {
    pub(crate) fn new(settings: Vec<KeySetting>) -> Result<Self> {
        if settings.is_empty() {
            return Err(Error::setting("keys", "no key could pass; list at least one"));
        }
        let mut keys = BTreeMap::new();
        for (index, setting) in settings.into_iter().enumerate() {
            let refuse = |(field, why)| Error::setting(format_args!("keys[{index}]{field}"), why);
            let hash = setting.hash().map_err(refuse)?;
            if let Some(Consumer { name, .. }) =
                keys.insert(hash, setting.consumer().map_err(refuse)?)
            {
                let why = format!("`{name}` has the same key; give each its own");
                return Err(Error::setting(format_args!("keys[{index}]"), why));
            }
        }
        Ok(Self(keys))
    }

    /// The time this takes depends on the hash alone, which tells nothing about any key.
    pub(crate) fn find(&self, key: &str) -> Option<&Consumer> {
        self.0.get(&sha256(key))
    }
}

/// The field at fault, and what to do about it.
type Mistake = (&'static str, &'static str);

impl KeySetting {
    fn hash(&self) -> Result<Hash, Mistake> {
        match (&self.key, &self.sha256) {
            (Some(key), None) if is_header_text(key.expose()) => Ok(sha256(key.expose())),
            (Some(_), None) => Err((
                ".key",
                "no client could send this in a header; use printable ASCII, \
                 with no space or line break at either end",
            )),
            (None, Some(digits)) => parse_hash(digits),
            (Some(_), Some(_)) => Err(("", "give either `key` or `sha256`, not both")),
            (None, None) => Err(("", "add `key`, or its hash as `sha256`")),
        }
    }

    fn consumer(self) -> Result<Consumer, Mistake> {
        if !is_consumer_name(&self.name) {
            return Err((".name", "expected 1 to 128 printable ASCII characters"));
        }
        if self.services.as_ref().is_some_and(|it| it.is_empty() || it.contains(&String::new())) {
            return Err((".services", "name the services, or remove the setting to allow all"));
        }
        Ok(Consumer { services: self.services, ..Consumer::named(self.name) })
    }
}

fn parse_hash(digits: &str) -> Result<Hash, Mistake> {
    let mut hash = Hash::default();
    if hex::decode_to_slice(digits, &mut hash).is_err() {
        return Err((
            ".sha256",
            "expected 64 hex digits, as `printf %s \"$KEY\" | sha256sum` gives",
        ));
    }
    if hash == sha256("") || hash == sha256("\n") {
        return Err((".sha256", "this is the hash of an empty key; hash the key again"));
    }
    Ok(hash)
}

pub(crate) fn sha256(key: &str) -> Hash {
    Sha256::digest(key).into()
}
