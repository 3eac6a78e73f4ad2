//! Listens on Spring Cloud Bus for the events that ask this gateway to refresh.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use lapin::options::{BasicConsumeOptions, ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{FieldTable, ShortString};
use lapin::{Connection, Consumer, ExchangeKind};
use serde::Deserialize;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use crate::client::amqp::Dialer;
use crate::config::central::Bus;
use crate::config::wildcard::matches_parts;
use crate::config::{ConfigError, Located};
use crate::runtime::random;
use crate::telemetry::log;

const REFRESH: &str = "RefreshRemoteApplicationEvent";
const TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A refresh event has about 250.
const MAX_EVENT_BYTES: usize = 16 << 10;

/// Ends when it is dropped.
pub(super) struct Subscription {
    pub(super) settings: Located<Bus>,
    task: JoinHandle<()>,
}

struct Listener {
    bus: Located<Bus>,
    /// `NAME:PORT:RANDOM`, as a Spring application's.
    id: String,
    refresh: Arc<Notify>,
    /// Since the last subscription.
    failures: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Event {
    #[serde(rename = "type")]
    kind: String,
    destination_service: Option<String>,
}

/// Reads the authority's file, and contacts nothing.
pub(in crate::app) fn dialer(bus: &Located<Bus>) -> Result<Dialer, ConfigError> {
    Dialer::new(&bus.url, &bus.tls(), &bus.location)
}

impl Subscription {
    pub(super) fn start(bus: Located<Bus>, port: u16, refresh: Arc<Notify>) -> Self {
        let id = format!("{}:{port}:{}", bus.name, random_word());
        let listener = Listener { bus: bus.clone(), id, refresh, failures: 0 };
        Self { settings: bus, task: tokio::spawn(listener.run()) }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Listener {
    async fn run(mut self) {
        loop {
            let Err(cause) = self.listen().await;
            if self.failures == 0 {
                log!(Warn, "bus is away", cause = self.bus.location.redact(&cause));
            }
            let pause = (FIRST_PAUSE * 2_u32.pow(self.failures.min(8))).min(LONGEST_PAUSE);
            self.failures = self.failures.saturating_add(1);
            tokio::time::sleep(pause.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
        }
    }

    async fn listen(&mut self) -> Result<Infallible, String> {
        let dialer = dialer(&self.bus).map_err(|error| error.one_line())?;
        let (connection, url) = dialer.connect(TIMEOUT).await?;
        let mut messages =
            tokio::time::timeout(TIMEOUT, subscribe(&connection, &self.bus.exchange))
                .await
                .map_err(|_| format!("{url}: no subscription within {TIMEOUT:?}"))?
                .map_err(|cause| format!("{url}: {cause}"))?;
        log!(Info, "bus connected", broker = url, id = self.id);
        self.failures = 0;
        // The events from before now are lost.
        self.refresh.notify_one();
        while let Some(message) = messages.next().await {
            let message = message.map_err(|cause| format!("{url}: {cause}"))?;
            if asks_for_refresh(&message.data, &self.id) {
                log!(Info, "bus asks for a refresh");
                self.refresh.notify_one();
            }
        }
        Err(format!("{url}: the broker ended the subscription"))
    }
}

/// Declares what Spring's binder does, so that either may be first and the same permissions do.
async fn subscribe(connection: &Connection, exchange: &ShortString) -> lapin::Result<Consumer> {
    let (channel, none) = (connection.create_channel().await?, FieldTable::default);
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    channel.exchange_declare(exchange.clone(), ExchangeKind::Topic, durable, none()).await?;
    let queue = ShortString::truncated(format!("{exchange}.anonymous.{}", random_word()));
    let own = QueueDeclareOptions::exclusive().auto_delete();
    channel.queue_declare(queue.clone(), own, none()).await?;
    channel
        .queue_bind(queue.clone(), exchange.clone(), "#".into(), Default::default(), none())
        .await?;
    let unacknowledged = BasicConsumeOptions { no_ack: true, ..Default::default() };
    channel.basic_consume(queue, "gatewright".into(), unacknowledged, none()).await
}

fn random_word() -> String {
    random::secret::<16>().unwrap_or_else(|_| format!("{:032x}", fastrand::u128(..)))
}

fn asks_for_refresh(message: &[u8], id: &str) -> bool {
    message.len() <= MAX_EVENT_BYTES
        && serde_json::from_slice(message).is_ok_and(|event: Event| {
            event.kind == REFRESH && is_meant(&event.destination_service.unwrap_or_default(), id)
        })
}

/// As Spring decides it: a pattern over the id's parts, in which any one profile will do.
fn is_meant(destination: &str, id: &str) -> bool {
    let pattern: Vec<&str> = destination.trim().split(':').filter(|it| !it.is_empty()).collect();
    let parts: Vec<&str> = id.split(':').collect();
    let with_profile = |profile| [&parts[..1], &[profile], &parts[2..]].concat();
    pattern.is_empty()
        || matches_parts(&pattern, &parts)
        || parts[1].split(',').any(|profile| matches_parts(&pattern, &with_profile(profile)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_destination_is_a_pattern_over_the_parts_of_the_id() {
        let id = "edge:prod,eu:8080:ab12";
        for meant in ["", " ", "**", "*:**", "edge:**", "e?g*:**", "edge:eu:**", "**:8080:*", id] {
            assert!(is_meant(meant, id), "{meant}");
        }
        for other in ["edge", "edge:*", "Edge:**", "edge2:**", "edge:dev:**", "edge:8080:**"] {
            assert!(!is_meant(other, id), "{other}");
        }
    }

    #[test]
    fn only_a_refresh_event_asks_for_a_refresh() {
        let asks = |message: &str| asks_for_refresh(message.as_bytes(), "edge:8080:ab12");
        assert!(asks(r#"{"type":"RefreshRemoteApplicationEvent","destinationService":null}"#));
        assert!(!asks(r#"{"type":"RefreshRemoteApplicationEvent","destinationService":"a:**"}"#));
        assert!(!asks(r#"{"type":"AckRemoteApplicationEvent","destinationService":"**"}"#));
        assert!(!asks("refresh"));
    }
}
