//! Fetches the configuration from its server: at intervals, on an event from the bus, or when asked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::bus::Subscription;
use super::server::Fetch;
use super::{ConfigServer, ConfigSnapshot};
use crate::config::central::Bus;
use crate::config::include::Documents;
use crate::config::{ConfigError, Located};
use crate::telemetry::log;

pub(in crate::app) struct Follower {
    server: Arc<ConfigServer>,
    /// What the server last gave whole, or else the copy.
    latest: Arc<Documents>,
    /// What the copy on disk holds.
    saved: Option<Arc<Documents>>,
    fetch: Option<Fetch>,
    /// None: only when asked.
    interval: Option<Duration>,
    due: Option<Instant>,
    event: Arc<Notify>,
    subscription: Option<Subscription>,
}

impl Follower {
    pub(in crate::app) fn new(
        server: Arc<ConfigServer>,
        documents: Arc<Documents>,
        saved: Option<Arc<Documents>>,
    ) -> Self {
        Self {
            server,
            latest: documents,
            saved,
            fetch: None,
            interval: None,
            due: None,
            event: Arc::default(),
            subscription: None,
        }
    }

    /// What a load is to read now.
    pub(in crate::app) fn snapshot(&self) -> ConfigSnapshot {
        ConfigSnapshot::Fetched(self.server.clone(), self.latest.clone())
    }

    /// `snapshot` is being served: keeps its copy, and follows the server as it says.
    pub(in crate::app) async fn commit(
        &mut self,
        interval: Option<Duration>,
        bus: Option<Located<Bus>>,
        port: u16,
    ) {
        if std::mem::replace(&mut self.interval, interval) != interval {
            self.schedule();
        }
        if self.subscription.as_ref().map(|it| &it.settings) != bus.as_ref() {
            self.subscription = bus.map(|bus| Subscription::start(bus, port, self.event.clone()));
        }
        if self.saved.as_ref() == Some(&self.latest) && self.server.copy_path().exists() {
            return;
        }
        let (server, documents) = (self.server.clone(), self.latest.clone());
        let written = tokio::task::spawn_blocking(move || server.write_copy(&documents)).await;
        match written.unwrap_or_else(|crash| Err(crash.to_string())) {
            Ok(()) => self.saved = Some(self.latest.clone()),
            Err(cause) => log!(
                Warn,
                "cannot keep a copy of the configuration",
                cause = cause,
                fix = "set GATEWRIGHT_CONFIG_DIR to a folder that the gateway may write"
            ),
        }
    }

    /// As `next_fetch`, but now. A fetch under way may be from before the change that is meant.
    pub(in crate::app) async fn fetch_now(&mut self) -> Result<bool, ConfigError> {
        self.fetch = Some(self.server.fetch(Some(self.latest.clone())));
        self.next_fetch().await
    }

    /// Waits for the next fetch, and tells whether the documents have changed. It loses nothing by
    /// being cancelled.
    pub(in crate::app) async fn next_fetch(&mut self) -> Result<bool, ConfigError> {
        if self.fetch.is_none() {
            tokio::select! {
                () = self.event.notified() => {}
                () = at(self.due) => {}
            }
        }
        let fetch = self.fetch.get_or_insert_with(|| self.server.fetch(Some(self.latest.clone())));
        let fetched = fetch.await;
        self.fetch = None;
        self.schedule();
        Ok(std::mem::replace(&mut self.latest, fetched?) != self.latest)
    }

    fn schedule(&mut self) {
        self.due = self.interval.map(|interval| Instant::now() + super::with_jitter(interval));
    }
}

/// Never completes without a time.
pub(in crate::app) async fn at(time: Option<Instant>) {
    match time {
        Some(time) => tokio::time::sleep_until(time.into()).await,
        None => std::future::pending().await,
    }
}
