//! Compiles on every core, and says so if that takes a while.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use rayon::ThreadPoolBuilder;

use crate::telemetry::log;

const FIRST_REPORT: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
const STACK_BYTES: usize = 8 << 20;

/// The threads are this compilation's own. So they have the caller's priority, which is low in a
/// reload, and their memory is freed when they end.
pub(super) fn in_parallel<T: Send>(
    component_bytes: usize,
    compile: impl FnOnce() -> Result<T, String> + Send,
) -> Result<T, String> {
    let threads =
        ThreadPoolBuilder::new().stack_size(STACK_BYTES).thread_name(|_| "compile".into());
    let (started, (done, outcome)) = (Instant::now(), channel());
    let wait = |pool: &rayon::ThreadPool| {
        pool.in_place_scope(|scope| {
            scope.spawn(move |_| drop(done.send(compile())));
            let mut patience = FIRST_REPORT;
            loop {
                match outcome.recv_timeout(patience) {
                    Err(RecvTimeoutError::Timeout) => patience = REPORT_INTERVAL,
                    ended => return ended.map_err(|_| "the compiler crashed".to_owned())?,
                }
                log!(
                    Info,
                    "compiling a plugin";
                    kibibytes = component_bytes >> 10,
                    seconds = started.elapsed().as_secs(),
                    threads = pool.current_num_threads()
                );
            }
        })
    };
    let ended = threads.build_scoped(rayon::ThreadBuilder::run, wait);
    ended.map_err(|cause| format!("cannot start a thread to compile it: {cause}"))?
}
