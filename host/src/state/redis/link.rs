//! The way to Redis: a connection per worker, a deadline per call, and what happens in an outage.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionInfo, RedisError, RedisResult};
use tokio::sync::OnceCell;

use super::connection::Connection;
use crate::per_worker::PerWorker;
use crate::state::StateError;
use crate::telemetry::log;

const PROBE_INTERVAL: Duration = Duration::from_millis(200);
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// Error replies that are about the server and not about one call.
const OUTAGE_CODES: [&str; 6] =
    ["BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "NOAUTH", "READONLY"];

pub(super) struct Link {
    server: ConnectionInfo,
    timeout: Duration,
    probe_key: String,
    /// Even while Redis is there and odd while it is away. By counting, a late failure from before
    /// an outage starts no new one, and no connection from before it is used after it.
    period: AtomicU64,
    slots: PerWorker<Mutex<Slot>>,
    refusal_logged: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Slot {
    period: u64,
    connection: Arc<OnceCell<Connection>>,
}

enum Failure {
    Outage(StateError),
    /// Redis works but would not do this, for want of memory or of rights.
    Refusal(StateError),
}

impl Link {
    pub(super) fn new(server: ConnectionInfo, timeout: Duration, probe_key: String) -> Self {
        Self {
            server,
            timeout,
            probe_key,
            period: AtomicU64::new(0),
            slots: PerWorker::default(),
            refusal_logged: Mutex::new(None),
        }
    }

    /// Runs `send` on this worker's connection. During an outage it fails at once.
    pub(super) async fn call<T, F: Future<Output = RedisResult<T>>>(
        self: &Arc<Self>,
        send: impl FnOnce(MultiplexedConnection) -> F,
    ) -> Result<T, StateError> {
        let period = self.period.load(Relaxed);
        if !period.is_multiple_of(2) {
            let address = self.server.addr();
            return Err(StateError::Unavailable(format!("Redis at {address} is away")));
        }
        let connection = self.local_connection(period);
        let result = self.in_time(async {
            let connection = connection.get_or_try_init(|| self.connect()).await?;
            send(connection.calls()).await.map_err(|error| self.classify(&error))
        });
        result.await.map_err(|failure| match failure {
            Failure::Outage(error) => {
                self.begin_outage(period, &error);
                error
            }
            Failure::Refusal(error) => {
                self.log_refusal(&error);
                error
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
        Connection::open(&self.server).await.map_err(|error| Failure::Outage(self.describe(&error)))
    }

    async fn in_time<T>(
        &self,
        call: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::time::timeout(self.timeout, call).await.unwrap_or_else(|_| {
            Err(Failure::Outage(StateError::TimedOut(format!(
                "Redis at {} did not answer within {:?} (`redis.timeout`)",
                self.server.addr(),
                self.timeout
            ))))
        })
    }

    fn classify(&self, error: &RedisError) -> Failure {
        match error.code() {
            Some(code) if !OUTAGE_CODES.contains(&code) => Failure::Refusal(self.describe(error)),
            _ => Failure::Outage(self.describe(error)),
        }
    }

    fn describe(&self, error: &RedisError) -> StateError {
        let mut cause = error.to_string();
        // A server that does not know a command quotes its arguments back.
        if let Some(password) = self.server.redis_settings().password().filter(|p| !p.is_empty()) {
            cause = cause.replace(password, "***");
        }
        StateError::Unavailable(format!("Redis at {}: {cause}", self.server.addr()))
    }

    fn begin_outage(self: &Arc<Self>, period: u64, cause: &StateError) {
        if self.period.compare_exchange(period, period + 1, Relaxed, Relaxed).is_ok() {
            log!(Warn, "Redis is away; buckets are local and stores unavailable", cause = cause);
            tokio::spawn(await_return(Arc::downgrade(self)));
        }
    }

    fn log_refusal(&self, cause: &StateError) {
        let mut logged = self.refusal_logged.lock();
        if logged.is_none_or(|at| at.elapsed() >= REFUSAL_LOG_INTERVAL) {
            *logged = Some(Instant::now());
            log!(Warn, "Redis refuses calls", cause = cause);
        }
    }

    /// A write, since a read-only replica would answer a PING.
    async fn probe(&self) -> Result<(), Failure> {
        let connection = self.connect().await?;
        let mut set = redis::cmd("SET");
        set.arg(&self.probe_key).arg(1).arg("PX").arg(1);
        set.exec_async(&mut connection.calls()).await.map_err(|error| self.classify(&error))
    }
}

async fn await_return(link: Weak<Link>) {
    while let Some(link) = link.upgrade() {
        if !matches!(link.in_time(link.probe()).await, Err(Failure::Outage(_))) {
            link.period.fetch_add(1, Relaxed);
            log!(Info, "Redis is back", address = link.server.addr());
            return;
        }
        tokio::time::sleep(PROBE_INTERVAL).await;
    }
}
