//! Runs disk work on threads of its own, so that a slow disk holds up no worker.

use std::sync::LazyLock;
use std::time::Duration;

use crate::exchange::{Failure, Kind};
use crate::runtime::fair_share::{FairQueue, Owner};

const MAX_AT_ONCE: usize = 32;
const MAX_WAITING: usize = 10_000;
const LONGEST_WAIT: Duration = Duration::from_secs(10);

static PLACES: LazyLock<FairQueue> =
    LazyLock::new(|| FairQueue::new(MAX_AT_ONCE, MAX_WAITING, LONGEST_WAIT));

pub(super) async fn run<T: Send + 'static>(
    owner: Owner,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Failure> {
    let refusal = || Failure::new(Kind::Unavailable, "too many requests wait for the disk");
    let place = PLACES.acquire(owner).await.ok_or_else(refusal)?;
    // A call to the disk cannot be interrupted, so the place is held until it returns.
    place.set_revocable(false);
    let done = tokio::task::spawn_blocking(move || (work(), place).0).await;
    done.map_err(|cause| Failure::caused_by(Kind::Unavailable, &cause))
}
