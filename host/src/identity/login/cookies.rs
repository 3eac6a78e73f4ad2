//! The cookies of a login.
//!
//! | Name | Holds |
//! |---|---|
//! | `NAME` | The number of parts, a dot, and the first part of the sealed session |
//! | `NAME.2`, `NAME.3`, … | Its further parts |
//! | `NAME.browser` | A random value that ties a login under way to the browser that began it |

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use serde::Deserialize;

use crate::exchange::headers::split_port;
use crate::exchange::{Failure, HeaderEdit, Kind};

/// Browsers drop a cookie of more than 4,096 bytes, and some count its name and attributes.
const PART_BYTES: usize = 3900;
const MAX_PARTS: usize = 8;
/// How many cookies of one name are read. A browser sends one for the host, and one for each parent
/// domain that has set that name.
const MAX_SAME_NAME: usize = 4;
const BROWSER: &str = ".browser";
/// Browsers let no other host, and no plain HTTP answer, set a cookie with such a name.
const HOST_PREFIX: &str = "__Host-";
/// The strictest prefix that a cookie with a `Domain` may have.
const SECURE_PREFIX: &str = "__Secure-";

/// `cookie-domain`, in lower case and without a leading dot.
#[derive(Deserialize, PartialEq)]
#[serde(try_from = "String")]
pub(super) struct Domain(pub(super) String);

/// The cookies of one name, as a request has them.
pub(super) struct Jar<'a> {
    pub(super) name: &'a str,
    pub(super) is_secure: bool,
    pub(super) domain: Option<&'a Domain>,
    pub(super) headers: &'a HeaderMap,
}

impl Domain {
    /// `host` may have a port.
    pub(super) fn contains(&self, host: &str) -> bool {
        let (host, _) = split_port(host.as_bytes());
        host.len().checked_sub(self.0.len()).is_some_and(|start| {
            matches!(host[..start], [] | [.., b'.'])
                && host[start..].eq_ignore_ascii_case(self.0.as_bytes())
        })
    }
}

impl TryFrom<String> for Domain {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let name = text.strip_prefix('.').unwrap_or(&text).to_ascii_lowercase();
        let is_label = |label: &str| {
            !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        // Browsers share no cookie across a top-level domain, and an address has no subdomains.
        let is_shared = name.contains('.') && name.parse::<std::net::Ipv4Addr>().is_err();
        match is_shared && name.split('.').all(is_label) {
            true => Ok(Self(name)),
            false => Err("expected a domain with no scheme, port or `*`, such as \"example.com\""),
        }
    }
}

impl<'a> Jar<'a> {
    pub(super) fn browsers(&self) -> impl Iterator<Item = &'a [u8]> {
        self.values(BROWSER).filter(|value| !value.is_empty())
    }

    pub(super) fn set_browser(&self, value: &str) -> Result<HeaderEdit, Failure> {
        self.set(BROWSER, value)
    }

    /// The sealed sessions, each joined from its parts. There are several if `cookie-domain` has
    /// changed while the browser was open.
    pub(super) fn sessions(&self) -> impl Iterator<Item = Vec<u8>> {
        self.values("").enumerate().filter_map(|(index, value)| {
            let [count @ b'1'..=b'9', b'.', first @ ..] = value else { return None };
            (2..=usize::from(count - b'0')).try_fold(first.to_vec(), |mut whole, number| {
                // An earlier session may have had fewer parts.
                whole.extend(self.values(&suffix(number)).take(index + 1).last()?);
                Some(whole)
            })
        })
    }

    pub(super) fn set_session(&self, sealed: &str) -> Result<Vec<HeaderEdit>, Failure> {
        let count = sealed.len().div_ceil(PART_BYTES);
        if count > MAX_PARTS {
            let cause = format!(
                "the issuer's tokens need {count} cookies and the limit is {MAX_PARTS}; have it \
                 put fewer roles and claims in them, or add [redis], which keeps large logins"
            );
            return Err(Failure::new(Kind::BadResponse, cause));
        }
        let parts = sealed.as_bytes().chunks(PART_BYTES).map(String::from_utf8_lossy);
        let set = parts.zip(1..).map(|(part, number)| match number {
            1 => self.set("", &format!("{count}.{part}")),
            _ => self.set(&suffix(number), &part),
        });
        set.chain(self.expire_parts_from(count + 1)).collect()
    }

    pub(super) fn end_session(&self) -> Result<Vec<HeaderEdit>, Failure> {
        self.expire_parts_from(2).chain([self.set("", "")]).collect()
    }

    fn expire_parts_from(&self, first: usize) -> impl Iterator<Item = Result<HeaderEdit, Failure>> {
        let held =
            (first..=MAX_PARTS).map(suffix).filter(|suffix| self.values(suffix).next().is_some());
        held.map(|suffix| self.set(&suffix, ""))
    }

    fn prefix(&self) -> &'static str {
        match (self.is_secure, self.domain) {
            (false, _) => "",
            (true, None) => HOST_PREFIX,
            (true, Some(_)) => SECURE_PREFIX,
        }
    }

    fn values<'s>(&'s self, suffix: &'s str) -> impl Iterator<Item = &'a [u8]> {
        let start: [&'s str; 4] = [self.prefix(), self.name, suffix, "="];
        let value = move |pair: &'a [u8]| {
            start.iter().try_fold(pair, |rest, piece| rest.strip_prefix(piece.as_bytes()))
        };
        pairs(self.headers).filter_map(value).take(MAX_SAME_NAME)
    }

    /// An empty value removes the cookie. It is `SameSite=Lax`, since browsers would not send a
    /// `Strict` cookie on the redirect from the issuer.
    fn set(&self, suffix: &str, value: &str) -> Result<HeaderEdit, Failure> {
        let (prefix, name) = (self.prefix(), self.name);
        let secure = if self.is_secure { "; Secure" } else { "" };
        let expiry = if value.is_empty() { "; Max-Age=0" } else { "" };
        let domain = self.domain.map(|it| format!("; Domain={}", it.0)).unwrap_or_default();
        let line = format!(
            "{prefix}{name}{suffix}={value}{domain}; Path=/; HttpOnly; SameSite=Lax{secure}{expiry}"
        );
        let line = HeaderValue::try_from(line);
        let line = line.map_err(|cause| Failure::caused_by(Kind::FilterFailed, &cause))?;
        Ok(HeaderEdit::Append(SET_COOKIE, line))
    }
}

/// Takes the cookies of the logins with these names out of a request, and leaves all others.
pub(crate) fn remove_cookies(headers: &mut HeaderMap, names: &[String]) {
    let is_of_a_login = |pair: &[u8]| names.iter().any(|name| belongs_to(name, pair));
    if !pairs(headers).any(is_of_a_login) {
        return;
    }
    let others: Vec<&[u8]> = pairs(headers).filter(|pair| !is_of_a_login(pair)).collect();
    match HeaderValue::try_from(others.join(&b"; "[..])) {
        Ok(line) if !line.is_empty() => headers.insert(COOKIE, line),
        _ => headers.remove(COOKIE),
    };
}

fn belongs_to(name: &str, pair: &[u8]) -> bool {
    let without = |prefix: &str| pair.strip_prefix(prefix.as_bytes());
    let pair = without(HOST_PREFIX).or_else(|| without(SECURE_PREFIX)).unwrap_or(pair);
    pair.strip_prefix(name.as_bytes()).is_some_and(|rest| {
        matches!(rest, [b'=', ..] | [b'.', b'2'..=b'9', b'=', ..])
            || matches!(rest.strip_prefix(BROWSER.as_bytes()), Some([b'=', ..]))
    })
}

fn suffix(part: usize) -> String {
    format!(".{part}")
}

fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}
