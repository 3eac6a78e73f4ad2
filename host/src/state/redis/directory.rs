//! Asks the sentinels, or a cluster's nodes, which primary holds which keys.

use std::collections::HashMap;
use std::io;
use std::ops::RangeInclusive;
use std::time::Duration;

use futures_util::future::select_ok;
use redis::{RedisResult, Value, cmd, from_redis_value_ref};

use super::connection::{Address, Connection, Dialer};
use crate::runtime::deadline;

pub(super) const ALL_SLOTS: RangeInclusive<u16> = 0..=16383;
/// How long one server is waited for before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(25);
/// Sockets that one look-up may open, however large the cluster is.
const MAX_ASKED: usize = 16;

pub(super) type Layout = Vec<Shard>;

/// A range of hash slots, and who holds it.
#[derive(PartialEq)]
pub(super) struct Shard {
    pub(super) slots: RangeInclusive<u16>,
    pub(super) primary: Address,
    /// Whether a replica could take over.
    pub(super) has_replica: bool,
}

pub(super) enum Question {
    /// To a sentinel, about the primary of this name.
    Primary(String),
    Slots,
}

pub(super) struct Directory {
    pub(super) dialer: Dialer,
    pub(super) seeds: Vec<Address>,
    pub(super) question: Question,
    pub(super) timeout: Duration,
}

/// The server that answered the last lookup. It is asked first, so that the layout does not flap
/// between two servers that disagree.
pub(super) struct LayoutSource {
    address: Address,
    connection: Connection,
}

impl Directory {
    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.question, Question::Slots)
    }

    /// Asks `source`, and failing that the others in a random order.
    pub(super) async fn look_up(
        &self,
        source: Option<LayoutSource>,
        known: &Layout,
    ) -> Result<(Layout, LayoutSource), String> {
        if let Some(LayoutSource { address, connection }) = source
            && let Ok(found) = self.ask(&address, Some(connection)).await
        {
            return Ok(found);
        }
        let mut servers: Vec<&Address> = self.seeds.iter().collect();
        for Shard { primary, .. } in known {
            if self.is_cluster() && !servers.contains(&primary) {
                servers.push(primary);
            }
        }
        fastrand::shuffle(&mut servers);
        let tries = servers.into_iter().take(MAX_ASKED).zip(0..).map(|(address, turn)| {
            Box::pin(async move {
                tokio::time::sleep(HEAD_START * turn).await;
                self.ask(address, None).await
            })
        });
        let tries: Vec<_> = tries.collect();
        select_ok(tries).await.map(|(found, _)| found)
    }

    async fn ask(
        &self,
        address: &Address,
        connection: Option<Connection>,
    ) -> Result<(Layout, LayoutSource), String> {
        let answer = deadline::timeout(self.timeout, async {
            let connection = match connection {
                Some(connection) => connection,
                None => self.dialer.open(address).await?,
            };
            let source = LayoutSource { address: address.clone(), connection };
            let layout = match &self.question {
                Question::Primary(name) => source.primary(name).await?,
                Question::Slots => source.slots().await?,
            };
            RedisResult::Ok((layout, source))
        });
        let cause = match answer.await {
            Ok(Ok(found)) => return Ok(found),
            Ok(Err(error)) => self.dialer.describe(&error),
            Err(_) => format!("no answer within {:?} (`redis.timeout`)", self.timeout),
        };
        let kind = if self.is_cluster() { "cluster node" } else { "sentinel" };
        Err(format!("the {kind} at {address}: {cause}"))
    }
}

impl LayoutSource {
    async fn primary(&self, name: &str) -> RedisResult<Layout> {
        let mut question = cmd("SENTINEL");
        question.arg("get-master-addr-by-name").arg(name);
        let answer: Option<(String, u16)> =
            question.query_async(&mut self.connection.calls()).await?;
        let (host, port) = answer
            .ok_or_else(|| io::Error::other("it does not monitor `redis.sentinel.master`"))?;
        let (primary, has_replica) = (self.address.peer(&host, port), self.has_replica(name).await);
        Ok(vec![Shard { slots: ALL_SLOTS, primary, has_replica }])
    }

    /// Also false if the account may not run `SENTINEL replicas`.
    async fn has_replica(&self, name: &str) -> bool {
        let mut question = cmd("SENTINEL");
        question.arg("replicas").arg(name);
        let replicas: RedisResult<Vec<HashMap<String, String>>> =
            question.query_async(&mut self.connection.calls()).await;
        // Sentinel lists a failed primary as a replica at once, but with `master-port` 0.
        replicas.unwrap_or_default().iter().any(|replica| {
            replica.get("flags").is_some_and(|flags| flags == "slave")
                && replica.get("master-port").is_some_and(|port| port != "0")
        })
    }

    async fn slots(&self) -> RedisResult<Layout> {
        let rows: Vec<Vec<Value>> =
            cmd("CLUSTER").arg("SLOTS").query_async(&mut self.connection.calls()).await?;
        let layout: Option<Layout> = rows.iter().map(|row| self.range(row)).collect();
        let mut layout =
            layout.ok_or_else(|| io::Error::other("its list of slots is malformed"))?;
        if layout.is_empty() {
            return Err(io::Error::other("its cluster has no slots assigned").into());
        }
        layout.sort_by_key(|shard| *shard.slots.start());
        Ok(layout)
    }

    /// A row is the first and the last slot, the primary, and then the replicas that have not failed.
    fn range(&self, row: &[Value]) -> Option<Shard> {
        let [first, last, Value::Array(primary), replicas @ ..] = row else { return None };
        let [host, port, ..] = primary.as_slice() else { return None };
        let number = |value| from_redis_value_ref::<u16>(value).ok();
        let host: Option<String> = from_redis_value_ref(host).ok()?;
        let primary = self.address.peer(&host.unwrap_or_default(), number(port)?);
        Some(Shard {
            slots: number(first)?..=number(last)?,
            primary,
            has_replica: !replicas.is_empty(),
        })
    }
}
