//! Sends a worker's equal calls to one bucket as one.
//!
//! A bucket lives on one primary, which a busy caller could otherwise use up. The first call starts a
//! task at the back of the worker's queue, and those that come before that runs join it. Redis decides
//! them in turn, so each gets the answer that it would have got alone.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::Redis;
use crate::state::{Bucket, StateError};

type Answer = Result<Option<f64>, StateError>;

/// What calls must share to be sent as one.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Take {
    /// The address of the client, since a reload may bring another Redis.
    client: usize,
    name: String,
    per_second_bits: u64,
    capacity: u64,
    cost: u64,
    may_create: bool,
}

thread_local! {
    static UNSENT: RefCell<HashMap<Take, Vec<oneshot::Sender<Answer>>>> = RefCell::default();
}

impl Redis {
    /// As [`Self::take`].
    pub(in crate::state) async fn take_in_batch(
        &self,
        (plugin, key): (&str, &str),
        bucket: Bucket,
        cost: u64,
        may_create: bool,
    ) -> Answer {
        let take = Take {
            client: Arc::as_ptr(&self.client).addr(),
            name: self.names.bucket(plugin, key),
            per_second_bits: bucket.per_second.to_bits(),
            capacity: bucket.capacity,
            cost,
            may_create,
        };
        let (caller, answer) = oneshot::channel();
        UNSENT.with_borrow_mut(|unsent| match unsent.entry(take) {
            Entry::Occupied(mut batch) => batch.get_mut().push(caller),
            Entry::Vacant(batch) => {
                tokio::spawn(self.clone().send_batch(batch.key().clone(), bucket));
                batch.insert(vec![caller]);
            }
        });
        answer.await.unwrap_or_else(|_| Err(StateError::Unavailable("the worker stops".into())))
    }

    async fn send_batch(self, take: Take, bucket: Bucket) {
        let callers = UNSENT.with_borrow_mut(|unsent| unsent.remove(&take)).unwrap_or_default();
        let Take { name, cost, may_create, .. } = take;
        let mut answer = self.draw(&name, bucket, (cost, callers.len()), [may_create, false]).await;
        for caller in callers {
            drop(caller.send(answer.clone()));
            // The same steps as in take.lua.
            if let Ok(Some(tokens)) = &mut answer
                && *tokens >= cost as f64
            {
                *tokens -= cost as f64;
            }
        }
    }
}
