//! A request's attempts at its upstream, on the fake host.

use gatewright_rules::failure::Kind;
use gatewright_rules::{forwarding, framing};
use http::header::HOST;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::body::{Body, Parts};
use super::failure::Failure;
use super::flight::{self, ForwardAgain};
use super::request::Patience;
use super::run::Run;
use super::sys::Hook;
use super::wire;
use crate::{Call, Filter, Side};

impl<F: Filter> Run<'_, F> {
    /// Calls the upstream, whose answer becomes the response if the client waits for it.
    pub(super) fn forward(&mut self) -> Result<(), Failure> {
        {
            let flight = &mut *self.flight();
            if !forwarding::spend_hop(&flight.method, &mut flight.request.headers) {
                flight
                    .respond(StatusCode::OK, Parts::new(HeaderMap::new(), Body::held(Vec::new())));
                return Ok(());
            }
        }
        self.upload()?;
        let given = self.flight().given.clone();
        for address in &given.failing_endpoints {
            self.attempt(address)?;
        }
        let call = self.last_attempt()?;
        self.exchange.host.advance(given.latency);
        if given.patience == Patience::None {
            return Ok(());
        }
        let reply = given.answer.0(&call);
        let (status, mut flight) = (reply.status, self.flight());
        if status == StatusCode::SWITCHING_PROTOCOLS && !flight.asks_for_websocket {
            let cause = "the upstream switched to a protocol that was not asked for";
            return Err(Failure::of_sender(Kind::BadResponse, cause));
        }
        let trailers = flight::parse(&given.trailers[Side::Response as usize])
            .unwrap_or_else(|error| panic!("no upstream could send these trailers: {error}"));
        flight.respond(
            status,
            Parts { trailers, ..wire::from_upstream(&call.method, reply, given.answer_chunks) },
        );
        Ok(())
    }

    /// The closure that `Host::upstream` was given answers this time.
    pub(super) fn forward_again(
        &mut self,
        ForwardAgain { upstream, target, body }: ForwardAgain,
    ) -> Result<(), Failure> {
        {
            let flight = &mut *self.flight();
            (flight.forwards, flight.status) = (flight.forwards + 1, None);
            flight.response = Parts::default();
            flight.clear_property("request.error");
            flight.set_property("upstream.name", &upstream);
            flight.upstream = Some(upstream.clone());
            flight.target = target.unwrap_or_else(|| flight.target.clone());
            body.into_iter().for_each(|body| flight.request.replace(&body));
        }
        self.outcome.error = None;
        let call = self.last_attempt()?;
        let answered = self.exchange.host.call_upstream(&upstream, &call);
        let reply = answered.map_err(|error| Failure { kind: Kind::CannotConnect, error })?;
        self.flight().respond(reply.status, wire::from_upstream(&call.method, reply, None));
        Ok(())
    }

    /// Takes the request's body from the client.
    fn upload(&self) -> Result<(), Failure> {
        let streamed = self.run_stream(Side::Request, usize::MAX);
        let flight = &mut *self.flight();
        let Parts { body, received, .. } = &mut flight.request;
        if streamed.is_none() && !body.is_held {
            *received = body.bytes();
        }
        let streamed = streamed.unwrap_or(Ok(()));
        let is_tried =
            streamed.is_ok() || body.bytes() > 0 || !framing::seldom_has_body(&flight.method);
        let upstream = flight.upstream.clone().unwrap_or_else(|| "backend".to_owned());
        flight.set_property("upstream.name", upstream);
        flight.set_property("upstream.tries", u8::from(is_tried));
        if is_tried {
            flight.set_property("upstream.address", wire::UPSTREAM_ADDRESS);
        }
        streamed
    }

    fn last_attempt(&mut self) -> Result<Call, Failure> {
        let call = self.attempt(wire::UPSTREAM_ADDRESS)?;
        self.outcome.trailers[Side::Request as usize] =
            self.exchange.flight.borrow().request.trailers.clone();
        Ok(self.outcome.forwarded.insert(call).clone())
    }

    /// Gives what is sent to `address`, and then undoes the edits of `on_attempt`.
    fn attempt(&mut self, address: &str) -> Result<Call, Failure> {
        let before = {
            let flight = &mut *self.flight();
            flight.set_property("upstream.address", address);
            flight.set_property("upstream.tries", self.outcome.attempts.len() + 1);
            let before = (flight.request.headers.clone(), flight.target.clone(), flight.keeps_host);
            if !std::mem::replace(&mut flight.keeps_host, true) {
                let host = HeaderValue::try_from(address)
                    .unwrap_or_else(|_| panic!("{address:?} is no address"));
                flight.request.headers.insert(HOST, host);
            }
            before
        };
        let edited = if F::ATTEMPT { self.call(Hook::Attempt, F::on_attempt) } else { Ok(Ok(())) };
        let flight = &mut *self.exchange.flight.borrow_mut();
        let call = wire::to_upstream(flight);
        (flight.request.headers, flight.target, flight.keeps_host) = before;
        edited?.map_err(|error| Failure::returned(error, Side::Request))?;
        self.outcome.attempts.push(call.clone());
        Ok(call)
    }
}
