//! `X-Forwarded-*`, `Forwarded` and `Via`: who the client is, and how its request came.
//!
//! A request loses the headers that its peer may not send. If the peer is a trusted proxy, the rest
//! name the client. The gateway then adds its own hop, so filters and upstreams see the same list.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::header::{EXPECT, Entry, FORWARDED, HOST, MAX_FORWARDS, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};

use crate::headers::{
    self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PORT, X_FORWARDED_PROTO, is_spelling_of,
};
use crate::reserved::Reserved;

/// The connection that a request came on.
pub struct Hop<'a> {
    pub peer: IpAddr,
    /// `peer` as text, which a connection makes once for all its requests.
    pub peer_text: &'a HeaderValue,
    pub tls: bool,
    pub version: Version,
}

/// The client, seen through the trusted proxies.
#[derive(Clone, Copy, Debug)]
pub struct Downstream {
    pub address: IpAddr,
    /// Whether it used HTTPS.
    pub secure: bool,
}

/// Removes a request's hop-by-hop, reserved and forged headers, adds this hop, and finds the client.
pub fn receive(
    headers: &mut HeaderMap,
    hop: &Hop<'_>,
    reserved: &Reserved,
    is_proxy: impl Fn(IpAddr) -> bool,
) -> Downstream {
    let is_trusted = is_proxy(hop.peer);
    headers::remove_hop_by_hop(headers, |name| {
        // The gateway answers `100-continue` itself, when it first reads the body.
        name == EXPECT || reserved.contains(name) || is_forged(name, is_trusted)
    });
    let peer = Downstream { address: hop.peer, secure: hop.tls };
    let client = if is_trusted { client_behind(peer, headers, is_proxy) } else { peer };
    add_this_hop(headers, hop, client);
    client
}

/// Counts down `Max-Forwards` (RFC 9110 §7.6.2). False if the gateway must answer by itself.
#[inline]
#[must_use]
pub fn spend_hop(method: &Method, headers: &mut HeaderMap) -> bool {
    if matches!(*method, Method::OPTIONS | Method::TRACE)
        && let Some(hops) =
            headers.get(MAX_FORWARDS).and_then(|it| it.to_str().ok()?.parse::<u64>().ok())
    {
        let Some(left) = hops.checked_sub(1) else { return false };
        headers.insert(MAX_FORWARDS, left.into());
    }
    true
}

/// Whether this is a forwarding header that the peer may not send. A trusted proxy may send only
/// the usual spelling: it probably passed a variant such as `X_Real_IP` through from its client.
#[inline]
pub fn is_forged(name: &HeaderName, is_trusted: bool) -> bool {
    const FAMILY: &[u8] = b"x-forwarded-";
    let name: &[u8] = name.as_ref();
    let is_forwarding = name == b"forwarded"
        || is_spelling_of(name, b"x-real-ip")
        || name.get(..FAMILY.len()).is_some_and(|start| is_spelling_of(start, FAMILY));
    is_forwarding
        && !(is_trusted && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-'))
}

/// Reads the client's address and scheme from a trusted proxy's headers. Each proxy appends its
/// peer, so the client is the last address that is not itself a trusted proxy.
fn client_behind(
    proxy: Downstream,
    headers: &HeaderMap,
    is_proxy: impl Fn(IpAddr) -> bool,
) -> Downstream {
    let listed = headers.contains_key(X_FORWARDED_FOR);
    let lines = headers.get_all(if listed { X_FORWARDED_FOR } else { FORWARDED });
    let hops = lines.iter().rev().flat_map(|line| last_to_first(line.as_bytes(), b','));
    let (mut client, mut scheme) = (proxy, None);
    for hop in hops {
        scheme = parameter(hop, "proto").or(scheme);
        let Some(node) = (if listed { Some(hop) } else { parameter(hop, "for") }) else { break };
        // If the proxy hides the client's address, do not fall back to the proxy's own trusted
        // address.
        let address = address(node);
        client.address = address.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        if !address.is_some_and(&is_proxy) {
            break;
        }
    }
    let scheme = headers::tokens(headers, &X_FORWARDED_PROTO).next().or(scheme);
    client.secure = scheme.map_or(proxy.secure, |scheme| scheme.eq_ignore_ascii_case(b"https"));
    client
}

/// Splits at separators outside quotes, from right to left. The proxy wrote the right end, so an
/// unclosed quote from the client cannot affect how that part is read.
fn last_to_first(mut text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let mut quoted = false;
        let split = (0..text.len()).rfind(|&at| {
            quoted ^= text[at] == b'"' && !(quoted && text[..at].ends_with(b"\\"));
            text[at] == separator && !quoted
        });
        let part = (!text.is_empty()).then(|| &text[split.map_or(0, |at| at + 1)..]);
        text = &text[..split.unwrap_or(0)];
        part
    };
    std::iter::from_fn(next).map(<[u8]>::trim_ascii).filter(|part| !part.is_empty())
}

fn parameter<'a>(element: &'a [u8], name: &str) -> Option<&'a [u8]> {
    last_to_first(element, b';').find_map(|pair| {
        let (key, value) = std::str::from_utf8(pair).ok()?.split_once('=')?;
        key.eq_ignore_ascii_case(name).then(|| value.trim_matches('"').as_bytes())
    })
}

fn address(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?;
    let with_port = || text.parse::<SocketAddr>().map(|socket| socket.ip());
    let address = text.trim_matches(['[', ']']).parse().or_else(|_| with_port());
    address.ok().map(|address: IpAddr| address.to_canonical())
}

/// Appends this hop to the forwarding headers. A trusted proxy's scheme, host and port are kept.
fn add_this_hop(headers: &mut HeaderMap, hop: &Hop<'_>, client: Downstream) {
    let scheme = if hop.tls { "https" } else { "http" };
    let (first_scheme, usual_port) = if client.secure { ("https", "443") } else { ("http", "80") };
    let host = headers.get(HOST).cloned();
    let mut element = Vec::with_capacity(128);
    let (open, close): (&[u8], &[u8]) =
        if hop.peer.is_ipv6() { (b"for=\"[", b"]\"") } else { (b"for=", b"") };
    for part in [open, hop.peer_text.as_bytes(), close, b";proto=", scheme.as_bytes()] {
        element.extend_from_slice(part);
    }
    if let Some(host) = &host {
        for part in [b";host=\"", host.as_bytes(), b"\""] {
            element.extend_from_slice(part);
        }
    }
    headers.reserve(6);
    // A proxy may have named its client only in `Forwarded`.
    if client.address != hop.peer
        && let Ok(address) = HeaderValue::try_from(client.address.to_string())
    {
        headers.entry(X_FORWARDED_FOR).or_insert(address);
    }
    extend_list(headers, X_FORWARDED_FOR, hop.peer_text.clone());
    // If a proxy sent the scheme but no port, this listener's port would be wrong, so none is
    // added.
    let adds_scheme =
        add_if_absent(headers, X_FORWARDED_PROTO, HeaderValue::from_static(first_scheme));
    if let Some(host) = host {
        let port = Some(headers::split_port(host.as_bytes()).1).filter(|port| !port.is_empty());
        let port = port.and_then(|port| HeaderValue::from_bytes(port).ok());
        if add_if_absent(headers, X_FORWARDED_HOST, host) && adds_scheme {
            let port = port.unwrap_or(HeaderValue::from_static(usual_port));
            add_if_absent(headers, X_FORWARDED_PORT, port);
        }
    }
    if let Ok(element) = HeaderValue::from_bytes(&element) {
        extend_list(headers, FORWARDED, element);
    }
    let via = match hop.version {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 gatewright") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 gatewright") },
        _ => const { HeaderValue::from_static("1.1 gatewright") },
    };
    extend_list(headers, VIA, via);
}

fn add_if_absent(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) -> bool {
    let Entry::Vacant(entry) = headers.entry(name) else { return false };
    entry.insert(value);
    true
}

/// Appends to a list header and joins it into one line, since many backends read only the first.
fn extend_list(headers: &mut HeaderMap, name: HeaderName, last: HeaderValue) {
    match headers.entry(name) {
        Entry::Vacant(entry) => drop(entry.insert(last)),
        Entry::Occupied(mut entry) => {
            let lines: Vec<&[u8]> =
                entry.iter().chain([&last]).map(HeaderValue::as_bytes).collect();
            let joined = HeaderValue::try_from(lines.join(&b", "[..]));
            entry.insert(joined.unwrap_or(last));
        }
    }
}
