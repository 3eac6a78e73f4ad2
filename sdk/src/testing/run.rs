//! A request's way through one filter.

use std::cell::RefMut;
use std::collections::HashMap;
use std::rc::Rc;

use gatewright_rules::attributes::RECHECK;
use gatewright_rules::failure::{Kind, problem};
use gatewright_rules::{Violation, framing, limits, message};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::body::{Body, BodyStream, Parts};
use super::exchange::Exchange;
use super::failure::Failure;
use super::flight::Flight;
use super::request::Patience;
use super::sys::{self, Hook};
use super::{Configured, Outcome, invalid, refused, wire};
use crate::{Error, ErrorKind, Filter, Reply, Result, Side, Verdict};

pub(super) struct Run<'a, F> {
    pub(super) configured: &'a Configured<F>,
    pub(super) exchange: Rc<Exchange>,
    pub(super) outcome: Outcome,
}

impl<F: Filter> Run<'_, F> {
    pub(super) fn all_hooks(mut self) -> Outcome {
        self.respond();
        let status = self.flight().status;
        let ending = status.map_or("client-left", |status| self.deliver(status));
        self.flight().set_property("request.outcome", ending);
        self.exchange.host.world.borrow_mut().leases.clear();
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
            reason: flight.property("request.reason"),
            ..self.outcome
        }
    }

    pub(super) fn flight(&self) -> RefMut<'_, Flight> {
        self.exchange.flight.borrow_mut()
    }

    /// Fails if the hook is stopped at its time limit.
    pub(super) fn call<T>(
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
        if self.configured.awaits_timer.get() {
            let cause = "the filter serves only once its timer has succeeded; call `run_timer`";
            return self.fail(Failure {
                kind: Kind::Unavailable,
                error: Error::new(ErrorKind::Unavailable, cause),
            });
        }
        if F::REQUEST && !self.proceeds(Side::Request, F::on_request) {
            return;
        }
        if let Err(failure) = self.forward() {
            self.fail(failure);
        }
        while self.flight().status.is_some() && self.proceeds(Side::Response, F::on_response) {
            let Some(again) = self.flight().forward.take() else { return };
            if let Err(failure) = self.forward_again(again) {
                self.fail(failure);
            }
        }
    }

    /// Runs the hook for this side. Unless it proceeds, its reply or its failure is the response.
    fn proceeds(&mut self, side: Side, hook: fn(&F, &crate::Exchange) -> Result<Verdict>) -> bool {
        let called =
            self.call(if side == Side::Request { Hook::Request } else { Hook::Response }, hook);
        let proceeded = called.and_then(|verdict| match verdict {
            Ok(Verdict::Proceed) => self.proceed(side).map(|()| true),
            Ok(Verdict::Reply(mut reply)) => {
                let stream = reply.stream.take().map(|state| (state, false));
                let unusable =
                    |violation| Failure { kind: Kind::FilterFailed, error: refused(violation) };
                self.answer(reply).map_err(unusable)?;
                self.start_stream(Side::Response, stream).map(|()| false)
            }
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

    /// Carries out what the hook for this side has asked for.
    fn proceed(&self, side: Side) -> Result<(), Failure> {
        let mut flight = self.flight();
        let [request, response] = std::mem::take(&mut flight.stream_requests);
        if flight.forward.is_some() && response.is_some() {
            return Err(Failure::returned(
                invalid("it asked to stream a response that `forward` drops"),
                side,
            ));
        }
        for (side, new) in [Side::Request, Side::Response]
            .into_iter()
            .zip(std::mem::take(&mut flight.new_trailers))
        {
            let (parts, Some(new)) = (flight.parts(side), new) else { continue };
            framing::describe_trailers(&mut parts.headers, &new);
            parts.trailers = new;
        }
        let stream = match side {
            Side::Request => {
                flight.awaited_stream = response;
                request
            }
            Side::Response if flight.forward.is_some() => None,
            Side::Response => response.or(flight.awaited_stream.clone()),
        };
        drop(flight);
        self.start_stream(side, stream)
    }

    /// Puts `on_body` in this side's way, if a hook has asked for that and there is a body.
    fn start_stream(&self, side: Side, asked: Option<(Vec<u8>, bool)>) -> Result<(), Failure> {
        let flight = &mut *self.flight();
        let Some(state) = asked else { return Ok(()) };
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
        if status.as_u16() >= 400 || reply.reason.is_some() {
            let id = self.flight().property("filter.id").unwrap_or_default();
            self.flight().set_property("request.refused-by", id);
        }
        if let Some(reason) = reply.reason {
            self.flight().set_property("request.reason", limits::shorten(&reason));
        }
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

    /// Sends the response, and tells how that ended.
    fn deliver(&mut self, status: StatusCode) -> &'static str {
        let wanted = match self.flight().given.patience {
            Patience::Chunks(chunks) => chunks,
            Patience::None => usize::MAX,
        };
        let (headers, has_body) = wire::to_client(&self.flight(), status);
        let streamed = match status {
            StatusCode::SWITCHING_PROTOCOLS => {
                Some(self.relay_messages().map_err(|(status, failure)| {
                    self.outcome.close = Some((status, String::new()));
                    failure
                }))
            }
            _ => self.run_stream(Side::Response, wanted),
        };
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
        if ending == "completed" && has_body {
            let mut flight = self.exchange.flight.borrow_mut();
            flight.note_grpc_status(Side::Response);
            self.outcome.trailers[Side::Response as usize] = flight.response.trailers.clone();
        }
        let body = chunks.concat();
        self.flight().set_property("response.bytes", body.len());
        self.outcome.response =
            Some(Reply { headers: message::fields(&headers), body, ..Reply::new(status) });
        self.outcome.chunks = chunks;
        ending
    }

    /// Runs `on_body` if it is in this side's way. What it writes becomes the body.
    pub(super) fn run_stream(&self, side: Side, wanted: usize) -> Option<Result<(), Failure>> {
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
