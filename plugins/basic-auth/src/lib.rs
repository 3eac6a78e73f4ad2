//! Admits the users of an htpasswd file, and names each as the consumer.

mod apr1;
mod attempts;
mod htpasswd;
#[cfg(test)]
mod tests;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use gatewright_plugin_common::consumer;
use gatewright_sdk::prelude::*;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::attempts::Outcome;
use crate::htpasswd::Users;

/// `htpasswd` takes 255 bytes of name and as many of password.
const MAX_CREDENTIALS_BYTES: usize = 512;
const WRONG: &str = "the name or the password is wrong";

/// Answers 401 unless the request has the name and the password of a listed user.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// An htpasswd file's text, such as "${file:users.htpasswd}", or a list of its lines. Required.
    users: Vec<String>,
    /// The name by which browsers tell areas apart. Default: Restricted.
    realm: Option<String>,
    /// Whether the backend gets the Authorization header. Default: false.
    #[serde(default)]
    forward_credentials: bool,
}

struct BasicAuth {
    users: Users,
    challenge: String,
    forward_credentials: bool,
}

#[filter]
impl Filter for BasicAuth {
    fn configure(settings: Settings) -> Result<Self> {
        let realm = settings.realm.as_deref().unwrap_or("Restricted");
        if realm.contains(|it: char| it.is_control() || matches!(it, '"' | '\\')) {
            return Err(Error::setting("realm", "leave out quotes, backslashes and line breaks"));
        }
        consumer::reserve_header()?;
        Ok(Self {
            users: Users::parse(&settings.users.join("\n"))?,
            challenge: format!(r#"Basic realm="{realm}", charset="UTF-8""#),
            forward_credentials: settings.forward_credentials,
        })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let mut presented = exchange.request().header_values("authorization");
        if presented.is_empty() {
            presented.extend(exchange.credential_to_recheck());
        }
        let header = match &presented[..] {
            [] => return Ok(self.refuse(exchange, "the request has no credentials")),
            [header] => header,
            _ => return Ok(self.refuse(exchange, "the request has several credentials")),
        };
        let decoded = decode(header).unwrap_or_default();
        let Some(colon) = decoded.iter().position(|byte| *byte == b':') else {
            return Ok(self.refuse(exchange, "the credentials are not Basic ones"));
        };
        let (name, password) = (&decoded[..colon], &decoded[colon + 1..]);
        match self.check(exchange, name, password) {
            Outcome::Right => {}
            Outcome::Wrong => return Ok(self.refuse(exchange, WRONG)),
            Outcome::TooManyGuesses => {
                let why = "the address has sent too many wrong passwords";
                let refusal = Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, Some(why));
                let seconds = attempts::WINDOW.as_secs().to_string();
                return Ok(refusal.with_header("retry-after", seconds).with_reason(why).into());
            }
        }
        exchange.recheck(header)?;
        if !self.forward_credentials {
            exchange.request().remove_header("authorization")?;
        }
        consumer::set(exchange, str::from_utf8(name)?)?;
        Ok(Verdict::Proceed)
    }
}

impl BasicAuth {
    fn check(&self, exchange: &Exchange, name: &[u8], password: &[u8]) -> Outcome {
        let user = str::from_utf8(name).ok().and_then(|name| self.users.named(name));
        let Some(hash) = user.map(|user| &user.hash).or(self.users.decoy.as_ref()) else {
            return Outcome::Wrong;
        };
        // The stored hash salts the digest, so nobody who lacks the file can guess passwords from it.
        // The first byte keeps an unknown name from sharing an outcome with a user of another file.
        let parts = [&[u8::from(user.is_some())], hash.text.as_bytes(), name, b":", password];
        let digest = parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into();
        if user.is_some_and(|user| user.accepted.get() == Some(digest)) {
            return Outcome::Right;
        }
        let is_right = || hash.is_of(password) && user.is_some();
        let outcome = attempts::check((exchange.client_ip(), name), &digest, is_right);
        match (outcome, user) {
            (Outcome::Right, Some(user)) => user.accepted.set(Some(digest)),
            (Outcome::Right, None) => return Outcome::Wrong,
            _ => {}
        }
        outcome
    }

    fn refuse(&self, exchange: &Exchange, reason: &str) -> Verdict {
        let refusal = Reply::problem(exchange, StatusCode::UNAUTHORIZED, None);
        refusal.with_header("www-authenticate", &self.challenge).with_reason(reason).into()
    }
}

fn decode(header: &str) -> Option<Vec<u8>> {
    let (_, encoded) = header.split_once(' ').filter(|(it, _)| it.eq_ignore_ascii_case("basic"))?;
    BASE64_STANDARD.decode(encoded.trim()).ok().filter(|it| it.len() <= MAX_CREDENTIALS_BYTES)
}
