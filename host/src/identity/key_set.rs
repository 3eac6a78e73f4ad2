//! An issuer's keys at one time, with the tokens they have verified.

use std::sync::Arc;

use super::claims::Claims;
use super::key::Key;
use super::token::Token;
use crate::runtime::sized_cache::{self, SizedCache};

const CACHE_BYTES: u64 = 64 << 20;
const TYPICAL_ENTRY_BYTES: u64 = 3 << 10;

/// What the cache itself spends on an entry.
const ENTRY_OVERHEAD: usize = 128;

/// The cache belongs to the keys, so that no token can outlast the key that verified it.
pub(super) struct KeySet {
    keys: Vec<Key>,
    verified: SizedCache<Box<str>, Verified>,
}

#[derive(Clone)]
pub(super) struct Verified {
    pub(super) claims: Arc<Claims>,
    pub(super) until: f64,
    /// False if the token lacks our audience or client, which introspection may yet supply.
    pub(super) is_for_us: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Signature {
    Good,
    Bad,
    /// No key here made it, but a newer one may have.
    UnknownKey,
}

impl KeySet {
    pub(super) fn new(keys: Vec<Key>) -> Self {
        let entries = CACHE_BYTES / TYPICAL_ENTRY_BYTES;
        let verified = sized_cache::new::<Box<str>, Verified>(entries, CACHE_BYTES, |token, it| {
            token.len() + it.claims.bytes() + ENTRY_OVERHEAD
        });
        Self { keys, verified }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub(super) fn has_exactly(&self, keys: &[Key]) -> bool {
        self.keys.iter().map(|key| &key.spec).eq(keys.iter().map(|key| &key.spec))
    }

    /// Verifies the signature. A key is skipped if both it and the token have a key id, and these
    /// differ.
    pub(super) fn check(&self, token: &Token<'_>) -> Signature {
        let mut verdict = Signature::UnknownKey;
        let named = token.payload.get("iss").and_then(|iss| iss.as_str());
        let may_sign = |key: &&Key| key.spec.issuer.as_deref().is_none_or(|it| Some(it) == named);
        for key in self.keys.iter().filter(may_sign) {
            match (&key.spec.id, &token.key_id) {
                (Some(own), Some(named)) if own != named => continue,
                (Some(_), Some(_)) => verdict = Signature::Bad,
                _ => {}
            }
            if key.verifies(token.algorithm, token.signed, &token.signature) {
                return Signature::Good;
            }
        }
        verdict
    }

    pub(super) fn recall(&self, token: &str, now: f64) -> Option<Verified> {
        let verified = self.verified.get(token)?;
        if now >= verified.until {
            self.verified.remove(token);
            return None;
        }
        Some(verified)
    }

    pub(super) fn remember(&self, token: &str, verified: Verified) {
        self.verified.insert(token.into(), verified);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_is_bounded_in_bytes() {
        let keys = KeySet::new(Vec::new());
        let padding = "x".repeat(32_000);
        let claims = Arc::new(Claims::new("{}".into(), serde_json::Map::new()));
        let verified = Verified { claims, until: 100.0, is_for_us: true };
        for number in 0..3000 {
            keys.remember(&format!("{number}{padding}"), verified.clone());
        }
        assert!((1000..=CACHE_BYTES as usize / 32_000).contains(&keys.verified.len()));
    }
}
