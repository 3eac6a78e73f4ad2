//! The issuers whose tokens a filter accepts.

use gatewright_sdk::Claims;
use gatewright_sdk::prelude::*;

/// The gateway's word for a token whose `iss` is not the issuer's.
const NOT_OURS: &str = "the token is from another issuer";

pub(crate) struct Issuers {
    all: Vec<Issuer>,
    introspect: bool,
}

impl Issuers {
    pub(crate) fn new(all: Vec<Issuer>, introspect: bool) -> Result<Self> {
        if all.is_empty() {
            return Err(Error::setting("issuer", "name at least one issuer"));
        }
        if introspect {
            all.iter().try_for_each(Issuer::require_introspection).context("introspect")?;
        }
        Ok(Self { all, introspect })
    }

    /// The claims from the first issuer that accepts the token, or else the most telling refusal.
    pub(crate) fn check(&self, token: &str) -> Result<Claims, Rejection> {
        let check = if self.introspect { Issuer::introspect } else { Issuer::verify };
        let mut refusals = Vec::new();
        for issuer in &self.all {
            match check(issuer, token) {
                Ok(claims) => return Ok(claims),
                Err(refusal) => refusals.push(refusal),
            }
        }
        let best = refusals.into_iter().min_by_key(|refusal| match refusal {
            // The token may be good, and the client should keep it.
            Rejection::Host(_) => 0,
            Rejection::Token(reason) if reason != NOT_OURS => 1,
            Rejection::Token(_) => 2,
        });
        Err(best.unwrap_or_else(|| Rejection::Token(NOT_OURS.into())))
    }
}
