//! TLS, HTTP/2, gRPC, WebSockets, the rules for an intermediary, and the limits.

mod expiry;
mod forwarding_headers;
mod grpc;
mod grpc_statuses;
mod http2;
mod http2_upstreams;
mod interruptions;
mod limits;
mod listeners;
mod messages;
mod self_signed;
mod streaming;
mod timeouts;
mod tls;
mod upstream_tls;
mod websockets;

use std::fmt::Display;

use crate::support::*;

const LOGGING: &str = r#"{ use = "logging" }"#;
const API_KEY: &str =
    r#"{ use = "api-key", keys = [{ name = "shop", key = "the-key-of-the-shop" }] }"#;
const HTTP2: &str = r#"protocol = "http2""#;
/// Far more than all the buffers on the way can hold.
const FLOOD: usize = 256 << 20;

/// The route `api`, to an upstream with these further lines.
fn api(endpoint: impl Display, lines: &str, filters: &str) -> String {
    format!(
        "[upstreams.api]\nendpoints = \"{endpoint}\"\n{lines}\n{}",
        route("api", "api", filters)
    )
}

/// A gateway with a TLS listener for `localhost`, which has these further lines.
fn with_tls(authority: &Authority, lines: &str) -> Builder {
    let (certificate, key) = authority.issue(&["localhost"]);
    let tls = r#"tls.certificates = [{ cert = "cert.pem", key = "key.pem" }]"#;
    Gateway::builder()
        .file("cert.pem", certificate.pem())
        .file("key.pem", key.serialize_pem())
        .listener(&format!("address = \"127.0.0.1:0\"\n{tls}\n{lines}"))
}

/// Waits for a line with this message whose cause has `part` in it.
#[track_caller]
fn assert_logs(gateway: &Gateway, message: &str, part: &str) {
    gateway.log.wait_for_match(message, |line| line["cause"].as_str().unwrap().contains(part));
}

fn field(name: &str, value: &str) -> (String, Vec<u8>) {
    (name.into(), value.into())
}
