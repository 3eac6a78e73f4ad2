//! What the tests are made of: the real binary, and real servers on loopback around it.
//!
//! Everything here blocks, and each server has a thread of its own, so a test reads from top to
//! bottom. Every wait ends in a panic after [`PATIENCE`].

mod backend;
mod call;
mod folder;
mod footprint;
mod gateway;
mod guests;
mod http2;
mod issuer;
mod load;
mod log;
mod message;
mod pages;
mod port;
mod redis;
mod runtime;
mod tls;
mod tls_client;
mod websocket;
mod wire;

use std::time::{Duration, Instant};

pub(crate) use self::backend::{Backend, RawBackend, response};
pub(crate) use self::call::Call;
pub(crate) use self::folder::{Folder, Outcome, is_quick_build};
pub(crate) use self::footprint::Footprint;
pub(crate) use self::gateway::{Builder, Gateway};
pub(crate) use self::guests::{example, guest, probe_version, repository};
pub(crate) use self::http2::{H2Backend, H2Client, H2Stream};
pub(crate) use self::issuer::{Issuer, SigningKey, claims, hmac_token, now, unsigned_token};
pub(crate) use self::load::{Load, in_parallel};
pub(crate) use self::message::Message;
pub(crate) use self::pages::code_blocks;
pub(crate) use self::port::Port;
pub(crate) use self::redis::Redis;
pub(crate) use self::tls::Authority;
pub(crate) use self::tls_client::{Secured, TlsClient};
pub(crate) use self::websocket::{Socket, SocketBackend, close_status};
pub(crate) use self::wire::Wire;

/// Long enough for a debug build on a busy machine. No passing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `holds`, for what announces itself in no other way.
#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn assert_contains(text: impl AsRef<str>, part: &str) {
    let text = text.as_ref();
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

/// A route for `/ID/**`. `filters` is what stands between the brackets of its list.
pub(crate) fn route(id: &str, upstream: impl std::fmt::Display, filters: &str) -> String {
    let filters = if filters.is_empty() { String::new() } else { format!("filters = [{filters}]") };
    format!(
        "[[routes]]\nid = \"{id}\"\nmatch = {{ path = \"/{id}/**\" }}\nupstream = \"{upstream}\"\n{filters}\n"
    )
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes.as_ref()))
}
