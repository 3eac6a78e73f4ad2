//! Routes a call to the Redis server that holds its key, following cluster redirects.
//!
//! The library's cluster client is not used. It resends a write when the connection breaks, and it
//! loads scripts on all nodes, which fails while any node is down.

use std::sync::Arc;
use std::time::Duration;

use redis::RedisResult;

use super::connection::Calls;
use super::link::{Failure, LinkSettings, Sharing};
use super::primaries::Primaries;
use super::settings;
use crate::config::{self, ConfigError};
use crate::runtime::deadline::Deadline;
use crate::state::StateError;
use crate::telemetry::log_once;
use crate::telemetry::metrics::Counter;

/// Pause after this many redirects, since nodes that disagree about a slot redirect in a loop.
const REDIRECTS_WITHOUT_PAUSE: usize = 2;
const PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Client {
    pub(super) primaries: Arc<Primaries>,
    timeout: Duration,
    pub(super) failed_calls: Counter,
}

impl Client {
    pub(super) fn new(config: &config::Redis, probe_key: String) -> Result<Self, ConfigError> {
        let (dialer, source) = settings::read(config)?;
        let settings = LinkSettings { dialer, timeout: config.timeout, probe_key };
        Ok(Self {
            primaries: Arc::new(Primaries::new(settings, source)),
            timeout: config.timeout,
            failed_calls: Counter::new(),
        })
    }

    /// Runs `send` on the server that holds `key`. It is repeated only if Redis says that it did
    /// not run.
    pub(super) async fn call<T, F: Future<Output = RedisResult<T>>>(
        &self,
        key: &str,
        send: impl Fn(Calls) -> F,
    ) -> Result<T, StateError> {
        self.route(key, Sharing::Shared, self.timeout, send)
            .await
            .inspect_err(|_| self.failed_calls.add(1))
    }

    /// As [`Self::call`], on a new connection that `send` may block for the time `wait`.
    pub(super) async fn call_alone<T, F: Future<Output = RedisResult<T>>>(
        &self,
        key: &str,
        wait: Duration,
        send: impl Fn(Calls) -> F,
    ) -> Result<T, StateError> {
        // Connecting and the write each get the usual time.
        let time = self.timeout * 2 + wait;
        self.route(key, Sharing::Alone, time, send).await.inspect_err(|_| self.failed_calls.add(1))
    }

    async fn route<T, F: Future<Output = RedisResult<T>>>(
        &self,
        key: &str,
        sharing: Sharing,
        time: Duration,
        send: impl Fn(Calls) -> F,
    ) -> Result<T, StateError> {
        let deadline = &mut Deadline::after(time);
        loop {
            let (mut link, mut asking) = (self.primaries.of_key(key, deadline).await?, false);
            for _ in 0..=REDIRECTS_WITHOUT_PAUSE {
                let call = link.call(deadline, sharing, |calls| send(calls.asking(asking)));
                let failure = match call.await {
                    Ok(answer) => return Ok(answer),
                    Err(failure) => failure,
                };
                (link, asking) = match failure {
                    Failure::Outage(error) => return Err(error),
                    Failure::Refusal(error) => return Err(refused(error)),
                    _ if !self.primaries.is_cluster() => {
                        return Err(refused(StateError::Unavailable(format!(
                            "Redis at {} is a node of a cluster; list it in `redis.cluster.urls`",
                            link.address
                        ))));
                    }
                    Failure::Moved(node) => {
                        self.primaries.doubt();
                        (self.primaries.at(node), false)
                    }
                    Failure::Ask(node) => (self.primaries.at(node), true),
                    Failure::Split => break,
                };
            }
            // Give up early. An attempt with too little time left would time out, and count as an
            // outage.
            if PAUSE + (time - self.timeout / 2) > deadline.left() {
                let cause = "the Redis cluster is moving this key's slot to another node";
                return Err(refused(StateError::Unavailable(cause.into())));
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

fn refused(cause: StateError) -> StateError {
    log_once!(Warn, "Redis refuses calls", cause = cause);
    cause
}
