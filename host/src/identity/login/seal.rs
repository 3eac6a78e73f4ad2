//! Values that only gateways with the cookie secret can read or make.
//!
//! Browsers keep these, so they are a stored format: `1.`, then in base64url the value's JSON as
//! a [`Cipher`] encrypts it. After `2.` the JSON is [compressed](super::compression).

use aws_lc_rs::error::Unspecified;
use aws_lc_rs::{digest, rand};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64_URL;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::compression::{compress, decompress};
use crate::exchange::{Failure, Kind};
use crate::runtime::cipher::Cipher;

const PLAIN: &str = "1.";
const COMPRESSED: &str = "2.";

pub(super) trait Sealed: Serialize + DeserializeOwned {
    /// Authenticated with the value, so that one kind of value cannot be substituted for another.
    const PURPOSE: &str;
    const IS_COMPRESSED: bool = false;
}

/// The first key encrypts. Every key is tried for decryption, which allows rotating the secret.
pub(super) struct Seal(Vec<Cipher>);

impl Seal {
    /// What is sealed in one `context` does not open in another, even with the same secret.
    pub(super) fn new<'a>(
        secrets: impl IntoIterator<Item = &'a str>,
        context: &str,
    ) -> Result<Self, Unspecified> {
        let key = |secret| Cipher::derive(secret, "gatewright login", context);
        secrets.into_iter().map(key).collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn close<T: Sealed>(&self, value: &T) -> Result<String, Failure> {
        let failed = || Failure::new(Kind::FilterFailed, "the login cannot be encrypted");
        let key = self.0.first().ok_or_else(failed)?;
        let mut bytes = serde_json::to_vec(value).map_err(|_| failed())?;
        if T::IS_COMPRESSED {
            bytes = compress(&bytes).map_err(|_| failed())?;
        }
        let bytes = key.encrypt(T::PURPOSE, bytes).map_err(|_| failed())?;
        let version = if T::IS_COMPRESSED { COMPRESSED } else { PLAIN };
        Ok(format!("{version}{}", BASE64_URL.encode(bytes)))
    }

    pub(super) fn open<T: Sealed>(&self, text: &[u8]) -> Option<T> {
        let compressed = text.strip_prefix(COMPRESSED.as_bytes());
        let bytes = BASE64_URL.decode(compressed.or(text.strip_prefix(PLAIN.as_bytes()))?).ok()?;
        let content = self.0.iter().find_map(|key| key.decrypt(T::PURPOSE, &bytes))?;
        let json = if compressed.is_some() { decompress(&content)? } else { content };
        serde_json::from_slice(&json).ok()
    }
}

/// 256 random bits as 43 characters, which also suits a PKCE verifier.
pub(super) fn random_text() -> Result<String, Failure> {
    let mut bytes = [0; 32];
    rand::fill(&mut bytes)
        .map_err(|_| Failure::new(Kind::FilterFailed, "the system gives no random bytes"))?;
    Ok(BASE64_URL.encode(bytes))
}

/// SHA-256 in base64url, which is also PKCE's `S256`.
pub(super) fn hash(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL.encode(digest::digest(&digest::SHA256, bytes.as_ref()))
}
