//! Reads `Accept` and `Accept-Encoding`, with their weights (RFC 9110 §12).

use http::header::{ACCEPT, ACCEPT_ENCODING, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::headers::{has_token, tokens};

/// A content coding that the gateway can give a response.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Encoding {
    Zstd,
    Br,
    Gzip,
}

impl Encoding {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Br => "br",
            Self::Gzip => "gzip",
        }
    }

    /// Those of `offered` that the client takes, its favourite first. Ties keep their order.
    pub(crate) fn accepted(request: &HeaderMap, offered: &[Self]) -> Vec<Self> {
        let named = |name: &str| weight_of(request, &ACCEPT_ENCODING, name);
        let weight = |it: &Self| named(it.name()).or_else(|| named("*")).unwrap_or(0.0);
        let of_identity = named("identity").unwrap_or(0.0);
        let is_taken = |it: &Self| weight(it) > 0.0 && weight(it) >= of_identity;
        let mut accepted = Vec::from_iter(offered.iter().copied().filter(is_taken));
        accepted.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
        accepted
    }
}

/// Whether the client names HTML, and likes it better than JSON, as a browser that loads a page does.
pub(crate) fn prefers_html(request: &HeaderMap) -> bool {
    let weight = |media_type| weight_of(request, &ACCEPT, media_type).unwrap_or(0.0);
    weight("text/html") > weight("application/json").max(weight("application/problem+json"))
}

/// Says that a response depends on this request header.
pub(crate) fn add_vary(response: &mut HeaderMap, name: &'static str) {
    if !has_token(response, &VARY, name) && !has_token(response, &VARY, "*") {
        response.append(VARY, HeaderValue::from_static(name));
    }
}

/// The members of a list whose quoted parts may hold commas, such as entity tags.
pub(crate) fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|line| {
        let mut is_quoted = false;
        let members = line.as_bytes().split(move |byte| {
            is_quoted ^= *byte == b'"';
            *byte == b',' && !is_quoted
        });
        members.map(<[u8]>::trim_ascii)
    })
}

/// None if the header does not list `wanted`. A malformed weight counts as zero.
fn weight_of(request: &HeaderMap, header: &HeaderName, wanted: &str) -> Option<f32> {
    tokens(request, header).find_map(|member| {
        let mut parts = str::from_utf8(member).ok()?.split(';').map(str::trim);
        parts.next().filter(|name| name.eq_ignore_ascii_case(wanted))?;
        let weight = parts.find_map(|it| it.strip_prefix("q=").or(it.strip_prefix("Q=")));
        let weight = weight.map_or(Some(1.0), |it| it.parse().ok());
        Some(weight.filter(|it| (0.0..=1.0).contains(it)).unwrap_or(0.0))
    })
}

#[cfg(test)]
mod tests {
    use super::Encoding::{Br, Gzip, Zstd};
    use super::*;

    #[test]
    fn weights_decide_and_the_offer_breaks_ties() {
        for (line, expected) in [
            ("gzip, deflate, br, zstd", &[Zstd, Br, Gzip][..]),
            ("GZIP;q=1.0, br ; q=0.5", &[Gzip, Br]),
            ("*;q=0.1, zstd;q=0", &[Br, Gzip]),
            ("identity, gzip;q=0.5", &[]),
            ("gzip;q=NaN, br;q=2, zstd;q=", &[]),
            ("", &[]),
        ] {
            let request = HeaderMap::from_iter([(ACCEPT_ENCODING, line.parse().unwrap())]);
            assert_eq!(Encoding::accepted(&request, &[Zstd, Br, Gzip]), expected, "{line}");
        }
    }
}
