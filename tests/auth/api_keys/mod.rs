//! The gateway's own keys, and existing key services.

mod admin;
mod commands;
mod formats;
mod import;
mod lifecycle;
mod manager;
mod plugins;
mod storage;

use serde_json::Value;

use crate::support::*;

const FILTER: &str = r#"{ use = "api-key" }"#;

/// Makes a test of each function for SQLite, and one for Redis. The function is given the
/// `[redis]` table, or nothing.
macro_rules! in_both_places {
    ($($test:ident),+ $(,)?) => {
        mod sqlite {
            $(#[test] fn $test() { super::$test("") })+
        }
        mod redis {
            $(#[test] fn $test() { super::$test(&crate::support::Redis::new().table()) })+
        }
    };
}
use in_both_places;

/// `/orders` and `/stock`, both behind the gateway's own keys.
fn routes(place: &str, backend: &Backend) -> String {
    format!("{place}{}{}", route("orders", backend, FILTER), route("stock", backend, FILTER))
}

/// A configuration that no gateway serves.
fn unserved(place: &str) -> Folder {
    let filters = format!("{FILTER}, {{ use = 'rate-limit', rate = '1/s' }}");
    Gateway::builder()
        .write(format!("{place}\n{}", route("orders", "http://127.0.0.1:1", &filters)))
}

fn attempt(folder: &Folder, words: &str) -> Outcome {
    folder.run(&["key"].into_iter().chain(words.split(' ')).collect::<Vec<_>>())
}

/// What `gatewright key WORDS` prints.
#[track_caller]
fn key(folder: &Folder, words: &str) -> String {
    attempt(folder, words).assert_code(0).stdout.trim_end().to_owned()
}

#[track_caller]
fn key_json(folder: &Folder, words: &str) -> Value {
    serde_json::from_str(&key(folder, words)).unwrap()
}

fn call(gateway: &Gateway, key: &str) -> Call {
    gateway.get("/orders").header("ApiKey", key)
}

#[track_caller]
fn wait_for_status(gateway: &Gateway, key: &str, status: u16) {
    eventually(&format!("the key gets {status}"), || call(gateway, key).send().status() == status);
}

/// Waits until the key is refused, and the log gives this reason.
#[track_caller]
fn wait_for_refusal(gateway: &Gateway, key: &str, reason: &str) {
    eventually(reason, || {
        let answer = call(gateway, key).send();
        answer.status() == 401 && {
            let line = gateway.log.wait_for_request("API key refused", &answer.assert_problem(401));
            line["reason"] == reason
        }
    });
}
