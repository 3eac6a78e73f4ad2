//! Turns gRPC-Web calls into gRPC, and their answers back. Other requests pass unchanged.
//!
//! The two frame their messages alike. gRPC-Web differs in its media type, in sending the trailers as a
//! last frame of the body, and in having a form in base64.

#[cfg(test)]
mod tests;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use gatewright_sdk::http::HeaderMap;
use gatewright_sdk::prelude::*;

const GRPC: &str = "application/grpc";
const WEB: &str = "application/grpc-web";
const WEB_TEXT: &str = "application/grpc-web-text";
/// Holds the media type that the client is answered in.
const ANSWER_TYPE: &str = "grpc-web.type";
/// The flag of the frame that holds the trailers.
const TRAILERS: u8 = 0x80;

/// Lets browsers call a gRPC service, with gRPC-Web.
#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(test, schemars(extend("properties" = {})))]
struct GrpcWeb {}

#[filter]
impl Filter for GrpcWeb {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let request = exchange.request();
        let stated = request.header("content-type").unwrap_or_default().to_ascii_lowercase();
        let form =
            [WEB_TEXT, WEB].into_iter().find_map(|form| Some((form, suffix(&stated, form)?)));
        let Some((form, codec)) = form.filter(|_| exchange.method() == Method::POST) else {
            return Ok(Verdict::Proceed);
        };
        request.set_header("content-type", format!("{GRPC}{codec}"))?;
        if form == WEB_TEXT {
            request.stream_body("")?;
        }
        let accepts_text = request.header("accept").is_some_and(|it| it.contains(WEB_TEXT));
        exchange.set_attribute(ANSWER_TYPE, if accepts_text { WEB_TEXT } else { form })?;
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        let Some(form) = exchange.attribute(ANSWER_TYPE) else { return Ok(Verdict::Proceed) };
        let response = exchange.response();
        if let Some(codec) =
            response.header("content-type").as_deref().and_then(|it| suffix(it, GRPC))
        {
            let codec = if codec.starts_with('+') { codec } else { "+proto" };
            response.set_header("content-type", format!("{form}{codec}"))?;
            response.stream_body(form)?;
        } else if exchange.status().is_some_and(|status| !status.is_success()) {
            // Clients turn the HTTP status into a gRPC one, unless the answer has another media type.
            response.set_body("")?;
            response.remove_header("content-type")?;
        }
        Ok(Verdict::Proceed)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        if body.side() == Side::Request {
            return decode(body);
        }
        // Each piece is padded, as the protocol allows, so that no message waits for the next.
        let write = |data: &[u8]| match body.state() == WEB_TEXT.as_bytes() {
            true => body.write(BASE64_STANDARD.encode(data)),
            false => body.write(data),
        };
        while let Some(chunk) = body.read()? {
            write(&chunk)?;
        }
        let trailers = body.trailers()?;
        if !trailers.is_empty() {
            write(&trailer_frame(&trailers)?)?;
        }
        body.set_trailers(&HeaderMap::new())
    }
}

/// What follows `base` in a media type of that family, such as `+proto`.
fn suffix<'a>(media_type: &'a str, base: &str) -> Option<&'a str> {
    media_type.strip_prefix(base).filter(|rest| rest.is_empty() || rest.starts_with(['+', ';']))
}

/// A sender may pad after any piece, and a chunk may end anywhere.
fn decode(body: &BodyStream) -> Result<()> {
    const MALFORMED: &str = "the request's body is not base64";
    let mut pending = Vec::new();
    while let Some(chunk) = body.read()? {
        pending.extend(chunk);
        let (groups, rest) = pending.as_chunks::<4>();
        let mut decoded = Vec::with_capacity(groups.len() * 3);
        for piece in groups.split_inclusive(|group| group[3] == b'=') {
            BASE64_STANDARD
                .decode_vec(piece.as_flattened(), &mut decoded)
                .map_err(|_| MALFORMED)?;
        }
        body.write(decoded)?;
        pending = rest.to_vec();
    }
    if pending.is_empty() { Ok(()) } else { Err(MALFORMED.into()) }
}

fn trailer_frame(trailers: &HeaderMap) -> Result<Vec<u8>> {
    let lines = trailers
        .iter()
        .flat_map(|(name, value)| [name.as_str().as_bytes(), b":", value.as_bytes(), b"\r\n"]);
    let block = Vec::from_iter(lines.flatten().copied());
    Ok([&[TRAILERS][..], &u32::try_from(block.len())?.to_be_bytes(), &block].concat())
}
