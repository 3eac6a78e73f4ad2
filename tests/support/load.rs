//! Many requests at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use super::{Call, Message, Wire};

/// Sends each call `times` times on a connection of its own, all connections at once.
pub(crate) fn in_parallel(calls: impl IntoIterator<Item = Call>, times: usize) -> Vec<Message> {
    // Opened first, so that they are spread over the workers.
    let wires: Vec<_> = calls.into_iter().map(|it| (it.connect(), it)).collect();
    let start = |(mut wire, call): (Wire, Call)| {
        thread::spawn(move || (0..times).map(|_| call.send_on(&mut wire)).collect::<Vec<_>>())
    };
    let threads: Vec<_> = wires.into_iter().map(start).collect();
    threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
}

/// Connections that repeat one request until they are told to stop.
pub(crate) struct Load {
    stopping: Arc<AtomicBool>,
    answered: Arc<AtomicUsize>,
    threads: Vec<JoinHandle<Vec<Message>>>,
}

impl Load {
    pub(crate) fn start(call: &Call, connections: usize) -> Self {
        let (stopping, answered) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
        let start = |_| {
            let (call, stopping, answered) = (call.clone(), stopping.clone(), answered.clone());
            thread::spawn(move || {
                let (mut wire, mut answers) = (call.connect(), Vec::new());
                while !stopping.load(Relaxed) {
                    answers.push(call.send_on(&mut wire));
                    answered.fetch_add(1, Relaxed);
                }
                answers
            })
        };
        let threads = (0..connections).map(start).collect();
        Self { stopping, answered, threads }
    }

    pub(crate) fn answered(&self) -> usize {
        self.answered.load(Relaxed)
    }

    /// Every answer. Panics if a request got none.
    pub(crate) fn stop(mut self) -> Vec<Message> {
        self.stopping.store(true, Relaxed);
        self.threads.drain(..).flat_map(|it| it.join().expect("a request was lost")).collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
    }
}
