//! The values of `Content-Encoding` that are undone for a filter that reads a body.

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use crate::headers::tokens;

const MAX_LAYERS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

/// The codings that a message's body has been put through, in order.
pub fn layers(headers: &HeaderMap) -> Result<Vec<Coding>, &'static str> {
    let mut layers = Vec::new();
    for token in tokens(headers, &CONTENT_ENCODING) {
        layers.push(match token.to_ascii_lowercase().as_slice() {
            b"identity" => continue,
            b"gzip" | b"x-gzip" => Coding::Gzip,
            b"deflate" => Coding::Deflate,
            b"br" => Coding::Brotli,
            b"zstd" => Coding::Zstd,
            _ => return Err("the body's Content-Encoding is not gzip, deflate, br or zstd"),
        });
        if layers.len() > MAX_LAYERS {
            return Err("the body has more than two content codings");
        }
    }
    Ok(layers)
}
