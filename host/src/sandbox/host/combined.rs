//! An access line in the combined format of Apache and nginx.

use std::io::Write;

use http::header::{REFERER, USER_AGENT};

use crate::exchange::{Exchange, Property};

const MAX_FIELD_BYTES: usize = 4 << 10;

/// No query is written, since one may hold a credential.
pub(super) fn line(exchange: &Exchange) -> Vec<u8> {
    let (facts, caller) = (&exchange.facts, exchange.caller());
    let header = |name| exchange.request.head.headers.get(name).map(|value| value.as_bytes());
    let referer = header(REFERER).and_then(|url| url.split(|byte| b"?#".contains(byte)).next());
    let protocol = Property::Protocol.of(exchange).map(|it| it.into_text()).unwrap_or_default();
    let protocol = if protocol == "HTTP/2" { "HTTP/2.0" } else { &protocol };
    let request = format!("{} {} {protocol}", facts.method, facts.target.path());
    let user = caller.subject.or(caller.consumer).map(str::as_bytes);
    // nginx's status for a client that has left.
    let status = exchange.response.as_ref().map_or(499, |response| response.status.as_u16());
    let time = jiff::Timestamp::now().strftime("%d/%b/%Y:%H:%M:%S +0000");

    let mut line = format!("{} - ", facts.client_ip).into_bytes();
    push(&mut line, user, b" []");
    let _ = write!(line, " [{time}] \"");
    push(&mut line, Some(request.as_bytes()), b"");
    let _ = write!(line, "\" {status} {} \"", facts.response_bytes);
    push(&mut line, referer, b"");
    line.extend(b"\" \"");
    push(&mut line, header(USER_AGENT), b"");
    line.extend(b"\"\n");
    line
}

/// Escapes as nginx does, and also the `delimiters` of a field without quotes.
fn push(line: &mut Vec<u8>, field: Option<&[u8]>, delimiters: &[u8]) {
    for byte in field.unwrap_or(b"-").iter().take(MAX_FIELD_BYTES) {
        match byte {
            b' '..=b'~' if !b"\"\\".contains(byte) && !delimiters.contains(byte) => {
                line.push(*byte)
            }
            _ => drop(write!(line, "\\x{byte:02X}")),
        }
    }
}
