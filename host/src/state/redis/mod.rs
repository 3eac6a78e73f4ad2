//! State in Redis, which several gateways share.

mod connection;
mod link;
mod names;
#[cfg(test)]
pub(super) mod test_server;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};

use redis::{Cmd, ConnectionInfo, FromRedisValue, IntoConnectionInfo, Script, ScriptInvocation};

use self::link::Link;
use self::names::Names;
use super::store::{self, Change, Changed, ENTRY_OVERHEAD, Write};
use super::{Bucket, MAX_LIFETIME_MS, Outcome, StateError, StoreId};
use crate::config::{self, ConfigError};

static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("take.lua")));
static WRITE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("write.lua")));

/// Clones share their connections.
#[derive(Clone)]
pub(crate) struct Redis {
    link: Arc<Link>,
    names: Names,
}

impl PartialEq for Redis {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.link, &other.link)
    }
}

impl Redis {
    /// Contacts nothing until it is first used.
    pub(crate) fn new(config: &config::Redis) -> Result<Self, ConfigError> {
        let names = Names::new(&config.prefix);
        let link = Link::new(server(&config.url)?, config.timeout, names.probe());
        Ok(Self { link: Arc::new(link), names })
    }

    /// The key `name`, under the gateway's prefix and format version.
    pub(crate) fn key(&self, name: impl std::fmt::Display) -> String {
        self.names.other(name)
    }

    /// In a cluster, all its keys must be in one slot.
    pub(crate) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StateError> {
        self.link.call(|mut redis| async move { command.query_async(&mut redis).await }).await
    }

    /// In a cluster, all its keys must be in one slot.
    pub(crate) async fn invoke<T: FromRedisValue>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, StateError> {
        self.link.call(|mut redis| async move { script.invoke_async(&mut redis).await }).await
    }

    /// None if Redis does not hold the bucket and `may_create` is false.
    pub(super) async fn take(
        &self,
        plugin: &str,
        key: &str,
        bucket: Bucket,
        cost: u64,
        may_create: bool,
    ) -> Result<Option<Outcome>, StateError> {
        let mut script = TAKE.key(self.names.bucket(plugin, key));
        script.arg(bucket.per_second).arg(bucket.capacity).arg(cost);
        script.arg(may_create).arg(MAX_LIFETIME_MS);
        let tokens: Option<f64> = self.invoke(&script).await?;
        Ok(tokens.map(|tokens| bucket.decide(tokens, cost)))
    }

    pub(super) async fn get(
        &self,
        store: StoreId<'_>,
        key: &str,
    ) -> Result<Option<Vec<u8>>, StateError> {
        self.query(&Cmd::get(self.names.store(store).entry(key))).await
    }

    pub(super) async fn write(
        &self,
        store: StoreId<'_>,
        write: Write<'_>,
    ) -> Result<Changed, StateError> {
        let names = self.names.store(store);
        let mut digits = itoa::Buffer::new();
        let (change, value, expected) = match write.change {
            Change::Set(value) => ("set", value, None),
            Change::Delete => ("delete", &[][..], None),
            Change::Increment(by) => ("increment", digits.format(by).as_bytes(), None),
            Change::Swap { old, new } => ("swap", new, old),
        };
        let mut script = WRITE.key(names.entry(write.key));
        script.key(&names.bookkeeping()[..]);
        script.arg(change).arg(write.key).arg(ENTRY_OVERHEAD).arg(write.quota);
        script.arg(write.ttl_ms.unwrap_or(0)).arg(value).arg(expected);
        let (status, sum): (String, i64) = self.invoke(&script).await?;
        match status.as_str() {
            "done" => Ok(Changed::Yes),
            "differs" => Ok(Changed::No),
            "sum" => Ok(Changed::Sum(sum)),
            "full" => Err(store::full(write.quota)),
            "not-a-number" => Err(store::not_a_number()),
            "overflow" => Err(store::overflow()),
            other => Err(StateError::Unavailable(format!("Redis answered {other:?} to a write"))),
        }
    }
}

/// No error quotes the URL, which may hold a password.
fn server(url: &config::Secret) -> Result<ConnectionInfo, ConfigError> {
    if matches!(url.expose().split(':').next(), Some("rediss" | "valkeys")) {
        let error = url.location().error("TLS to Redis is not supported");
        return Err(error.with_fix("use redis:// over a private network or a TLS tunnel"));
    }
    url.expose().into_connection_info().map_err(|_| {
        url.location().error("this is not the URL of a Redis server").with_fix(
            "write redis://[[USER]:PASSWORD@]HOST[:PORT][/DB] or unix:///PATH, and percent-encode \
             special characters in the password",
        )
    })
}
