//! The link to one Redis server: its connections, call deadlines and outage handling.
//!
//! Each worker has one multiplexed connection, opened on first use. A timeout, a connection error
//! or a reply in `OUTAGE_CODES` starts an outage. During it, calls fail at once, so that requests
//! do not each wait for the timeout. A background task probes the server with a write, pausing
//! `PROBE_INTERVAL` between probes. When the server answers, the outage ends and each worker opens
//! a new connection. The link never resends a call, since a write may already have been applied.

use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{RedisError, RedisResult};
use tokio::sync::OnceCell;

use super::connection::{Address, Calls, Connection, Dialer};
use crate::runtime::deadline::Deadline;
use crate::runtime::per_worker::PerWorker;
use crate::state::StateError;
use crate::telemetry::log;

pub(super) const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// Error replies that are about the server and not about one call.
const OUTAGE_CODES: [&str; 6] =
    ["BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "NOAUTH", "READONLY"];

/// What the links to all servers have in common.
pub(super) struct LinkSettings {
    pub(super) dialer: Dialer,
    pub(super) timeout: Duration,
    pub(super) probe_key: String,
}

pub(super) struct Link {
    pub(super) address: Address,
    settings: Arc<LinkSettings>,
    /// Even while Redis is reachable, and odd during an outage. It is a counter, so that a late
    /// failure from before an outage does not start another, and old connections are not reused.
    period: AtomicU64,
    slots: PerWorker<Mutex<Slot>>,
}

#[derive(Default)]
struct Slot {
    period: u64,
    connection: Arc<OnceCell<Connection>>,
}

/// Which connection a call takes.
#[derive(Clone, Copy)]
pub(super) enum Sharing {
    /// The worker's.
    Shared,
    /// A new one, which is closed afterwards.
    Alone,
}

/// Why a call failed. Except after `Outage`, the command is known not to have run.
pub(super) enum Failure {
    Outage(StateError),
    /// Redis is up but rejected the command, for example for lack of memory or permission.
    Refusal(StateError),
    /// The key's slot belongs to another node of a cluster.
    Moved(Address),
    /// The slot is migrating, and the key has to be looked for on the target node.
    Ask(Address),
    /// The slot is migrating, and the call's keys are split between the two nodes.
    Split,
}

impl Link {
    pub(super) fn new(address: Address, settings: Arc<LinkSettings>) -> Self {
        Self { address, settings, period: AtomicU64::new(0), slots: PerWorker::default() }
    }

    pub(super) fn is_away(&self) -> bool {
        !self.period.load(Relaxed).is_multiple_of(2)
    }

    /// During an outage it fails at once.
    pub(super) async fn call<T, F: Future<Output = RedisResult<T>>>(
        self: &Arc<Self>,
        deadline: &mut Deadline,
        sharing: Sharing,
        send: impl FnOnce(Calls) -> F,
    ) -> Result<T, Failure> {
        let period = self.period.load(Relaxed);
        if !period.is_multiple_of(2) {
            let cause = format!("Redis at {} is unreachable", self.address);
            return Err(Failure::Outage(StateError::Unavailable(cause)));
        }
        let connection = match sharing {
            Sharing::Shared => self.local_connection(period),
            Sharing::Alone => Arc::default(),
        };
        let result = self.in_time(deadline, async {
            let connection = connection.get_or_try_init(|| self.connect()).await?;
            send(connection.calls()).await.map_err(|error| self.classify(&error))
        });
        result.await.inspect_err(|failure| {
            if let Failure::Outage(cause) = failure {
                self.begin_outage(period, cause);
            }
        })
    }

    fn local_connection(&self, period: u64) -> Arc<OnceCell<Connection>> {
        let mut slot = self.slots.local().lock();
        if slot.period < period || slot.connection.get().is_some_and(Connection::is_closed) {
            *slot = Slot { period, connection: Arc::default() };
        }
        slot.connection.clone()
    }

    /// Whatever keeps a connection from opening, a wrong password too, is an outage.
    async fn connect(&self) -> Result<Connection, Failure> {
        // Boxed, or every call's future would have room for a TLS handshake.
        let opened = Box::pin(self.settings.dialer.open(&self.address)).await;
        opened.map_err(|error| Failure::Outage(self.describe(&error)))
    }

    async fn in_time<T>(
        &self,
        deadline: &mut Deadline,
        call: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        deadline.run(pin!(call)).await.unwrap_or_else(|_| {
            Err(Failure::Outage(StateError::TimedOut(format!(
                "Redis at {} did not answer within {:?} (`redis.timeout`)",
                self.address, self.settings.timeout
            ))))
        })
    }

    fn classify(&self, error: &RedisError) -> Failure {
        let elsewhere = error.redirect_node().and_then(|(node, _slot)| {
            let (host, port) = node.rsplit_once(':')?;
            Some(self.address.peer(host, port.parse().ok()?))
        });
        match (error.code(), elsewhere) {
            (Some("ASK"), Some(node)) => Failure::Ask(node),
            (_, Some(node)) => Failure::Moved(node),
            (Some("TRYAGAIN"), _) => Failure::Split,
            (Some(code), _) if !OUTAGE_CODES.contains(&code) => {
                Failure::Refusal(self.describe(error))
            }
            _ => Failure::Outage(self.describe(error)),
        }
    }

    fn describe(&self, error: &RedisError) -> StateError {
        let cause = self.settings.dialer.describe(error);
        StateError::Unavailable(format!("Redis at {}: {cause}", self.address))
    }

    fn begin_outage(self: &Arc<Self>, period: u64, cause: &StateError) {
        if self.period.compare_exchange(period, period + 1, Relaxed, Relaxed).is_ok() {
            log!(Warn, "Redis is away", cause = cause);
            // End the outage when the task is dropped too. Otherwise it would be permanent if the
            // task's runtime shut down.
            let link = scopeguard::guard(Arc::downgrade(self), |link| {
                if let Some(link) = link.upgrade() {
                    link.period.fetch_add(1, Relaxed);
                }
            });
            tokio::spawn(async move {
                let address = await_return(&link).await;
                drop(link);
                if let Some(address) = address {
                    log!(Info, "Redis is back", address = address);
                }
            });
        }
    }

    /// Probes with a write, since a read-only replica would answer a PING.
    async fn probe(&self) -> Result<(), Failure> {
        let connection = self.connect().await?;
        let mut set = redis::cmd("SET");
        set.arg(&self.settings.probe_key).arg(1).arg("PX").arg(1);
        set.exec_async(&mut connection.calls()).await.map_err(|error| self.classify(&error))
    }
}

/// Probes until the server is reachable. Returns None if the link is dropped first.
async fn await_return(link: &Weak<Link>) -> Option<Address> {
    while let Some(link) = link.upgrade() {
        let deadline = &mut Deadline::after(link.settings.timeout);
        if !matches!(link.in_time(deadline, link.probe()).await, Err(Failure::Outage(_))) {
            return Some(link.address.clone());
        }
        tokio::time::sleep(PROBE_INTERVAL).await;
    }
    None
}
