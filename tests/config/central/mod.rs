//! A configuration on a server, plugins by URL, and `include`.

mod commands;
mod copy;
mod credentials;
mod fetching;
mod includes;
mod oci;
mod plugins;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::*;

const MAIN: &str = "/config/gateway.toml";
const OFTEN: &str = "central.poll = '100ms'";
const SELDOM: &str = "central.poll = '1h'";

/// Serves files by their paths, on a port that stays its own while it is down.
struct FileServer {
    port: Port,
    files: Arc<Mutex<HashMap<String, Vec<u8>>>>,
    running: Option<Backend>,
}

impl FileServer {
    fn with(main: impl AsRef<[u8]>) -> Self {
        let mut server = Self { port: Port::reserve(), files: Arc::default(), running: None };
        server.put(MAIN, main);
        server.start();
        server
    }

    fn start(&mut self) {
        let files = self.files.clone();
        self.running = Some(Backend::answering_at(self.port.address(), None, move |request| {
            let path = request.target().split('?').next().unwrap();
            files
                .lock()
                .get(path)
                .map_or(response(404, &[], ""), |it| response(200, &[], it.clone()))
        }));
    }

    fn stop(&mut self) {
        self.running = None;
    }

    fn put(&self, path: &str, content: impl AsRef<[u8]>) {
        self.files.lock().insert(path.into(), content.as_ref().into());
    }

    fn url(&self) -> String {
        format!("{self}{MAIN}")
    }

    fn requests(&self) -> Vec<Message> {
        self.running.as_ref().unwrap().requests()
    }

    /// Waits until a gateway has asked several more times.
    fn await_polls(&self) {
        let before = self.requests().len();
        eventually("the gateway polls", || self.requests().len() >= before + 5);
    }
}

impl fmt::Display for FileServer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.port.fmt(formatter)
    }
}

/// A route that answers `/ID` with `text`.
fn saying(id: &str, text: &str) -> String {
    format!("[[routes]]\nid = '{id}'\nmatch.path = '/{id}'\nrespond.text = '{text}'\n")
}

/// A whole configuration that starts with `keys`, and answers `/version` with `version`.
fn document(keys: &str, version: &str) -> String {
    let listener = "[[listeners]]\naddress = '127.0.0.1:0'";
    format!("server.workers = 1\n{keys}\n{listener}\n{}", saying("version", version))
}

#[track_caller]
fn run(source: &str, folder: Folder) -> Gateway {
    Gateway::spawn(folder.command(&["run", "-c", source]), folder)
}

/// Stops the gateway, and gives its folder.
fn stop(mut gateway: Gateway) -> Folder {
    gateway.stop();
    std::mem::replace(&mut gateway.folder, Folder::new())
}

#[track_caller]
fn text(gateway: &Gateway, path: &str) -> String {
    gateway.get(path).send().assert_status(200).text().to_owned()
}

#[track_caller]
fn cause(line: &serde_json::Value) -> &str {
    line["cause"].as_str().unwrap()
}
