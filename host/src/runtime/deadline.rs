//! Timeouts for dependencies, which leave out the time spent in the worker's own queue.
//!
//! On a busy worker a call is sent late and its answer is read late, and a plain timer would blame
//! the dependency for both. So a limit is counted in `STEPS` steps, each with a timer. How late the
//! task runs after a timer shows how long the queue is. That delay is not counted, and is taken off
//! the step before it too. Every step counts for something, so a silent dependency always times out.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

const STEPS: u32 = 8;
/// An idle worker's timers are this late too.
const TIMER_SLACK: Duration = Duration::from_millis(2);

pub(crate) struct Deadline {
    /// As of the start of the current step.
    left: Duration,
    step: Duration,
    next_check: Instant,
}

/// A deadline with a timer of its own, for code that polls.
pub(crate) struct Timer {
    deadline: Deadline,
    alarm: Pin<Box<Sleep>>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Elapsed;

/// As `tokio::time::timeout`, without the time in the queue.
pub(crate) async fn timeout<F: Future>(limit: Duration, call: F) -> Result<F::Output, Elapsed> {
    Deadline::after(limit).run(pin!(call)).await
}

impl Deadline {
    pub(crate) fn new(now: Instant, limit: Duration) -> Self {
        let step = (limit / STEPS).max(TIMER_SLACK);
        Self { left: limit, step, next_check: now + step.min(limit) }
    }

    pub(crate) fn after(limit: Duration) -> Self {
        Self::new(Instant::now(), limit)
    }

    /// When to call `has_passed` next.
    pub(crate) fn next_check(&self) -> Instant {
        self.next_check
    }

    /// Counts the current step, if that is over.
    pub(crate) fn has_passed(&mut self, now: Instant) -> bool {
        if let Some(delay) = now.checked_duration_since(self.next_check) {
            let step = self.step.min(self.left);
            let counted = match delay > TIMER_SLACK {
                true => step.saturating_sub(delay).max(self.step / STEPS),
                false => step + delay,
            };
            self.left = self.left.saturating_sub(counted);
            self.next_check = now + self.step.min(self.left);
        }
        self.left.is_zero()
    }

    pub(crate) fn left(&mut self) -> Duration {
        let now = Instant::now();
        self.has_passed(now);
        self.left.saturating_sub(self.step) + (self.next_check - now)
    }

    /// Several calls in a row may share the deadline.
    pub(crate) async fn run<F: Future>(
        &mut self,
        mut call: Pin<&mut F>,
    ) -> Result<F::Output, Elapsed> {
        let mut alarm = pin!(sleep_until(self.next_check));
        poll_fn(|cx| match call.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => self.poll(alarm.as_mut(), cx).map(Err),
        })
        .await
    }

    fn poll(&mut self, mut alarm: Pin<&mut Sleep>, cx: &mut Context<'_>) -> Poll<Elapsed> {
        loop {
            // Bypass tokio's task budget, or a busy call could keep the timer from firing.
            ready!(pin!(unconstrained(alarm.as_mut())).poll(cx));
            if self.has_passed(Instant::now()) {
                return Poll::Ready(Elapsed);
            }
            alarm.as_mut().reset(self.next_check);
        }
    }
}

impl Timer {
    pub(crate) fn new(limit: Duration) -> Self {
        let deadline = Deadline::after(limit);
        Self { alarm: Box::pin(sleep_until(deadline.next_check)), deadline }
    }

    pub(crate) fn reset(&mut self, limit: Duration) {
        self.deadline = Deadline::after(limit);
        self.alarm.as_mut().reset(self.deadline.next_check);
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Elapsed> {
        self.deadline.poll(self.alarm.as_mut(), cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// The time until a deadline of 800 ms passes, if each check is late by `delay`.
    fn time_to_pass(delay: Duration) -> u128 {
        let began = Instant::now();
        let mut deadline = Deadline::new(began, 800 * MS);
        loop {
            let now = deadline.next_check() + delay;
            if deadline.has_passed(now) {
                return (now - began).as_millis();
            }
        }
    }

    #[test]
    fn only_a_queue_extends_the_time_and_never_for_ever() {
        assert_eq!([0, 1].map(|delay| time_to_pass(delay * MS)), [800, 801]);
        assert!((1150..1300).contains(&time_to_pass(20 * MS)));
        assert!((64_000..72_000).contains(&time_to_pass(1000 * MS)));
    }

    #[tokio::test]
    async fn a_call_outlasts_its_limit_while_the_thread_is_busy_but_a_silent_one_ends() {
        let call = async {
            for _ in 0..4 {
                tokio::spawn(async { std::thread::sleep(50 * MS) }).await.unwrap();
                tokio::task::yield_now().await;
            }
        };
        assert_eq!(timeout(40 * MS, call).await, Ok(()));
        assert_eq!(timeout(40 * MS, std::future::pending::<()>()).await, Err(Elapsed));
    }
}
