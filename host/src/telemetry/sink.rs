//! Carries log lines to stdout without ever making a worker wait for it.
//!
//! Each worker appends finished lines to its own bounded queue, and wakes the log thread if the
//! queue was empty. That thread swaps each queue for an empty buffer, writes the batch, and sleeps
//! for `BATCH_TIME` so that the next batch can grow. If stdout is slow, the queues fill, and new
//! lines are dropped and counted. The thread logs that count once stdout accepts writes.
//!
//! An access file has queues and a thread of its own, so that neither can hold the other up.

use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::{self, Thread};
use std::time::Duration;

use parking_lot::Mutex;

use super::metrics::Report;
use super::output::Output;
use super::{Line, log, repeats};
use crate::runtime::per_worker::PerWorker;

/// How much each worker may have waiting. Lines past it are dropped and counted.
const QUEUE_BYTES: usize = 4 << 20;
/// Plugins get less, so that a noisy one cannot crowd out the gateway's own lines.
const PLUGIN_QUEUE_BYTES: usize = 3 << 20;
const BATCH_TIME: Duration = Duration::from_millis(20);
/// How often an idle log thread looks for counts of suppressed lines that are due.
const IDLE_TIME: Duration = Duration::from_secs(1);
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

static SINK: OnceLock<Sink> = OnceLock::new();
static ACCESS_SINK: OnceLock<Sink> = OnceLock::new();
static CAPTURED: Mutex<Option<Vec<u8>>> = Mutex::new(None);

struct Sink {
    queues: PerWorker<Mutex<Vec<u8>>>,
    dropped: AtomicU64,
    awaiting_flush: Mutex<Vec<mpsc::Sender<()>>>,
    writer: Thread,
}

/// Starts the log thread, which writes to stdout. Before this, lines go to stderr, so that they do
/// not mix with a command's own output.
pub(crate) fn start() -> std::io::Result<()> {
    start_once(&SINK, "log", Output::default())
}

pub(super) fn start_for_access() -> std::io::Result<()> {
    start_once(&ACCESS_SINK, "access-log", Output::access_file())
}

fn start_once(sink: &'static OnceLock<Sink>, name: &str, output: Output) -> std::io::Result<()> {
    if sink.get().is_some() {
        return Ok(());
    }
    let writer =
        thread::Builder::new().name(name.into()).spawn(|| sink.wait().write_forever(output))?;
    sink.get_or_init(|| Sink {
        queues: PerWorker::default(),
        dropped: AtomicU64::new(0),
        awaiting_flush: Mutex::default(),
        writer: writer.thread().clone(),
    });
    Ok(())
}

pub(super) fn is_started() -> bool {
    SINK.get().is_some()
}

/// An alternative to `start` that keeps lines for `take_captured`, up to the size of one queue.
pub(crate) fn capture() {
    CAPTURED.lock().get_or_insert_default();
}

pub(crate) fn take_captured() -> Vec<u8> {
    CAPTURED.lock().as_mut().map(std::mem::take).unwrap_or_default()
}

pub(crate) fn write(line: &mut Line) {
    enqueue(&SINK, line.finish(), QUEUE_BYTES);
}

pub(crate) fn write_for_plugin(line: &mut Line) {
    enqueue(&SINK, line.finish(), PLUGIN_QUEUE_BYTES);
}

pub(super) fn write_access(line: &[u8], to_file: bool) {
    enqueue(if to_file { &ACCESS_SINK } else { &SINK }, line, PLUGIN_QUEUE_BYTES);
}

/// For a line that may be the process's last.
pub(super) fn write_and_flush(line: &mut Line) {
    if SINK.get().is_some_and(|sink| sink.writer.id() == thread::current().id()) {
        // The writer thread cannot wait for itself.
        Output::default().write(line.finish());
    } else {
        write(line);
        flush();
    }
}

/// Waits until what was logged so far is written, or stdout proves stuck.
pub(crate) fn flush() {
    for sink in ACCESS_SINK.get().into_iter().chain(SINK.get()) {
        let (done, flushed) = mpsc::channel();
        sink.awaiting_flush.lock().push(done);
        sink.writer.unpark();
        let _ = flushed.recv_timeout(FLUSH_PATIENCE);
    }
}

pub(crate) fn report(report: &mut Report) {
    let dropped = [SINK.get(), ACCESS_SINK.get()]
        .into_iter()
        .flatten()
        .map(|sink| sink.dropped.load(Relaxed))
        .sum::<u64>();
    let help =
        "Log lines that were dropped because stdout or the access file was slow, full or closed.";
    report.counter("gatewright_log_lines_dropped_total", help, &[], dropped);
}

fn enqueue(sink: &OnceLock<Sink>, line: &[u8], bound: usize) {
    let Some(sink) = sink.get() else {
        match &mut *CAPTURED.lock() {
            Some(kept) if kept.len() + line.len() > bound => {}
            Some(kept) => kept.extend_from_slice(line),
            None => drop(std::io::stderr().write_all(line)),
        }
        return;
    };
    let mut queue = sink.queues.local().lock();
    if queue.len() + line.len() > bound {
        sink.dropped.fetch_add(1, Relaxed);
        return;
    }
    if queue.is_empty() {
        sink.writer.unpark();
    }
    queue.extend_from_slice(line);
}

impl Sink {
    fn write_forever(&self, mut output: Output) {
        let (mut batch, mut reported) = (Vec::new(), 0);
        loop {
            thread::park_timeout(IDLE_TIME);
            let awaiting = std::mem::take(&mut *self.awaiting_flush.lock());
            repeats::write_counts(!awaiting.is_empty());
            for queue in self.queues.iter() {
                std::mem::swap(&mut batch, &mut queue.lock());
                self.dropped.fetch_add(output.write(&batch), Relaxed);
                batch.clear();
            }
            drop(awaiting);
            let dropped = self.dropped.load(Relaxed) - reported;
            // Wait until stdout works, or this warning would be dropped too and trigger another.
            if dropped > 0 && !output.is_failing() {
                reported += dropped;
                let cause = output.take_failure().unwrap_or_else(|| "it is too slow".into());
                let message = format!("log lines were dropped: {} does not keep up", output.name());
                log!(Warn, &message, cause = cause; count = dropped);
            }
            thread::sleep(BATCH_TIME);
        }
    }
}
