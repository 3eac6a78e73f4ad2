//! State in Redis, which several gateways share.

mod batched_takes;
mod client;
mod connection;
mod directory;
mod durability;
mod identity;
mod link;
mod listing;
mod names;
mod primaries;
mod settings;
#[cfg(test)]
pub(super) mod test_server;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};

use redis::{Cmd, FromRedisValue, Script, ScriptInvocation};

use self::client::Client;
use self::connection::Calls;
use self::durability::Written;
pub(crate) use self::identity::RedisIdentity;
use self::names::Names;
use super::store::{self, Change, Changed, ENTRY_OVERHEAD, Write};
use super::{Bucket, MAX_LIFETIME_MS, StateError, StoreId};
use crate::config::redis::OnFailure;
use crate::config::{self, ConfigError};
use crate::telemetry::metrics::Report;

static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("take.lua")));
static WRITE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("write.lua")));

/// Clones share their connections.
#[derive(Clone)]
pub(crate) struct Redis {
    client: Arc<Client>,
    names: Names,
    pub(super) on_failure: OnFailure,
}

impl PartialEq for Redis {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.client, &other.client)
    }
}

impl Redis {
    /// Contacts nothing until it is first used.
    pub(crate) fn new(config: &config::Redis) -> Result<Self, ConfigError> {
        let names = Names::new(&config.prefix);
        let client = Arc::new(Client::new(config, names.probe())?);
        Ok(Self { client, names, on_failure: config.on_failure })
    }

    pub(super) fn report(&self, report: &mut Report) {
        let help = "0 while a Redis primary is unreachable or cannot be found, as far as calls have shown.";
        report.gauge(
            "gatewright_redis_reachable",
            help,
            &[],
            self.client.primaries.are_reachable(),
        );
        let help = "Calls to Redis that failed, or were not sent because it was away.";
        let failed = self.client.failed_calls.get();
        report.counter("gatewright_redis_failed_calls_total", help, &[], failed);
    }

    /// The key `name`, under the gateway's prefix and format version.
    pub(crate) fn key(&self, name: impl std::fmt::Display) -> String {
        self.names.other(name)
    }

    /// All of the command's keys must be in the cluster slot of `key`.
    pub(crate) async fn query<T: FromRedisValue>(
        &self,
        key: &str,
        command: &Cmd,
    ) -> Result<T, StateError> {
        let send = |mut redis: Calls| async move { command.query_async(&mut redis).await };
        self.client.call(key, send).await
    }

    /// All of the script's keys must be in the cluster slot of `key`.
    pub(crate) async fn invoke<T: FromRedisValue>(
        &self,
        key: &str,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, StateError> {
        let send = |mut redis: Calls| async move { script.invoke_async(&mut redis).await };
        self.client.call(key, send).await
    }

    /// As [`Self::invoke`], for a write that a failover must not undo. It waits for a replica on a
    /// connection of its own, since the wait holds up every call behind it.
    pub(crate) async fn invoke_replicated<T: FromRedisValue>(
        &self,
        key: &str,
        script: &ScriptInvocation<'_>,
    ) -> Result<Written<T>, StateError> {
        let send = |mut redis: Calls| async move {
            let answer = script.invoke_async(&mut redis).await?;
            let is_expected = self.client.primaries.has_replica(key);
            let replicated = durability::await_replica(&mut redis, is_expected).await;
            Ok(Written { answer, replicated })
        };
        self.client.call_alone(key, durability::REPLICA_TIMEOUT, send).await
    }

    /// Says why, if the server that has `key` may evict it. None also if the account may not ask.
    pub(crate) async fn eviction_risk(&self, key: &str) -> Result<Option<String>, StateError> {
        Ok(self.client.call(key, durability::evicting_policy).await?.map(|policy| {
            format!(
                "Redis has `maxmemory-policy {policy}`, so it deletes API keys and logouts when it \
                 runs short of memory; set `maxmemory-policy noeviction`"
            )
        }))
    }

    /// Says why, if a restart of the server that has `key` is known to undo recent changes.
    pub(crate) async fn restart_risk(&self, key: &str) -> Option<&'static str> {
        let forgets = self.client.call(key, durability::forgets_at_restart).await.unwrap_or(false);
        forgets.then_some(
            "Redis has `appendonly no` and no replica, so its restart can bring a revoked key back; \
             set `appendonly yes`",
        )
    }

    /// A random id that stays with the data, whatever address it is reached at.
    pub(crate) async fn id(&self) -> Result<Option<String>, StateError> {
        let key = self.key("id");
        self.query(&key, &Cmd::get(&key)).await
    }

    /// As [`Self::id`], but makes one if there is none.
    pub(crate) async fn assign_id(&self) -> Result<Option<String>, StateError> {
        let (key, id) = (self.key("id"), format!("{:032x}", fastrand::u128(..)));
        self.query::<()>(&key, redis::cmd("SET").arg(&key).arg(id).arg("NX")).await?;
        self.id().await
    }

    /// The tokens before the call. None if Redis does not hold the bucket and `may_create` is false.
    pub(super) async fn take(
        &self,
        plugin: &str,
        key: &str,
        bucket: Bucket,
        cost: u64,
        may_create: bool,
    ) -> Result<Option<f64>, StateError> {
        self.draw(&self.names.bucket(plugin, key), bucket, (cost, 1), [may_create, false]).await
    }

    /// As [`Self::take`], but the bucket may go into debt.
    pub(super) async fn charge(
        &self,
        (plugin, key): (&str, &str),
        bucket: Bucket,
        cost: u64,
        may_create: bool,
    ) -> Result<(), StateError> {
        let name = self.names.bucket(plugin, key);
        self.draw(&name, bucket, (cost, 1), [may_create, true]).await.map(drop)
    }

    pub(super) fn lease_key(&self, plugin: &str, key: &str) -> String {
        self.names.lease(plugin, key)
    }

    async fn draw(
        &self,
        name: &str,
        bucket: Bucket,
        (cost, calls): (u64, usize),
        [may_create, may_overdraw]: [bool; 2],
    ) -> Result<Option<f64>, StateError> {
        let mut script = TAKE.key(name);
        script.arg(bucket.per_second).arg(bucket.capacity).arg(cost);
        script.arg(may_create).arg(MAX_LIFETIME_MS).arg(may_overdraw).arg(calls);
        self.invoke(name, &script).await
    }

    pub(super) async fn get(
        &self,
        store: StoreId<'_>,
        key: &str,
    ) -> Result<Option<Vec<u8>>, StateError> {
        let entry = self.names.store(store).entry(key);
        self.query(&entry, &Cmd::get(&entry)).await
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
        let entry = names.entry(write.key);
        let mut script = WRITE.key(&entry);
        script.key(&names.bookkeeping()[..]);
        script.arg(change).arg(write.key).arg(ENTRY_OVERHEAD).arg(write.quota);
        script.arg(write.ttl_ms.unwrap_or(0)).arg(value).arg(expected);
        let (status, sum): (String, i64) = self.invoke(&entry, &script).await?;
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
