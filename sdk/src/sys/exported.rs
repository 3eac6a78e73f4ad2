//! A filter as the gateway calls it.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use super::bindings::exports::gatewright::filter::{briefed_hooks, hooks};
use super::bindings::gatewright::filter::briefing::stop;
use super::bindings::gatewright::filter::types;
use super::{BodyStream, Exchange, Side, briefing};
use crate::{Error, ErrorKind, Filter, Reply, Result, Verdict};

#[doc(hidden)]
pub struct Exported<F>(Rc<F>);

type Lowered = Result<hooks::Verdict, types::Error>;

thread_local! {
    /// The filters by their numbers. A static cannot name the plugin's type.
    static NUMBERED: RefCell<Vec<Rc<dyn Any>>> = const { RefCell::new(Vec::new()) };
}

impl<F: Filter> hooks::Guest for Exported<F> {
    type Filter = Self;
}

impl<F: Filter> hooks::GuestFilter for Exported<F> {
    fn configure(settings: String) -> Result<hooks::Filter, String> {
        match crate::filter::configure(&settings) {
            Ok(filter) => Ok(hooks::Filter::new(Self(Rc::new(filter)))),
            Err(error) => Err(error.to_string()),
        }
    }

    fn interests(&self) -> hooks::Interest {
        let mut interests = hooks::Interest::empty();
        interests.set(hooks::Interest::REQUEST, F::REQUEST);
        interests.set(hooks::Interest::RESPONSE, F::RESPONSE);
        interests.set(hooks::Interest::COMPLETE, F::COMPLETE);
        interests
    }

    fn on_request(&self, _: &hooks::Exchange) -> Lowered {
        self.run(None, F::on_request).map(lower_verdict).map_err(lower_error)
    }

    fn on_response(&self, _: &hooks::Exchange) -> Lowered {
        self.run(None, F::on_response).map(lower_verdict).map_err(lower_error)
    }

    fn on_body(&self, side: Side, body: &BodyStream, state: Vec<u8>) -> Result<(), types::Error> {
        let side = match side {
            Side::Request => crate::Side::Request,
            Side::Response => crate::Side::Response,
        };
        let body = crate::BodyStream::new(body, side, state);
        briefing::during(None, || self.0.on_body(&body)).map_err(lower_error)
    }

    fn on_complete(&self, _: &hooks::Exchange) {
        self.run(None, crate::filter::complete);
    }
}

impl<F: Filter> briefed_hooks::Guest for Exported<F> {
    fn number(filter: hooks::FilterBorrow<'_>) -> u32 {
        NUMBERED.with_borrow_mut(|filters| {
            filters.push(filter.get::<Self>().0.clone());
            filters.len() as u32 - 1
        })
    }

    fn on_request(filter: u32, told: Option<String>) -> bool {
        Self::numbered(filter).is_some_and(|it| proceeds(it.run(told, F::on_request)))
    }

    fn on_response(filter: u32, told: Option<String>) -> bool {
        Self::numbered(filter).is_some_and(|it| proceeds(it.run(told, F::on_response)))
    }

    fn on_complete(filter: u32, told: Option<String>) {
        if let Some(filter) = Self::numbered(filter) {
            filter.run(told, crate::filter::complete);
        }
    }
}

impl<F: Filter> Exported<F> {
    fn numbered(number: u32) -> Option<Self> {
        let filter = NUMBERED.with_borrow(|filters| filters.get(number as usize).cloned());
        filter?.downcast().ok().map(Self)
    }

    fn run<T>(&self, told: Option<String>, hook: impl FnOnce(&F, &crate::Exchange) -> T) -> T {
        briefing::during(told, || hook(&self.0, &crate::Exchange::new(&Exchange)))
    }
}

fn proceeds(verdict: Result<Verdict>) -> bool {
    match verdict {
        Ok(Verdict::Proceed) => return true,
        Ok(Verdict::Reply(reply)) => stop(Ok(&lower_reply(reply))),
        Err(error) => stop(Err(&lower_error(error))),
    }
    false
}

fn lower_verdict(verdict: Verdict) -> hooks::Verdict {
    match verdict {
        Verdict::Proceed => hooks::Verdict::Proceed,
        Verdict::Reply(reply) => hooks::Verdict::Reply(lower_reply(reply)),
    }
}

fn lower_reply(Reply { status, headers, body }: Reply) -> types::Reply {
    types::Reply { status: status.as_u16(), headers, body }
}

fn lower_error(error: Error) -> types::Error {
    let text = error.to_string();
    match error.kind() {
        ErrorKind::Invalid => types::Error::Invalid(text),
        ErrorKind::Denied => types::Error::Denied(text),
        ErrorKind::TooLarge => types::Error::TooLarge(text),
        ErrorKind::Unavailable => types::Error::Unavailable(text),
        ErrorKind::TimedOut => types::Error::TimedOut(text),
        ErrorKind::Other => types::Error::Other(text),
    }
}
