//! An existing key service, and the cache of its answers.

mod answer;
mod question;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Duration;
use serde::Deserialize;
use serde_json::Value;

use self::answer::{Fields, Form};
use self::question::Question;
use crate::consumer::{Consumer, Refusal};
use crate::keys::{Hash, sha256};

const REFUSED: &str = "the key service refused the key";

/// Anyone can cause a no, so they share this many entries and leave the store's room to the rest.
const NO_SLOTS: u16 = 8192;

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Settings {
    /// The name of the service's upstream. Required.
    upstream: Upstream,
    /// Default: GET, or POST with `json`.
    method: Option<String>,
    /// With a query, if there is one. Required.
    path: String,
    /// The call's headers, which may hold {key} and {service}.
    #[serde(default)]
    headers: BTreeMap<String, String>,
    /// The call's body, which may hold {key} and {service}.
    json: Option<Value>,
    /// With status, any 2xx is a yes unless its body says no. Default: json.
    #[serde(default)]
    answer: Form,
    /// Where the answer has its values.
    #[serde(default)]
    fields: Fields,
    /// Time for a call. Default: 2s.
    timeout: Option<Duration>,
    /// How long a yes is believed. Default: 60s.
    cache_yes: Option<Duration>,
    /// How long a no is believed. Default: 5s.
    cache_no: Option<Duration>,
}

pub(crate) struct Manager {
    /// Of all its settings: no filter may be given an answer to another question.
    fingerprint: String,
    upstream: Upstream,
    question: Question,
    form: Form,
    fields: Fields,
    timeout: Duration,
    cache_yes: Duration,
    cache_no: Duration,
}

impl Manager {
    pub(crate) fn new(settings: Settings) -> Result<Self> {
        let timeout = settings.timeout.unwrap_or(Duration::from_secs(2));
        if timeout.is_zero() {
            return Err(Error::setting("manager.timeout", "must be longer than zero"));
        }
        Ok(Self {
            fingerprint: hex::encode(sha256(&format!("{settings:?}"))),
            question: Question::new(&settings)?,
            upstream: settings.upstream,
            form: settings.answer,
            fields: settings.fields,
            timeout,
            cache_yes: settings.cache_yes.unwrap_or(Duration::from_secs(60)),
            cache_no: settings.cache_no.unwrap_or(Duration::from_secs(5)),
        })
    }

    /// A cache that fails or is full only means that the service is asked more often.
    pub(crate) fn find(&self, key: &str, service: &str) -> Result<Consumer, Refusal> {
        if !self.question.can_carry(key) {
            return Err("the key is malformed".into());
        }
        let (cache, id) = (Store::own(), self.cache_id(key, service));
        let yes = format!("yes:{}", hex::encode(id));
        if let Ok(Some(consumer)) = cache.get_json(&yes) {
            return Ok(consumer);
        }
        let no = format!("no:{}", u16::from_be_bytes([id[0], id[1]]) % NO_SLOTS);
        if cache.get(&no).is_ok_and(|held| held.is_some_and(|held| held == id)) {
            return Err(REFUSED.into());
        }
        let consumer = self
            .ask(key, service)
            .map_err(|cause| Refusal::Unchecked(question::without_key(&cause.to_string(), key)))?;
        let _ = match &consumer {
            Some(consumer) if !self.cache_yes.is_zero() => {
                cache.set_json(&yes, consumer, Some(*self.cache_yes))
            }
            None if !self.cache_no.is_zero() => cache.set(&no, id, Some(*self.cache_no)),
            _ => Ok(()),
        };
        consumer.ok_or(REFUSED.into())
    }

    fn cache_id(&self, key: &str, service: &str) -> Hash {
        sha256(&[&self.fingerprint, key, service].join("\n"))
    }

    fn ask(&self, key: &str, service: &str) -> Result<Option<Consumer>> {
        let call = self.question.about(key, service)?.with_timeout(self.timeout);
        answer::read(&self.upstream.send(call)?, self.form, &self.fields, key)
    }
}
