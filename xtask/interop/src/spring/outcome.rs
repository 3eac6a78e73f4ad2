//! What became of one request, as lines that are equal if the two gateways behaved alike.

use std::collections::BTreeMap;

use super::message::Message;

/// These frame a message, offer HTTP/2 or tell the time.
const INCIDENTAL: [&str; 6] =
    ["content-length", "transfer-encoding", "connection", "upgrade", "http2-settings", "date"];

/// The differences that show in almost every request, by their names in the docs. They are taken
/// out below, so that the others can be seen.
pub(super) const GENERAL: [&str; 4] =
    ["forwarding-headers", "own-answers", "cors-spelling", "security-headers"];

const EXPOSED: &str = "access-control-expose-headers";

const FORWARDING: [&str; 7] = [
    "via",
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-proto",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
];

/// Spring Security adds them to every response.
const SECURITY: [&str; 7] = [
    "cache-control",
    "pragma",
    "expires",
    "x-content-type-options",
    "x-frame-options",
    "x-xss-protection",
    "referrer-policy",
];

#[derive(Clone, Copy)]
pub(super) struct Lens {
    /// Spring sends forwarding headers only if it does.
    pub(super) trusts_proxies: bool,
    pub(super) has_security: bool,
}

pub(super) fn lines(response: &Message, received: &[Message], lens: Lens) -> Vec<String> {
    let mut lines = vec![format!("the client got {}", response.line)];
    let is_relayed = response.body.starts_with(r#"{"id":7"#) || response.line.as_str() < "400";
    let is_preflight = response.values("access-control-allow-methods").next().is_some();
    if is_relayed {
        lines.extend(headers(response, "the client", |name| {
            name == "vary"
                || name == "via"
                || (is_preflight && name == EXPOSED)
                || (lens.has_security && SECURITY.contains(&name))
        }));
        lines.push(format!("the client got the body {}", response.body));
    }
    for (number, request) in (1..).zip(received) {
        let who = format!("try {number}");
        lines.push(format!("{who}: {}, with the body {}", request.line, request.body));
        let unsaid = if lens.trusts_proxies { &FORWARDING[..2] } else { &FORWARDING[..] };
        lines.extend(headers(request, &who, |name| unsaid.contains(&name)));
    }
    lines
}

/// Several lines of a header mean the same as one with commas.
fn headers(message: &Message, who: &str, is_left_out: impl Fn(&str) -> bool) -> Vec<String> {
    let mut joined: BTreeMap<&str, Vec<String>> = BTreeMap::new();
    for (name, value) in &message.headers {
        if !INCIDENTAL.contains(&name.as_str()) && !is_left_out(name) {
            let value = if name == EXPOSED { value.to_lowercase() } else { value.clone() };
            joined.entry(name).or_default().extend(value.split(',').map(|it| it.trim().into()));
        }
    }
    joined.iter().map(|(name, values)| format!("{who} got {name}: {}", values.join(", "))).collect()
}
