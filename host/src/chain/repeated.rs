//! The hooks that run many times for one request: for each attempt, and for each WebSocket message.

use std::sync::Arc;
use std::time::Instant;

use super::progress::StepSet;
use super::{Chain, Hook, Progress};
use crate::exchange::websocket::{Fate, Message};
use crate::exchange::{ExchangeCell, Failure, Side};

/// The attempt hooks that one request is owed.
#[derive(Clone)]
pub(crate) struct AttemptHooks {
    chain: Arc<Chain>,
    steps: StepSet,
    flags: StepSet,
}

impl AttemptHooks {
    pub(crate) async fn run(&self, copy: &mut ExchangeCell) -> Result<(), Failure> {
        let mut progress = Progress::default();
        progress.flags = self.flags;
        for index in (0..self.chain.steps.len()).filter(|index| self.steps.has(*index)) {
            self.chain.repeat(index, Hook::Attempt, copy, &mut progress).await?;
        }
        Ok(())
    }
}

impl Chain {
    pub(crate) fn attempt_hooks(self: &Arc<Self>, progress: &Progress) -> Option<AttemptHooks> {
        let steps = self.attempt_steps.within(progress.passed)?;
        Some(AttemptHooks { chain: self.clone(), steps, flags: progress.flags })
    }

    /// The size of the largest message that its filters take. None if none of them wants messages.
    pub(crate) fn message_limit(&self, progress: &Progress) -> Option<usize> {
        let passed = self.steps.iter().enumerate().filter(|(index, _)| progress.passed.has(*index));
        passed.filter_map(|(_, step)| step.interests.message).min()
    }

    /// Stops at the first filter that drops the message, closes the socket or fails.
    pub(crate) async fn on_message(
        &self,
        message: Message,
        exchange: &mut ExchangeCell,
        progress: &mut Progress,
    ) -> Result<Fate, Failure> {
        let (count, sender) = (self.steps.len(), message.sender);
        exchange.message = Some(Box::new(Fate::Passing(message)));
        for turn in 0..count {
            let index = if sender == Side::Request { turn } else { count - 1 - turn };
            if progress.passed.has(index)
                && self.steps[index].interests.message.is_some()
                && matches!(exchange.message.as_deref(), Some(Fate::Passing(_)))
            {
                self.repeat(index, Hook::Message, exchange, progress).await?;
            }
        }
        Ok(exchange.message.take().map_or(Fate::Dropped, |fate| *fate))
    }

    async fn repeat(
        &self,
        index: usize,
        hook: Hook,
        exchange: &mut ExchangeCell,
        progress: &mut Progress,
    ) -> Result<(), Failure> {
        let (step, began) = (&self.steps[index], Instant::now());
        // A socket may carry millions of messages, so only one that fails is in the trail.
        let is_in_trail = hook != Hook::Message;
        if is_in_trail {
            exchange.trail.begin(index, hook.name(), began);
        }
        step.prepare(exchange);
        let result = self.call(index, hook, exchange, progress).result().await;
        if !is_in_trail && result.is_err() {
            exchange.trail.begin(index, hook.name(), began);
        }
        if is_in_trail || result.is_err() {
            step.note_ending(&result, exchange);
        }
        step.recover(result, exchange).map(drop).inspect_err(|it| step.take_blame(it, exchange))
    }
}
