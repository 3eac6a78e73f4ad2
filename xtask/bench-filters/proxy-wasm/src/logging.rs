//! Sends a correlation id both ways, and logs a JSON line when the request is over.

use std::time::Duration;

use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::{Action, LogLevel};
use serde::Serialize;

const HEADER: &str = "x-correlation-id";

pub(crate) struct Logging {
    number: u32,
    began: Duration,
    id: String,
}

/// Envoy adds the time.
#[derive(Serialize)]
struct Line<'a> {
    method: Option<String>,
    path: Option<String>,
    status: Option<String>,
    duration_us: u128,
    bytes: Option<String>,
    client_ip: Option<String>,
    correlation_id: &'a str,
    consumer: Option<String>,
    subject: Option<String>,
}

impl Logging {
    pub(crate) fn new(number: u32) -> Self {
        Self { number, began: Duration::ZERO, id: String::new() }
    }
}

impl Context for Logging {}

impl HttpContext for Logging {
    fn on_http_request_headers(&mut self, _: usize, _: bool) -> Action {
        self.began = crate::now(self);
        self.id = self.get_http_request_header(HEADER).unwrap_or_else(|| {
            let id = format!("{:x}-{:x}", self.began.as_nanos() as u64, self.number);
            self.add_http_request_header(HEADER, &id);
            id
        });
        Action::Continue
    }

    fn on_http_response_headers(&mut self, _: usize, _: bool) -> Action {
        self.add_http_response_header(HEADER, &self.id);
        Action::Continue
    }

    // Headers are cheaper to read than properties.
    fn on_log(&mut self) {
        let line = Line {
            method: self.get_http_request_header(":method"),
            path: self.get_http_request_header(":path"),
            status: self.get_http_response_header(":status"),
            duration_us: crate::now(self).saturating_sub(self.began).as_micros(),
            bytes: self.get_http_response_header("content-length"),
            client_ip: self.get_http_request_header("x-forwarded-for"),
            correlation_id: &self.id,
            consumer: self.get_http_request_header("x-consumer"),
            subject: self.get_http_request_header("x-user-id"),
        };
        if let Ok(line) = serde_json::to_string(&line) {
            let _ = hostcalls::log(LogLevel::Info, &line);
        }
    }
}
