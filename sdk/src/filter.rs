use serde::de::DeserializeOwned;

use crate::{BodyStream, Error, ErrorKind, Exchange, Reply, Result, Side, websocket};

/// A plugin with one set of settings. Implement the hooks you need, under
/// [`#[filter]`](macro@crate::filter).
///
/// The gateway runs many copies of a filter, and the hooks of one request may reach different
/// ones. Keep per-request state in [attributes](Exchange::set_attribute), and lasting state in a
/// [`Store`](crate::Store).
///
/// A hook that returns an error, panics or passes a limit fails that one request.
pub trait Filter: Hooks + Sized + 'static {
    /// The keys of the filter's entry in gateway.toml, read as [`settings`](crate::settings)
    /// describes. `#[filter]` fills this in.
    type Settings: DeserializeOwned;

    /// Checks the settings and prepares whatever each request would otherwise repeat. An error
    /// refuses the configuration; see [`Error::setting`].
    ///
    /// Of the gateway it may use only [`reserve_header`](crate::reserve_header), the `require`
    /// methods, a [`Timer`](crate::Timer), its files and the log. Leave it out if the filter's own fields are its settings.
    fn configure(settings: Self::Settings) -> Result<Self>;

    /// Runs before the request goes upstream, in the order of the route's filters.
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let _ = exchange;
        Ok(Verdict::Proceed)
    }

    /// Runs before each attempt at an upstream, once its endpoint is chosen. The request has the `Host`
    /// that will be sent, and the properties `upstream.name`, `.address` and `.tries` are this attempt's.
    ///
    /// It may change the request's headers, query and authority. Those edits last for this attempt
    /// alone, so a key that is set here reaches no other upstream.
    fn on_attempt(&self, exchange: &Exchange) -> Result<()> {
        let _ = exchange;
        Ok(())
    }

    /// Runs before the response goes to the client, in reverse order, on every filter that let
    /// the request proceed. The request can no longer be changed.
    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        let _ = exchange;
        Ok(Verdict::Proceed)
    }

    /// Runs once over a whole body as it streams, if a hook asked with
    /// [`stream_body`](crate::Message::stream_body). What it does not write is dropped.
    fn on_body(&self, body: &BodyStream) -> Result<()> {
        let _ = body;
        let message = "the filter called `stream_body` but has no `on_body`; implement it";
        Err(Error::new(ErrorKind::Invalid, message))
    }

    /// Runs for each whole message of a WebSocket. `sender` is [`Side::Request`] for the client.
    ///
    /// Of the exchange, it may change only attributes, which last as long as the socket. An error
    /// closes the socket with 1011, and a message over `limits.body` with 1009.
    fn on_message(
        &self,
        exchange: &Exchange,
        sender: Side,
        message: websocket::Message,
    ) -> Result<websocket::Action> {
        let _ = (exchange, sender, message);
        Ok(websocket::Action::Pass)
    }

    /// Runs once the last byte is sent or the client is gone, for every request that reached this
    /// filter. The exchange is read-only, and an error is only logged.
    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        let _ = exchange;
        Ok(())
    }

    /// Runs as the [`Timer`](crate::Timer) that `configure` started says. Requests reach other copies
    /// of the filter, so leave the result in a [`Store`](crate::Store).
    fn on_timer(&self) -> Result<()> {
        Ok(())
    }

    /// Runs once when the gateway stops, after its last request. It does not run for a reload.
    fn on_shutdown(&self) -> Result<()> {
        Ok(())
    }
}

/// What becomes of a request or a response after a hook.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Goes on, with whatever the hook changed.
    Proceed,
    /// Answers the client with this instead.
    Reply(Reply),
}

impl From<Reply> for Verdict {
    fn from(reply: Reply) -> Self {
        Self::Reply(reply)
    }
}

/// Which hooks a filter defines.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "`impl Filter for {Self}` lacks its attribute",
    label = "put `#[gatewright_sdk::filter]` on the line above"
)]
pub trait Hooks {
    const REQUEST: bool;
    const RESPONSE: bool;
    const COMPLETE: bool;
    const ATTEMPT: bool;
    const MESSAGE: bool;
    const TIMER: bool;
    const SHUTDOWN: bool;

    fn settings_schema() -> Option<String>;
}

pub(crate) fn configure<F: Filter>(settings: &str) -> Result<F> {
    #[cfg(any(feature = "log", feature = "tracing"))]
    crate::log::install_bridges();
    F::configure(crate::settings::from_json(settings)?)
}

pub(crate) fn complete<F: Filter>(filter: &F, exchange: &Exchange) {
    if let Err(error) = filter.on_complete(exchange) {
        crate::log::error("on-complete failed", &[("error", &error.to_string())]);
    }
}
