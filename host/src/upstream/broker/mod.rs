//! An upstream that is a RabbitMQ exchange. Each request is published as a message, and the client
//! gets 202 once the broker confirms it.

mod channels;
mod message;

use std::sync::Arc;
use std::time::Duration;

use lapin::options::BasicPublishOptions;
use lapin::types::ShortString;
use lapin::{BasicProperties, Channel, Confirmation};

use self::channels::Channels;
pub(crate) use self::message::{CORRELATION_ID, IDEMPOTENCY_KEY, accepted};
use super::attempt::{AttemptError, Reach};
use super::{Call, Payload, Reply};
use crate::client::amqp::Dialer;
use crate::client::tls;
use crate::config::broker::Publishing;
use crate::config::policy::Timeouts;
use crate::config::{self, ConfigError};
use crate::exchange::{Failure, Kind, TryLog};
use crate::runtime::deadline;

pub(crate) struct Publisher {
    settings: Publishing,
    tls: tls::Snapshot,
    dialer: Dialer,
    channels: Arc<Channels>,
}

impl Publisher {
    /// Contacts nothing.
    pub(super) fn new(upstream: &config::Upstream) -> Result<Option<Box<Self>>, ConfigError> {
        let Some(settings) = upstream.rabbitmq.as_deref().cloned() else { return Ok(None) };
        let tls = tls::Snapshot::of(&upstream.tls);
        let dialer = Dialer::new(&settings.url, &upstream.tls, &upstream.name.location)?;
        Ok(Some(Box::new(Self { settings, tls, dialer, channels: Arc::default() })))
    }

    /// Takes over the connection of `served`, unless the URLs or TLS differ.
    pub(super) fn share_connection_of(&mut self, served: &Self) {
        if self.settings.url == served.settings.url && self.tls == served.tls {
            self.channels = served.channels.clone();
        }
    }

    pub(super) async fn publish(
        &self,
        call: &Call<'_>,
        payload: &Payload,
        timeouts: &Timeouts,
        try_log: &mut TryLog,
    ) -> Result<Reply, AttemptError> {
        let message = self.message(call, payload).await.map_err(AttemptError::unsent)?;
        let lent = self.channels.lend(&self.dialer, timeouts, call.account.owner()).await?;
        try_log.address = Some(lent.address.clone());
        let patience = timeouts.total.map_or(timeouts.response, |it| it.0.min(timeouts.response));
        // The AMQP client copies the body into its frames.
        let mut copy = call.account.empty_charge();
        copy.resize(message.body.len()).map_err(AttemptError::unsent)?;
        let confirm =
            self.send(&lent.channel, &message.routing_key, &message.body, message.properties);
        let confirmation = match deadline::timeout(patience, confirm).await {
            Ok(Ok(confirmation)) => confirmation,
            Ok(Err(error)) => return Err(broken(&error)),
            Err(_) => return Err(unconfirmed(patience)),
        };
        lent.hand_back();
        match confirmation {
            Confirmation::Ack(None) => Ok(accepted(&message.id).into()),
            Confirmation::Ack(Some(_)) => {
                let (exchange, key) =
                    (self.settings.exchange.as_str(), message.routing_key.as_str());
                let cause = format!("no queue is bound to exchange {exchange:?} for key {key:?}");
                Err(AttemptError::unsent(Failure::new(Kind::Unavailable, cause)))
            }
            // Another queue may still have accepted the message, so it does not count as unsent.
            Confirmation::Nack(_) | Confirmation::NotRequested => {
                Err(AttemptError::unusable(Failure::new(
                    Kind::BadResponse,
                    "the broker refused the message; a queue may be full",
                )))
            }
        }
    }

    async fn send(
        &self,
        channel: &Channel,
        routing_key: &ShortString,
        body: &[u8],
        properties: BasicProperties,
    ) -> lapin::Result<Confirmation> {
        // Without `mandatory`, the broker confirms and drops a message that matches no queue.
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let (exchange, routing_key) = (self.settings.exchange.clone(), routing_key.clone());
        channel.basic_publish(exchange, routing_key, options, body, properties).await?.await
    }
}

fn broken(error: &lapin::Error) -> AttemptError {
    // A soft error closes only the channel, and means that the message was not accepted: the
    // exchange is missing, or the account may not use it.
    if error.is_amqp_soft_error() {
        return AttemptError::unsent(Failure::new(Kind::Unavailable, error.to_string()));
    }
    let cause = format!("the connection ended before the broker's confirm: {error}");
    AttemptError { failure: Failure::new(Kind::BadResponse, cause), reach: Reach::MaybeDelivered }
}

fn unconfirmed(patience: Duration) -> AttemptError {
    let cause = format!("no confirm within {patience:?} (timeouts.response)");
    AttemptError { failure: Failure::new(Kind::TimedOut, cause), reach: Reach::MaybeDelivered }
}
