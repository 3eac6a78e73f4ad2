//! One runtime for the peers that need one, behind calls that block.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle};

use super::PATIENCE;

pub(super) static RUNTIME: LazyLock<Handle> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let handle = runtime.handle().clone();
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    handle
});

#[track_caller]
pub(super) fn wait<T>(future: impl Future<Output = T>) -> T {
    let outcome = RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, future).await });
    outcome.expect("the peer has been silent for too long")
}
