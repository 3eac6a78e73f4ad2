//! A request's way through one filter, and what came of it.

use std::cell::{RefCell, RefMut};
use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;

use http::StatusCode;

use super::body::{BodyStream, Parts};
use super::exchange::{Exchange, checked_status};
use super::flight::Flight;
use super::request::Patience;
use super::sys::{self, Hook};
use super::{Host, Request, headers, path};
use crate::{Call, Error, ErrorKind, Filter, Reply, Result, Side, Verdict};

/// A filter with its settings, loaded on a [`Host`].
pub struct Configured<F> {
    host: Host,
    filter: F,
}

/// What came of a [`Request`].
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    forwarded: Option<Call>,
    upstream: Option<String>,
    response: Option<Reply>,
    chunks: Vec<Vec<u8>>,
    attributes: HashMap<String, String>,
    error: Option<Error>,
}

impl<F: Filter> Configured<F> {
    pub(super) fn new(host: Host, filter: F) -> Self {
        Self { host, filter }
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
            Err(error) => panic!("the gateway would refuse this request with 400: {error}"),
        };
        let exchange = Rc::new(Exchange { host: self.host.clone(), flight });
        Run { filter: &self.filter, exchange, outcome: Outcome::default() }.all_hooks()
    }
}

impl<F> fmt::Debug for Configured<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Configured").finish_non_exhaustive()
    }
}

impl Outcome {
    /// The status that the client got.
    ///
    /// # Panics
    ///
    /// If the client left before there was a response.
    #[track_caller]
    pub fn status(&self) -> StatusCode {
        self.response().status()
    }

    /// The response as the client got it.
    ///
    /// # Panics
    ///
    /// If the client left before there was one.
    #[track_caller]
    pub fn response(&self) -> &Reply {
        self.response.as_ref().expect("the client left before there was a response")
    }

    /// The response's body, in the pieces that the client got.
    pub fn chunks(&self) -> &[Vec<u8>] {
        &self.chunks
    }

    /// Whether the request reached the upstream.
    pub fn was_forwarded(&self) -> bool {
        self.forwarded.is_some()
    }

    /// The request as the upstream got it.
    ///
    /// # Panics
    ///
    /// If the filter answered or failed it.
    #[track_caller]
    pub fn forwarded(&self) -> &Call {
        match (&self.forwarded, &self.error) {
            (Some(call), _) => call,
            (None, Some(error)) => panic!("the filter failed the request: {error}"),
            (None, None) => panic!("the filter answered the request with {}", self.status()),
        }
    }

    /// The upstream that the filter chose, if it chose one.
    pub fn upstream(&self) -> Option<&str> {
        self.upstream.as_deref()
    }

    /// An attribute, as it was at the end.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.get(name).map(String::as_str)
    }

    /// The error with which the filter failed the request, if it did.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }
}

struct Run<'a, F> {
    filter: &'a F,
    exchange: Rc<Exchange>,
    outcome: Outcome,
}

impl<F: Filter> Run<'_, F> {
    fn all_hooks(mut self) -> Outcome {
        let ending = if self.respond() { self.deliver() } else { "client-left" };
        let bytes: usize = self.outcome.chunks.iter().map(Vec::len).sum();
        self.flight().set_property("request.outcome", ending);
        self.flight().set_property("response.bytes", bytes);
        if F::COMPLETE {
            self.call(Hook::Complete, crate::filter::complete);
        }
        let flight = self.exchange.flight.borrow();
        Outcome {
            attributes: flight.attributes.clone(),
            upstream: flight.upstream.clone(),
            ..self.outcome
        }
    }

    fn flight(&self) -> RefMut<'_, Flight> {
        self.exchange.flight.borrow_mut()
    }

    fn call<T>(&self, hook: Hook, call: impl FnOnce(&F, &crate::Exchange) -> T) -> T {
        self.flight().hook = hook;
        let exchange = crate::Exchange::new(&self.exchange);
        sys::enter(&self.exchange.host, hook, Some(self.exchange.clone()), || {
            call(self.filter, &exchange)
        })
    }

    /// Arrives at a response, unless the client leaves first.
    fn respond(&mut self) -> bool {
        if F::REQUEST {
            let verdict = self.call(Hook::Request, F::on_request);
            if !self.proceeds(verdict, Side::Request) {
                return true;
            }
        }
        if let Err(error) = self.forward() {
            self.fail(error, Side::Request);
            return true;
        }
        if self.flight().given.patience == Patience::None {
            return false;
        }
        self.receive();
        if F::RESPONSE {
            let verdict = self.call(Hook::Response, F::on_response);
            self.proceeds(verdict, Side::Response);
        }
        true
    }

    fn proceeds(&mut self, verdict: Result<Verdict>, side: Side) -> bool {
        match verdict {
            Ok(Verdict::Proceed) => return true,
            Ok(Verdict::Reply(reply)) => match self.checked(reply) {
                Ok(reply) => self.answer(reply),
                Err(error) => self.fail(error, Side::Response),
            },
            Err(error) => self.fail(error, side),
        }
        false
    }

    fn checked(&self, mut reply: Reply) -> Result<Reply> {
        self.exchange.host.world.borrow().check_body_size(&reply.body)?;
        checked_status(reply.status.as_u16())?;
        headers::check_whole(&mut reply.headers)?;
        Ok(reply)
    }

    fn answer(&self, reply: Reply) {
        self.flight().respond(reply.status, Parts::whole(reply.headers, reply.body));
    }

    fn fail(&mut self, error: Error, side: Side) {
        let blame = self.flight().parts(side).blame;
        let status = match (error.kind(), side) {
            (_, Side::Request) if let Some(status) = blame => status,
            (_, Side::Response) if blame.is_some() => StatusCode::BAD_GATEWAY,
            (ErrorKind::TooLarge, Side::Request) => StatusCode::PAYLOAD_TOO_LARGE,
            (ErrorKind::TooLarge, Side::Response) => StatusCode::BAD_GATEWAY,
            (ErrorKind::Unavailable, _) => StatusCode::SERVICE_UNAVAILABLE,
            (ErrorKind::TimedOut, _) => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        // The test harness shows this when a test fails.
        eprintln!("the filter failed the request with {status}: {error}");
        let id = self.flight().property("request.id");
        self.answer(Reply::problem_for(id.as_deref(), status, None));
        self.outcome.error = Some(error);
    }

    fn forward(&mut self) -> Result<()> {
        let (chunks, result) = self.stream(Side::Request, usize::MAX);
        result?;
        let mut flight = self.exchange.flight.borrow_mut();
        let target = path::join(&flight.path, flight.query.as_deref());
        let call = Call::new(flight.method.clone(), target).with_body(chunks.concat());
        self.outcome.forwarded = Some(Call { headers: flight.request.headers.clone(), ..call });

        let upstream = flight.upstream.clone().unwrap_or_else(|| "backend".to_owned());
        flight.set_property("upstream.name", upstream);
        flight.set_property("upstream.address", "127.0.0.1:8081");
        self.exchange.host.advance(flight.given.latency);
        Ok(())
    }

    fn receive(&self) {
        let mut flight = self.flight();
        let Reply { status, headers: mut fields, body } =
            flight.given.answer.0(self.outcome.forwarded());
        fields.retain(|(name, _)| !headers::is_hop_by_hop(name));
        let parts = match flight.given.answer_chunks.clone() {
            Some(chunks) => Parts::new(fields, chunks),
            None => Parts::whole(fields, body),
        };
        let stream_state = flight.response.stream_state.take();
        flight.respond(status, Parts { stream_state, ..parts });
    }

    /// Sends the response, and tells how that ended.
    fn deliver(&mut self) -> &'static str {
        let wanted = match self.flight().given.patience {
            Patience::Chunks(chunks) => chunks,
            Patience::None => usize::MAX,
        };
        let (chunks, result) = self.stream(Side::Response, wanted);
        let ending = match result {
            _ if chunks.len() >= wanted => "client-left",
            Ok(()) => "completed",
            Err(error) => {
                self.outcome.error = Some(error);
                "aborted"
            }
        };
        let flight = self.exchange.flight.borrow();
        let (headers, body) = (flight.response.headers.clone(), chunks.concat());
        self.outcome.response = flight.status.map(|status| Reply { status, headers, body });
        self.outcome.chunks = chunks;
        ending
    }

    /// The chunks that the receiver gets, through `on_body` if that was asked for.
    fn stream(&self, side: Side, wanted: usize) -> (Vec<Vec<u8>>, Result<()>) {
        let Some(state) = self.flight().parts(side).stream_state.take() else {
            return (
                self.flight().parts(side).chunks.iter().take(wanted).cloned().collect(),
                Ok(()),
            );
        };
        let input = match self.flight().parts(side).start_stream() {
            Ok(input) => input,
            Err(error) => return (Vec::new(), Err(error)),
        };
        let stream = BodyStream::new(Rc::clone(&self.exchange), input, wanted);
        let body = crate::BodyStream::new(&stream, side, state);
        let result = self.call(Hook::Body, |filter, _| filter.on_body(&body));
        (stream.into_output(), result)
    }
}
