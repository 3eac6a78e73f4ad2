//! A request's way through one filter.

use std::cell::{RefCell, RefMut};
use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;

use gatewright_rules::attributes::RECHECK;
use gatewright_rules::failure::{Kind, problem};
use gatewright_rules::{Violation, forwarding, framing, message};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::body::{Body, BodyStream, Parts};
use super::exchange::Exchange;
use super::failure::Failure;
use super::flight::Flight;
use super::request::Patience;
use super::sys::{self, Hook};
use super::{Host, Outcome, Request, refused, wire};
use crate::{Filter, Reply, Result, Side, Verdict};

/// A filter with its settings, loaded on a [`Host`].
pub struct Configured<F> {
    host: Host,
    settings: String,
    filter: RefCell<Rc<F>>,
}

impl<F: Filter> Configured<F> {
    pub(super) fn new(host: Host, settings: String) -> Result<Self> {
        let filter = RefCell::new(configure(&host, &settings)?);
        Ok(Self { host, settings, filter })
    }

    /// Takes a request through all the hooks that the gateway would call.
    ///
    /// # Panics
    ///
    /// If the request is so malformed that no filter would see it.
    #[track_caller]
    pub fn run(&self, request: impl Into<Request>) -> Outcome {
        let flight = match Flight::arrive(request.into(), &mut self.host.world.borrow_mut()) {
            Ok(flight) => RefCell::new(flight),
            Err(error) => panic!("the gateway would refuse this request: {error}"),
        };
        let exchange = Rc::new(Exchange { host: self.host.clone(), flight });
        Run { configured: self, exchange, outcome: Outcome::default() }.all_hooks()
    }

    /// The gateway discards an instance that it has stopped, and configures another in silence.
    fn restart(&self) {
        let lines = self.host.world.borrow().telemetry.lines.len();
        if let Ok(filter) = configure(&self.host, &self.settings) {
            self.filter.replace(filter);
        }
        self.host.world.borrow_mut().telemetry.lines.truncate(lines);
    }
}

fn configure<F: Filter>(host: &Host, settings: &str) -> Result<Rc<F>> {
    let configured = sys::enter(host, Hook::Configure, None, || crate::filter::configure(settings));
    configured.map_err(|failure| failure.error)?.map(Rc::new)
}

impl<F> fmt::Debug for Configured<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Configured").finish_non_exhaustive()
    }
}

struct Run<'a, F> {
    configured: &'a Configured<F>,
    exchange: Rc<Exchange>,
    outcome: Outcome,
}

impl<F: Filter> Run<'_, F> {
    fn all_hooks(mut self) -> Outcome {
        self.respond();
        let status = self.flight().status;
        let ending = status.map_or("client-left", |status| self.deliver(status));
        self.flight().set_property("request.outcome", ending);
        let notes = std::mem::take(&mut self.flight().stream_attributes);
        for (name, value) in notes.iter() {
            // An attribute past the bound is dropped, since its hook has returned.
            let _ = self.flight().attributes.set(name.to_owned().into(), value.to_owned());
        }
        if F::COMPLETE
            && let Err(failure) = self.call(Hook::Complete, crate::filter::complete)
        {
            self.outcome.error.get_or_insert(failure.error);
        }
        let flight = self.exchange.flight.borrow();
        let recheck = flight.to_recheck.as_deref().map(|credential| (RECHECK, credential));
        let attributes = flight.attributes.iter().chain(recheck);
        Outcome {
            attributes: HashMap::from_iter(attributes.map(|(it, value)| (it.into(), value.into()))),
            upstream: flight.upstream.clone(),
            ..self.outcome
        }
    }

    fn flight(&self) -> RefMut<'_, Flight> {
        self.exchange.flight.borrow_mut()
    }

    /// Fails if the hook is stopped at its time limit.
    fn call<T>(
        &self,
        hook: Hook,
        call: impl FnOnce(&F, &crate::Exchange) -> T,
    ) -> Result<T, Failure> {
        self.flight().hook = hook;
        self.flight().body_failure = None;
        let filter = Rc::clone(&self.configured.filter.borrow());
        let exchange = crate::Exchange::new(&self.exchange);
        let called = sys::enter(&self.exchange.host, hook, Some(self.exchange.clone()), || {
            call(&filter, &exchange)
        });
        match called {
            Ok(_) => self.flight().settle_caller(),
            Err(_) => self.configured.restart(),
        }
        called
    }

    /// Arrives at a response, unless the client leaves first.
    fn respond(&mut self) {
        if F::REQUEST && !self.proceeds(Side::Request, F::on_request) {
            return;
        }
        if let Err(failure) = self.forward() {
            self.fail(failure);
        }
        if self.flight().status.is_some() {
            self.proceeds(Side::Response, F::on_response);
        }
    }

    /// Runs the hook for this side. Unless it proceeds, its reply or its failure is the response.
    fn proceeds(&mut self, side: Side, hook: fn(&F, &crate::Exchange) -> Result<Verdict>) -> bool {
        let called =
            self.call(if side == Side::Request { Hook::Request } else { Hook::Response }, hook);
        let proceeded = called.and_then(|verdict| match verdict {
            Ok(Verdict::Proceed) => self.start_stream(side).map(|()| true),
            Ok(Verdict::Reply(reply)) => self.answer(reply).map(|()| false).map_err(|violation| {
                Failure { kind: Kind::FilterFailed, error: refused(violation) }
            }),
            Err(error) => Err(match self.flight().body_failure.take() {
                Some(Failure { kind, .. }) => Failure { kind, error },
                None => Failure::returned(error, side),
            }),
        });
        proceeded.unwrap_or_else(|failure| {
            self.fail(failure);
            false
        })
    }

    /// Puts `on_body` in this side's way, if a hook has asked for that and there is a body.
    fn start_stream(&self, side: Side) -> Result<(), Failure> {
        let flight = &mut *self.flight();
        let Some(state) = flight.stream_requests[side as usize].take() else { return Ok(()) };
        let Flight { given, request, response, status, .. } = flight;
        let has_body = match *status {
            Some(status) => framing::prepare_stream(&given.method, status, &mut response.headers),
            None => {
                request.body.length() != Some(0) || request.headers.contains_key(CONTENT_LENGTH)
            }
        };
        if has_body { flight.parts(side).start_stream(side, state) } else { Ok(()) }
    }

    fn answer(&self, reply: Reply) -> Result<(), Violation> {
        message::check_body_size(reply.body.len(), self.exchange.host.world.borrow().body_limit)?;
        let status = message::status(reply.status.as_u16())?;
        let parts = Parts::new(message::header_map(&reply.headers)?, Body::held(reply.body));
        self.flight().respond(status, parts);
        Ok(())
    }

    fn fail(&mut self, failure: Failure) {
        let status = failure.kind.status();
        self.note_failure(failure);
        let body = problem(status, &self.flight().property("request.id").unwrap_or_default());
        let media_type = HeaderValue::from_static("application/problem+json");
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, media_type)]);
        self.flight().respond(status, Parts::new(headers, Body::held(body.into())));
    }

    fn note_failure(&mut self, Failure { kind, error }: Failure) {
        // The test harness shows this when a test fails.
        eprintln!("the request failed with {}: {error}", kind.name());
        self.flight().set_property("request.error", kind.name());
        self.outcome.error = Some(error);
    }

    /// Calls the upstream, whose answer becomes the response if the client waits for it.
    fn forward(&mut self) -> Result<(), Failure> {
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
        let call = self.outcome.forwarded.insert(wire::to_upstream(&self.exchange.flight.borrow()));
        self.exchange.host.advance(given.latency);
        if given.patience == Patience::None {
            return Ok(());
        }
        let reply = given.answer.0(call);
        let (status, mut flight) = (reply.status, self.exchange.flight.borrow_mut());
        if status == StatusCode::SWITCHING_PROTOCOLS && !flight.asks_for_websocket {
            let cause = "the upstream switched to a protocol that was not asked for";
            return Err(Failure::of_sender(Kind::BadResponse, cause));
        }
        flight.respond(status, wire::from_upstream(&call.method, reply, given.answer_chunks));
        Ok(())
    }

    /// Takes the request's body from the client, for one try of the upstream.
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

    /// Sends the response, and tells how that ended.
    fn deliver(&mut self, status: StatusCode) -> &'static str {
        let wanted = match self.flight().given.patience {
            Patience::Chunks(chunks) => chunks,
            Patience::None => usize::MAX,
        };
        let (headers, has_body) = wire::to_client(&self.flight(), status);
        let streamed = self.run_stream(Side::Response, wanted);
        let mut chunks = std::mem::take(&mut self.flight().response.body.chunks);
        chunks.truncate(if has_body { wanted } else { 0 });
        let ending = match streamed {
            _ if chunks.len() >= wanted => "client-left",
            None | Some(Ok(())) => "completed",
            Some(Err(failure)) => {
                self.note_failure(failure);
                "aborted"
            }
        };
        let body = chunks.concat();
        self.flight().set_property("response.bytes", body.len());
        self.outcome.response = Some(Reply { status, headers: message::fields(&headers), body });
        self.outcome.chunks = chunks;
        ending
    }

    /// Runs `on_body` if it is in this side's way. What it writes becomes the body.
    fn run_stream(&self, side: Side, wanted: usize) -> Option<Result<(), Failure>> {
        let mut stream = self.flight().parts(side).stream.take()?;
        let state = std::mem::take(&mut stream.state);
        let stream = BodyStream::new(Rc::clone(&self.exchange), side, stream, wanted);
        let body = crate::BodyStream::new(&stream, side, state);
        let called = self.call(Hook::Body, |filter, _| filter.on_body(&body));
        let (output, input_failure) = stream.finish();
        self.flight().parts(side).body = Body::arriving(output, false);
        // An input failure counts even if the filter ignored it.
        Some(called.and_then(|returned| match input_failure {
            Some(failure) => Err(failure),
            None => returned.map_err(|error| Failure::returned(error, side)),
        }))
    }
}
