//! The calls to a plugin's `more-hooks`.

use gatewright_rules::message::{check_body_size, check_close};
use wasmtime::component::{Resource, ResourceAny};

use super::bindings::Error;
use super::bindings::more_hooks::{Message as GuestMessage, MessageAction};
use super::host::{Host, Phase};
use super::instance::Instance;
use crate::chain::Hook;
use crate::exchange::websocket::{Fate, Message};

impl Instance {
    pub(super) async fn call_more(
        &mut self,
        phase: Phase,
        filter: ResourceAny,
    ) -> wasmtime::Result<Result<(), Error>> {
        let lacking = || wasmtime::format_err!("it has no `{}`", phase.name());
        let (hooks, store) = (self.more_hooks.as_ref().ok_or_else(lacking)?, &mut self.store);
        let exchange = Resource::new_borrow(0);
        match phase {
            Phase::Hook(Hook::Attempt) => hooks.call_on_attempt(store, filter, exchange).await,
            Phase::Hook(Hook::Message) => {
                let Some(message) = store.data().message() else { return Ok(Ok(())) };
                let (sender, content) = (message.sender.into(), for_guest(message)?);
                let action =
                    hooks.call_on_message(&mut *store, filter, exchange, sender, &content).await?;
                Ok(action.and_then(|action| store.data_mut().apply_to_message(action)))
            }
            Phase::Timer => hooks.call_on_timer(store, filter).await,
            Phase::Shutdown => hooks.call_on_shutdown(store, filter).await,
            Phase::Hook(Hook::Request | Hook::Response | Hook::Complete) | Phase::Body => {
                Err(lacking())
            }
        }
    }
}

fn for_guest(message: &Message) -> wasmtime::Result<GuestMessage> {
    let data = message.data.to_vec();
    Ok(if message.is_text {
        GuestMessage::Text(data.try_into()?)
    } else {
        GuestMessage::Binary(data)
    })
}

impl Host {
    fn message(&self) -> Option<&Message> {
        match self.scope.call()?.exchange.message.as_deref()? {
            Fate::Passing(message) => Some(message),
            Fate::Dropped | Fate::Closing(..) => None,
        }
    }

    fn apply_to_message(&mut self, action: MessageAction) -> Result<(), Error> {
        let Some(&Message { sender, .. }) = self.message() else { return Ok(()) };
        let exchange = &mut self.scope.call_mut()?.exchange;
        let fate = match action {
            MessageAction::Pass => return Ok(()),
            MessageAction::Drop => Fate::Dropped,
            MessageAction::Close((status, reason)) => {
                check_close(status, &reason)?;
                Fate::Closing(status, reason)
            }
            MessageAction::Replace(content) => {
                let (is_text, data) = match content {
                    GuestMessage::Text(text) => (true, text.into_bytes()),
                    GuestMessage::Binary(data) => (false, data),
                };
                check_body_size(data.len(), self.profile.limits.body)?;
                Fate::Passing(Message { sender, is_text, data: exchange.charged(data.into()) })
            }
        };
        exchange.message = Some(Box::new(fate));
        Ok(())
    }
}
