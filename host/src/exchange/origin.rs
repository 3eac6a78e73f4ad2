//! A scheme, a host and a port, compared as browsers compare them.

use super::headers::split_port;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin<'a> {
    pub(crate) scheme: &'a str,
    pub(crate) host: &'a str,
    /// None for the scheme's usual port.
    pub(crate) port: Option<u16>,
}

impl<'a> Origin<'a> {
    /// None unless `authority` is a host with an optional port, and nothing more.
    pub(crate) fn new(scheme: &'a str, authority: &'a str) -> Option<Self> {
        if !super::headers::is_valid_host(&authority.try_into().ok()?) {
            return None;
        }
        let (host, port) = split_port(authority.as_bytes());
        let port = match str::from_utf8(port).ok()? {
            "" => None,
            "80" if scheme.eq_ignore_ascii_case("http") => None,
            "443" if scheme.eq_ignore_ascii_case("https") => None,
            port => Some(port.parse().ok()?),
        };
        Some(Self { scheme, host: str::from_utf8(host).ok()?, port })
    }

    /// Reads `scheme://host[:port]`.
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (scheme, authority) = text.split_once("://")?;
        let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.'));
        Self::new(scheme, authority).filter(|_| is_scheme)
    }
}

impl PartialEq for Origin<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.scheme.eq_ignore_ascii_case(other.scheme)
            && self.host.eq_ignore_ascii_case(other.host)
            && self.port == other.port
    }
}
