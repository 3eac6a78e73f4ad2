//! What looking a key up comes to: whose it is, or why it does not pass.

use serde::{Deserialize, Serialize};

const MAX_NAME: usize = 128;

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Consumer {
    pub(crate) name: String,
    /// `None` stands for every service.
    pub(crate) services: Option<Vec<String>>,
    pub(crate) rate: Option<String>,
    pub(crate) burst: Option<u64>,
}

pub(crate) enum Refusal {
    Bad {
        reason: &'static str,
        consumer: Option<String>,
    },
    /// The key may be good, but whoever knows gave no answer. Holds the cause.
    Unchecked(String),
}

impl From<&'static str> for Refusal {
    fn from(reason: &'static str) -> Self {
        Self::Bad { reason, consumer: None }
    }
}

impl Consumer {
    pub(crate) fn named(name: String) -> Self {
        Self { name, services: None, rate: None, burst: None }
    }

    pub(crate) fn may_call(&self, service: impl FnOnce() -> Option<String>) -> bool {
        self.services.as_ref().is_none_or(|known| service().is_some_and(|it| known.contains(&it)))
    }

    pub(crate) fn refused(&self, reason: &'static str) -> Refusal {
        Refusal::Bad { reason, consumer: Some(self.name.clone()) }
    }
}

pub(crate) fn is_consumer_name(text: &str) -> bool {
    is_header_text(text) && text.len() <= MAX_NAME
}

pub(crate) fn is_header_text(text: &str) -> bool {
    !text.is_empty() && text.trim() == text && text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}
