//! What a hook asks of the exchange that takes effect only when it returns, and depends on its verdict.

use gatewright_rules::{limits, message, path};
use http::HeaderMap;

use super::http::check_no_websocket;
use super::{Host, invalid, shorten};
use crate::chain::Hook;
use crate::exchange::{Failure, ForwardAgain, Part, Side, Verdict};
use crate::sandbox::bindings::{Error, Field};
use crate::sandbox::stream::{StreamRequest, StreamRequests};
use crate::telemetry::{Level, repeats};

#[derive(Default)]
pub(super) struct Deferred {
    pub(super) streams: StreamRequests,
    /// Why a body could not be read. If the hook then fails, this is the real cause.
    pub(super) body_failure: Option<Failure>,
    /// Indexed by `Side`.
    pub(super) trailers: [Option<HeaderMap>; 2],
    reason: Option<String>,
    forward: Option<Box<ForwardAgain>>,
}

impl Host {
    pub(super) fn defer(&mut self) -> &mut Deferred {
        self.deferred.get_or_insert_default()
    }

    pub(super) fn defer_reason(&mut self, reason: &str) -> Result<(), Error> {
        self.scope.call_in(&[Hook::Request, Hook::Response], "set-reason")?;
        self.defer().reason = Some(shorten(reason).into());
        Ok(())
    }

    pub(super) fn stream_request(
        &self,
        state: Vec<u8>,
        reads_to_end: bool,
    ) -> Result<Option<StreamRequest>, Error> {
        message::check_body_size(state.len(), self.profile.limits.body)?;
        Ok(Some(StreamRequest { state, reads_to_end }))
    }

    /// Upstreams trust identity headers, and some read trailers as headers.
    pub(super) fn trailer_map(&self, fields: &[Field]) -> Result<HeaderMap, Error> {
        let trailers = message::trailer_map(fields)?;
        self.profile.check_reserved(&trailers)?;
        Ok(trailers)
    }

    pub(super) fn defer_forward(
        &mut self,
        upstream: &str,
        target: Option<String>,
        body: Option<Vec<u8>>,
    ) -> Result<(), Error> {
        let exchange = &self.scope.call_in(&[Hook::Response], "forward")?.exchange;
        let upstream = self.profile.granted_upstream(upstream)?.name.clone();
        if exchange.facts.asks_for_websocket {
            return Err(invalid("a WebSocket's handshake cannot be forwarded again"));
        }
        check_no_websocket(exchange)?;
        // Otherwise a filter could send on what a guard after it has refused.
        if exchange.facts.upstream.is_none() {
            return Err(invalid(
                "the request was answered without an upstream, so it cannot be forwarded again",
            ));
        }
        limits::check_forwards(exchange.facts.forwards)?;
        match &body {
            Some(body) => message::check_body_size(body.len(), self.profile.limits.body)?,
            None if exchange.request.body.as_whole().is_some() => {}
            None => {
                return Err(invalid(
                    "the body has streamed past; read it in `on-request`, or give another",
                ));
            }
        }
        let target =
            target.as_deref().map(path::split_query).map(|(path, query)| path::target(path, query));
        let (target, body) = (target.transpose().map_err(invalid)?, body.map(Into::into));
        self.defer().forward = Some(Box::new(ForwardAgain { upstream, target, body }));
        Ok(())
    }

    /// Carries out what the hook has asked for, and gives the streams that are yet to be started.
    #[cold]
    pub(super) fn apply_deferred(
        &mut self,
        deferred: Deferred,
        verdict: &Verdict,
    ) -> Result<Box<StreamRequests>, Error> {
        let Deferred { streams, trailers, reason, forward, body_failure: _ } = deferred;
        let exchange = &mut *self.scope.call_mut()?.exchange;
        match verdict {
            Verdict::Proceed if streams.reply.is_some() => {
                return Err(invalid("it called `stream-reply`, and returned no reply"));
            }
            Verdict::Proceed if forward.is_some() && streams.sides.iter().any(Option::is_some) => {
                return Err(invalid("it asked to stream a response that `forward` drops"));
            }
            Verdict::Proceed => {
                let sides = [Side::Request, Side::Response].into_iter().zip(trailers);
                sides.for_each(|(side, new)| {
                    new.into_iter().for_each(|it| exchange.set_trailers(side, it))
                });
                forward.iter().for_each(|_| exchange.trail.note(Part::Other, "upstream"));
                exchange.forward_again = forward;
            }
            Verdict::Reply(reply) => {
                const MESSAGE: &str = "filter refused";
                exchange.facts.reason = reason.clone().map(Into::into);
                let detail = (exchange.facts.route_id(), exchange.facts.client_ip);
                // The bundled plugins refuse floods, and leave their reasons to the access line.
                if let Some(reason) = reason.filter(|_| {
                    !self.profile.is_bundled
                        && repeats::admit_for_plugin(&self.profile.name, MESSAGE, detail)
                }) {
                    self.write_own_line(Level::Info, MESSAGE, |line| {
                        line.scalar("status", reply.status.as_u16());
                        line.text("reason", &reason);
                    });
                }
            }
        }
        Ok(Box::new(streams))
    }
}
