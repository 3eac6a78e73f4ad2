//! A compact JWS taken apart (RFC 7515).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Map, Value};

use super::claims::Claims;
use super::key::Algorithm;

pub(super) const MALFORMED: &str = "the token is malformed";

/// Nothing in it is verified yet.
pub(super) struct Token<'a> {
    pub(super) algorithm: Algorithm,
    pub(super) key_id: Option<String>,
    pub(super) signed: &'a [u8],
    pub(super) signature: Vec<u8>,
    /// The header's `typ`, in lower case and without `application/`.
    pub(super) media_type: String,
    json: String,
    pub(super) payload: Map<String, Value>,
}

impl<'a> Token<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, &'static str> {
        let (signed, signature) = text.rsplit_once('.').ok_or(MALFORMED)?;
        let (header, payload) = signed.split_once('.').ok_or(MALFORMED)?;
        let header: Map<String, Value> =
            serde_json::from_slice(&decode(header)?).map_err(|_| MALFORMED)?;
        let text_of = |name| header.get(name).and_then(Value::as_str);
        let algorithm = text_of("alg")
            .and_then(Algorithm::named)
            .ok_or("the token's algorithm is not accepted")?;
        if header.contains_key("crit") {
            return Err("the token needs an extension that is not supported");
        }
        let json = String::from_utf8(decode(payload)?).map_err(|_| MALFORMED)?;
        let media_type = text_of("typ").unwrap_or_default().to_lowercase();
        Ok(Self {
            algorithm,
            key_id: text_of("kid").map(String::from),
            signed: signed.as_bytes(),
            signature: decode(signature)?,
            media_type: media_type.replace("application/", ""),
            payload: serde_json::from_str(&json).map_err(|_| MALFORMED)?,
            json,
        })
    }

    pub(super) fn into_claims(self) -> Claims {
        Claims::new(self.json, self.payload)
    }
}

/// Whether the token is not shaped like a signed JWT, so that only introspection can check it.
pub(super) fn is_opaque(text: &str) -> bool {
    let header = text.split('.').next().and_then(|header| decode(header).ok());
    text.split('.').count() != 3 || !header.is_some_and(|header| header.starts_with(b"{"))
}

fn decode(part: &str) -> Result<Vec<u8>, &'static str> {
    URL_SAFE_NO_PAD.decode(part).map_err(|_| MALFORMED)
}
