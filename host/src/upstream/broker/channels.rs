//! One connection to a broker, and its pool of channels.
//!
//! Each channel has at most one message in flight. The broker returns an unroutable message without
//! its sequence number, so with several in flight it could be matched to the wrong request. Also,
//! when the broker closes a channel over one bad message, no other fails. Clients take turns for
//! the channels. None is taken back, since its message may have been delivered.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lapin::options::ConfirmSelectOptions;
use lapin::{Channel, Connection};
use parking_lot::Mutex;

use crate::client::amqp::Dialer;
use crate::config::policy::Timeouts;
use crate::exchange::{Failure, Kind};
use crate::runtime::deadline;
use crate::runtime::fair_share::{FairQueue, Owner, Permit};
use crate::upstream::attempt::{AttemptError, Reach};

const MAX_CHANNELS: usize = 512;
const MAX_WAITING: usize = 16 << 10;
/// `timeouts.response` ends the wait, and differs between routes.
const LONGEST_WAIT: Duration = Duration::from_hours(24);
/// After a failed connect, requests fail with the same error for this long without reconnecting.
const PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Channels {
    turns: FairQueue,
    state: tokio::sync::Mutex<State>,
}

enum State {
    New,
    Connected(Arc<Link>),
    Failed { at: Instant, cause: String },
}

struct Link {
    connection: Connection,
    address: Arc<str>,
    idle: Mutex<Vec<Channel>>,
}

/// A channel taken from the pool. Unless it is handed back, it is closed, since a late confirm may
/// still arrive on it.
pub(super) struct Lent {
    pub(super) channel: Channel,
    pub(super) address: Arc<str>,
    link: Arc<Link>,
    _turn: Permit,
}

impl Default for Channels {
    fn default() -> Self {
        Self {
            turns: FairQueue::new(MAX_CHANNELS, MAX_WAITING, LONGEST_WAIT),
            state: State::New.into(),
        }
    }
}

impl Channels {
    pub(super) async fn lend(
        &self,
        dialer: &Dialer,
        timeouts: &Timeouts,
        owner: Owner,
    ) -> Result<Lent, AttemptError> {
        let link = self.link(dialer, timeouts.connect).await.map_err(cannot_connect)?;
        if link.connection.status().blocked() {
            let cause = "the broker takes no messages, for lack of memory or disk";
            return Err(AttemptError::unsent(Failure::new(Kind::Unavailable, cause)));
        }
        let turn = tokio::time::timeout(timeouts.response, self.turns.acquire(owner)).await;
        let Ok(Some(turn)) = turn else {
            let cause = format!("{MAX_CHANNELS} messages are waiting for their confirms");
            return Err(AttemptError::unsent(Failure::new(Kind::UpstreamBusy, cause)));
        };
        turn.set_revocable(false);
        let channel = match deadline::timeout(timeouts.connect, link.channel()).await {
            Ok(opened) => opened.map_err(|error| cannot_connect(error.to_string()))?,
            Err(_) => return Err(cannot_connect("the broker opens no channel".into())),
        };
        Ok(Lent { channel, address: link.address.clone(), link, _turn: turn })
    }

    async fn link(&self, dialer: &Dialer, patience: Duration) -> Result<Arc<Link>, String> {
        let asked = Instant::now();
        let mut state = self.state.lock().await;
        match &*state {
            State::Connected(link) if link.connection.status().connected() => {
                return Ok(link.clone());
            }
            State::Failed { at, cause } if asked < *at + PAUSE => return Err(cause.clone()),
            _ => {}
        }
        let linked = dialer.connect(patience).await.map(|(connection, url)| {
            Arc::new(Link { connection, address: url.to_string().into(), idle: Mutex::default() })
        });
        *state = match &linked {
            Ok(link) => State::Connected(link.clone()),
            Err(cause) => State::Failed { at: Instant::now(), cause: cause.clone() },
        };
        linked
    }
}

impl Link {
    async fn channel(&self) -> lapin::Result<Channel> {
        let mut idle = std::iter::from_fn(|| self.idle.lock().pop());
        if let Some(channel) = idle.find(|channel| channel.status().connected()) {
            return Ok(channel);
        }
        let channel = self.connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await?;
        Ok(channel)
    }
}

impl Lent {
    pub(super) fn hand_back(self) {
        self.link.idle.lock().push(self.channel);
    }
}

fn cannot_connect(cause: String) -> AttemptError {
    let failure = Failure::new(Kind::CannotConnect, format!("cannot connect: {cause}"));
    AttemptError { failure, reach: Reach::NotConnected }
}
