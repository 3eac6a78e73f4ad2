//! What a running gateway has printed.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use serde_json::Value;

use super::PATIENCE;

#[derive(Clone, Default)]
pub(crate) struct Log(Arc<(Mutex<Printed>, Condvar)>);

#[derive(Default)]
struct Printed {
    /// Stdout and stderr together.
    text: String,
    by_message: HashMap<String, Vec<Value>>,
    open_pipes: usize,
}

impl Log {
    pub(super) fn follow(&self, pipe: impl Read + Send + 'static) {
        self.0.0.lock().open_pipes += 1;
        let shared = self.0.clone();
        std::thread::spawn(move || {
            let (printed, changed) = &*shared;
            for line in BufReader::new(pipe).lines().map_while(Result::ok) {
                let parsed = serde_json::from_str::<Value>(&line).ok();
                let mut printed = printed.lock();
                printed.text.extend([&line, "\n"]);
                if let Some(line) = parsed {
                    let message = line["message"].as_str().unwrap_or_default().to_owned();
                    printed.by_message.entry(message).or_default().push(line);
                }
                changed.notify_all();
            }
            printed.lock().open_pipes -= 1;
            changed.notify_all();
        });
    }

    /// Everything so far. To show that something is never logged, stop the gateway first.
    pub(crate) fn text(&self) -> String {
        self.0.0.lock().text.clone()
    }

    /// Everything so far, which is then forgotten. A long run would otherwise fill the memory.
    pub(crate) fn take(&self) -> String {
        let mut printed = self.0.0.lock();
        printed.by_message.clear();
        std::mem::take(&mut printed.text)
    }

    /// The JSON lines so far that have this message.
    pub(crate) fn lines(&self, message: &str) -> Vec<Value> {
        self.0.0.lock().with_message(message).cloned().collect()
    }

    /// The first line with this message.
    #[track_caller]
    pub(crate) fn wait_for(&self, message: &str) -> Value {
        self.wait_for_match(message, |_| true)
    }

    /// The first line with this message that is about this request.
    #[track_caller]
    pub(crate) fn wait_for_request(&self, message: &str, request_id: &str) -> Value {
        self.wait_for_match(message, |line| line["request_id"] == request_id)
    }

    #[track_caller]
    pub(crate) fn wait_for_match(&self, message: &str, fits: impl Fn(&Value) -> bool) -> Value {
        self.wait(message, |printed| printed.with_message(message).find(|it| fits(it)).cloned())
    }

    /// The lines with this message, once there are at least `count`.
    #[track_caller]
    pub(crate) fn wait_for_count(&self, message: &str, count: usize) -> Vec<Value> {
        self.wait(message, |printed| printed.with_message(message).nth(count - 1).map(drop));
        self.lines(message)
    }

    /// Waits for text anywhere in the output, JSON or not.
    #[track_caller]
    pub(crate) fn wait_for_text(&self, text: &str) {
        self.wait(text, |printed| printed.text.contains(text).then_some(()));
    }

    #[track_caller]
    pub(super) fn wait_for_end(&self) {
        self.wait("its end", |printed| (printed.open_pipes == 0).then_some(()));
    }

    #[track_caller]
    fn wait<T>(&self, what: &str, find: impl Fn(&Printed) -> Option<T>) -> T {
        let (deadline, (printed, changed)) = (Instant::now() + PATIENCE, &*self.0);
        let mut printed = printed.lock();
        loop {
            if let Some(found) = find(&printed) {
                return found;
            }
            assert!(printed.open_pipes > 0, "the gateway ended without logging {what:?}");
            let waited = changed.wait_until(&mut printed, deadline);
            assert!(!waited.timed_out(), "the gateway did not log {what:?}");
        }
    }
}

impl Printed {
    fn with_message(&self, message: &str) -> impl Iterator<Item = &Value> {
        self.by_message.get(message).into_iter().flatten()
    }
}
