//! A filter as the gateway calls it.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use super::bindings::exports::gatewright::filter::{briefed_hooks, hooks, more_hooks};
use super::bindings::gatewright::filter::briefing::{Hook, stop};
use super::bindings::gatewright::filter::types;
use super::{BodyStream, Exchange, Side, briefing};
use crate::{Error, ErrorKind, Filter, Reply, Result, Verdict, websocket};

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
        self.run(F::on_request).map_err(lower_error).and_then(lower_verdict)
    }

    fn on_response(&self, _: &hooks::Exchange) -> Lowered {
        self.run(F::on_response).map_err(lower_error).and_then(lower_verdict)
    }

    fn on_body(&self, side: Side, body: &BodyStream, state: Vec<u8>) -> Result<(), types::Error> {
        let body = crate::BodyStream::new(body, lift_side(side), state);
        briefing::without(|| self.0.on_body(&body)).map_err(lower_error)
    }

    fn on_complete(&self, _: &hooks::Exchange) {
        self.run(crate::filter::complete);
    }
}

impl<F: Filter> more_hooks::Guest for Exported<F> {
    fn more_interests(_: hooks::FilterBorrow<'_>) -> more_hooks::MoreInterest {
        let mut interests = more_hooks::MoreInterest::empty();
        interests.set(more_hooks::MoreInterest::ATTEMPT, F::ATTEMPT);
        interests.set(more_hooks::MoreInterest::MESSAGE, F::MESSAGE);
        interests.set(more_hooks::MoreInterest::TIMER, F::TIMER);
        interests.set(more_hooks::MoreInterest::SHUTDOWN, F::SHUTDOWN);
        interests
    }

    fn on_attempt(
        filter: hooks::FilterBorrow<'_>,
        _: &hooks::Exchange,
    ) -> Result<(), types::Error> {
        filter.get::<Self>().run(F::on_attempt).map_err(lower_error)
    }

    fn on_message(
        filter: hooks::FilterBorrow<'_>,
        _: &hooks::Exchange,
        sender: Side,
        message: more_hooks::Message,
    ) -> Result<more_hooks::MessageAction, types::Error> {
        let message = match message {
            more_hooks::Message::Text(text) => websocket::Message::Text(text),
            more_hooks::Message::Binary(data) => websocket::Message::Binary(data),
        };
        let hook = |filter: &F, exchange: &crate::Exchange| {
            filter.on_message(exchange, lift_side(sender), message)
        };
        filter.get::<Self>().run(hook).map(lower_action).map_err(lower_error)
    }

    fn on_timer(filter: hooks::FilterBorrow<'_>) -> Result<(), types::Error> {
        filter.get::<Self>().run(|filter, _| filter.on_timer()).map_err(lower_error)
    }

    fn on_shutdown(filter: hooks::FilterBorrow<'_>) -> Result<(), types::Error> {
        filter.get::<Self>().run(|filter, _| filter.on_shutdown()).map_err(lower_error)
    }

    fn settings_schema() -> Option<String> {
        F::settings_schema()
    }
}

impl<F: Filter> briefed_hooks::Guest for Exported<F> {
    fn filter_number(filter: hooks::FilterBorrow<'_>) -> u32 {
        NUMBERED.with_borrow_mut(|filters| {
            filters.push(filter.get::<Self>().0.clone());
            filters.len() as u32 - 1
        })
    }

    fn serve() {
        let exchange = crate::Exchange::new(&Exchange);
        NUMBERED.with_borrow(|filters| {
            while let Some((hook, number)) = briefing::next_hook() {
                let filter = filters.get(number as usize).and_then(|it| it.downcast_ref::<F>());
                let filter = filter.expect("the gateway gives only numbers that it was given");
                match hook {
                    Hook::Request => conclude(filter.on_request(&exchange)),
                    Hook::Response => conclude(filter.on_response(&exchange)),
                    Hook::Complete => crate::filter::complete(filter, &exchange),
                }
            }
        });
    }
}

impl<F: Filter> Exported<F> {
    fn run<T>(&self, hook: impl FnOnce(&F, &crate::Exchange) -> T) -> T {
        briefing::without(|| hook(&self.0, &crate::Exchange::new(&Exchange)))
    }
}

#[inline(always)]
fn conclude(verdict: Result<Verdict>) {
    match verdict {
        Ok(Verdict::Proceed) => {}
        Ok(Verdict::Reply(reply)) => stop(lower_reply(reply).as_ref()),
        Err(error) => stop(Err(&lower_error(error))),
    }
}

fn lift_side(side: Side) -> crate::Side {
    match side {
        Side::Request => crate::Side::Request,
        Side::Response => crate::Side::Response,
    }
}

fn lower_verdict(verdict: Verdict) -> Lowered {
    match verdict {
        Verdict::Proceed => Ok(hooks::Verdict::Proceed),
        Verdict::Reply(reply) => lower_reply(reply).map(hooks::Verdict::Reply),
    }
}

/// The WIT's `reply` is frozen, so what was added to the SDK's goes by calls.
fn lower_reply(
    Reply { status, headers, body, reason, stream }: Reply,
) -> Result<types::Reply, types::Error> {
    reason.map_or(Ok(()), |reason| Exchange.set_reason(&reason))?;
    stream.map_or(Ok(()), |state| Exchange.stream_reply(&state))?;
    Ok(types::Reply { status: status.as_u16(), headers, body })
}

fn lower_action(action: websocket::Action) -> more_hooks::MessageAction {
    use more_hooks::{Message, MessageAction};
    match action {
        websocket::Action::Pass => MessageAction::Pass,
        websocket::Action::Replace(websocket::Message::Text(text)) => {
            MessageAction::Replace(Message::Text(text))
        }
        websocket::Action::Replace(websocket::Message::Binary(data)) => {
            MessageAction::Replace(Message::Binary(data))
        }
        websocket::Action::Drop => MessageAction::Drop,
        websocket::Action::Close(status, reason) => MessageAction::Close((status, reason)),
    }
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
