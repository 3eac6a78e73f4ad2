//! Runs `on-complete` for requests that have ended.
//!
//! Most of these calls never wait, so a worker runs them in one shared task. A call gets its own
//! task only if it has to wait.

use std::cell::RefCell;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::runtime::Handle;

use super::route::Route;
use crate::chain::Progress;
use crate::exchange::ExchangeCell;
use crate::runtime::per_worker;

pub(super) struct Ended {
    pub(super) route: Arc<Route>,
    pub(super) exchange: ExchangeCell,
    pub(super) progress: Progress,
}

thread_local! {
    static WAITING: RefCell<Vec<Ended>> = const { RefCell::new(Vec::new()) };
}

impl Ended {
    pub(super) fn complete_soon(self) {
        let Ok(runtime) = Handle::try_current() else { return };
        if !per_worker::is_worker() {
            return drop(runtime.spawn(self.complete()));
        }
        WAITING.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                runtime.spawn(complete_waiting());
            }
            waiting.push(self);
        });
    }

    async fn complete(mut self) {
        self.route.chain.on_complete(&mut self.exchange, self.progress).await;
    }
}

async fn complete_waiting() {
    for ended in WAITING.take() {
        // A panic in one call must not drop the remaining ones.
        let mut call = Box::pin(AssertUnwindSafe(ended.complete()).catch_unwind());
        if call.as_mut().now_or_never().is_none() {
            tokio::spawn(call);
        }
    }
}
