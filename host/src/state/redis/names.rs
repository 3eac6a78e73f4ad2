//! The names of the keys in Redis. They are a stored format: every later release must read `v1`.

use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

use crate::state::StoreId;

#[derive(Clone)]
pub(super) struct Names(Arc<str>);

/// The braces in it make Redis Cluster keep all of a store's keys in one slot.
pub(super) struct StoreNames(String);

impl Names {
    pub(super) fn new(prefix: &str) -> Self {
        // Escape braces, or Redis Cluster would use the prefix as the hash tag.
        Self(format!("{}:v1", prefix.replace('{', "%7B").replace('}', "%7D")).into())
    }

    pub(super) fn probe(&self) -> String {
        self.other("probe")
    }

    pub(super) fn other(&self, name: impl std::fmt::Display) -> String {
        format!("{}:{name}", self.0)
    }

    pub(super) fn bucket(&self, plugin: &str, key: &str) -> String {
        format!("{}:bucket:{}:{key}", self.0, escape(plugin))
    }

    pub(super) fn lease(&self, plugin: &str, key: &str) -> String {
        format!("{}:lease:{}:{key}", self.0, escape(plugin))
    }

    pub(super) fn store(&self, id: StoreId<'_>) -> StoreNames {
        let (kind, name) = match id {
            StoreId::Private(plugin) => ("private", plugin),
            StoreId::Durable(plugin) => ("durable", plugin),
            StoreId::Shared(name) => ("shared", name),
        };
        StoreNames(format!("{}:store:{{{kind}:{}}}", self.0, escape(name)))
    }
}

impl StoreNames {
    pub(super) fn entry(&self, key: &str) -> String {
        format!("{}:entry:{key}", self.0)
    }

    /// In the order that write.lua expects.
    pub(super) fn bookkeeping(&self) -> [String; 3] {
        ["lasting", "expiring", "deadlines"].map(|part| format!("{}:{part}", self.0))
    }
}

/// Keeps `:` and braces out of a name, so that no key can reach into another namespace.
fn escape(name: &str) -> PercentEncode<'_> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(name, ESCAPED)
}
