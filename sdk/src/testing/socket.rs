//! A WebSocket's messages, on the fake host.

use gatewright_rules::failure::Kind;
use gatewright_rules::message::check_close;

use super::failure::Failure;
use super::refused;
use super::run::Run;
use super::sys::Hook;
use crate::websocket::{Action, Message};
use crate::{Filter, Side};

impl<F: Filter> Run<'_, F> {
    /// Passes the test's messages on until the socket is closed. The error has the status for that.
    pub(super) fn relay_messages(&mut self) -> Result<(), (u16, Failure)> {
        let messages = std::mem::take(&mut self.flight().given.messages);
        for (pause, sender, message) in messages {
            let now = self.exchange.host.advance(pause).world.borrow().clock;
            if self.flight().streams_end.is_some_and(|end| end <= now) {
                let cause = "the time that the filter gave the stream is over";
                return Err((1008, Failure::of_sender(Kind::Revoked, cause)));
            }
            let action =
                if F::MESSAGE { self.judge(sender, message.clone())? } else { Action::Pass };
            match action {
                Action::Pass => self.outcome.messages.push((sender, message)),
                Action::Replace(other) => self.outcome.messages.push((sender, other)),
                Action::Drop => {}
                Action::Close(status, reason) => {
                    self.outcome.close = Some((status, reason));
                    break;
                }
            }
        }
        Ok(())
    }

    fn judge(&self, sender: Side, message: Message) -> Result<Action, (u16, Failure)> {
        let check_size =
            |it: &Message| self.exchange.host.world.borrow().check_body_size(it.as_bytes());
        check_size(&message).map_err(|error| (1009, Failure::returned(error, sender)))?;
        let called = self
            .call(Hook::Message, |filter, exchange| filter.on_message(exchange, sender, message));
        let checked = called.map_err(|failure| (1011, failure))?.and_then(|action| {
            match &action {
                Action::Replace(other) => check_size(other)?,
                Action::Close(status, reason) => check_close(*status, reason).map_err(refused)?,
                Action::Pass | Action::Drop => {}
            }
            Ok(action)
        });
        checked.map_err(|error| (1011, Failure { kind: Kind::FilterFailed, error }))
    }
}
