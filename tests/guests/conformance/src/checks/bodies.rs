//! Bodies, whole and streamed.

use gatewright_sdk::ErrorKind::{Invalid, TooLarge};
use gatewright_sdk::prelude::*;

use super::{Check, check, echoed};
use crate::expect::{fails, same, text};

const LIMIT: usize = 64 << 10;

/// `hello` in each coding.
pub(super) const GZIP: &[u8] =
    b"\x1f\x8b\x08\0\0\0\0\0\x02\x03\xcbH\xcd\xc9\xc9\x07\0\x86\xa6\x106\x05\0\0\0";
const DEFLATE: &[u8] = b"x\x9c\xcbH\xcd\xc9\xc9\x07\0\x06,\x02\x15";
const BROTLI: &[u8] = b"\x0b\x02\x80hello\x03";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd\x20\x05\x29\0\0hello";

/// One byte over the limit, as zstd: a block that repeats `x` 65,537 times.
const BOMB: &[u8] = b"\x28\xb5\x2f\xfd\0\x38\x0b\0\x08x";

pub(super) const CHECKS: &[Check] = &[
    check("a-body-that-was-read-still-arrives").request(read_twice).response(arrived_unchanged),
    check("a-replaced-body-gets-its-length").request(replace).response(arrived_replaced),
    check("bodies-are-read-decoded").request(decode_each),
    check("bodies-are-bounded").request(bounds),
    check("a-compressed-response-can-be-replaced").request(ask_for_gzip).answer(replace_response),
    check("a-request-streams-through-on-body").request(stream_request).response(arrived_streamed),
    check("a-response-streams-decoded")
        .request(ask_for_gzip)
        .answer(stream_response)
        .complete(notes_arrived),
    check("a-response-stream-can-be-asked-for-early")
        .request(|exchange| exchange.response().stream_body("judge"))
        .answer(|exchange| exchange.set_status(StatusCode::OK)),
];

pub(crate) fn on_body(body: &BodyStream) -> Result<()> {
    let mut all = Vec::new();
    while let Some(chunk) = body.read()? {
        all.extend(chunk);
    }
    body.set_attribute("streamed", &all.len().to_string())?;
    match (body.side(), body.state()) {
        (Side::Request, b"shout") => body.write(all.to_ascii_uppercase()).and(body.write("!")),
        (Side::Response, b"judge") if all == b"hello" => body.write("ok"),
        other => body.write(format!("unexpected stream {other:?} of {all:?}")),
    }
}

fn read_twice(exchange: &Exchange) -> Result<()> {
    same(exchange.request().body()?, b"hello")?;
    same(exchange.request().body()?, b"hello")?;
    exchange.request().set_header("x-after-body", "1")
}

fn arrived_unchanged(exchange: &Exchange) -> Result<()> {
    same(exchange.response().body()?, b"hello")?;
    text(echoed(exchange, "x-after-body"), "1")?;
    same(exchange.request().body()?, b"hello")
}

fn replace(exchange: &Exchange) -> Result<()> {
    exchange.request().set_header("content-encoding", "gzip")?;
    exchange.request().set_body("replaced")?;
    text(exchange.request().header("content-length"), "8")
}

fn arrived_replaced(exchange: &Exchange) -> Result<()> {
    same(exchange.response().body()?, b"replaced")?;
    text(echoed(exchange, "content-length"), "8")?;
    same(echoed(exchange, "content-encoding"), None)
}

fn read_as(exchange: &Exchange, coding: &str, encoded: &[u8]) -> Result<Vec<u8>> {
    exchange.request().set_body(encoded)?;
    exchange.request().set_header("content-encoding", coding)?;
    exchange.request().body().context(coding)
}

fn decode_each(exchange: &Exchange) -> Result<()> {
    for (coding, encoded) in [("gzip", GZIP), ("deflate", DEFLATE), ("br", BROTLI), ("ZSTD", ZSTD)]
    {
        same(read_as(exchange, coding, encoded)?, b"hello")?;
        text(exchange.request().header("content-encoding"), coding)?;
        text(exchange.request().header("content-length"), &encoded.len().to_string())?;
    }
    fails(Invalid, read_as(exchange, "gzip", b"not gzip at all"))?;
    fails(Invalid, read_as(exchange, "lzma", GZIP))
}

fn bounds(exchange: &Exchange) -> Result<()> {
    fails(TooLarge, exchange.request().set_body(vec![0; LIMIT + 1]))?;
    exchange.request().set_body(vec![0; LIMIT])?;
    same(exchange.request().body()?.len(), LIMIT)?;
    fails(TooLarge, read_as(exchange, "zstd", BOMB))
}

fn ask_for_gzip(exchange: &Exchange) -> Result<()> {
    exchange.request().set_body(GZIP)?;
    exchange.request().set_header("x-answer-coding", "gzip")
}

fn replace_response(exchange: &Exchange) -> Result<()> {
    let response = exchange.response();
    same(response.body()?, b"hello")?;
    text(response.header("content-encoding"), "gzip")?;
    response.set_body("ok")?;
    same(response.header("content-encoding"), None)?;
    text(response.header("content-length"), "2")?;
    exchange.set_status(StatusCode::OK)
}

fn stream_request(exchange: &Exchange) -> Result<()> {
    exchange.request().stream_body("shout")
}

fn arrived_streamed(exchange: &Exchange) -> Result<()> {
    same(exchange.response().body()?, b"HELLO!")?;
    same(echoed(exchange, "content-length"), None)
}

fn stream_response(exchange: &Exchange) -> Result<()> {
    exchange.response().stream_body("judge")?;
    exchange.set_status(StatusCode::OK)
}

fn notes_arrived(exchange: &Exchange) -> Result<()> {
    text(exchange.attribute("streamed"), "5")?;
    same(exchange.response().header("content-encoding"), None)?;
    text(exchange.property("response.bytes"), "2")
}
