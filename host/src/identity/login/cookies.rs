//! The cookies of a login.
//!
//! | Name | Holds |
//! |---|---|
//! | `NAME` | The number of parts, a dot, and the first part of the sealed session |
//! | `NAME.2`, `NAME.3`, … | Its further parts |
//! | `NAME.browser` | A random value that ties a login under way to the browser that began it |

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use crate::exchange::{Failure, HeaderEdit, Kind};

/// Browsers drop a cookie of more than 4,096 bytes, and some count its name and attributes.
const PART_BYTES: usize = 3900;
const MAX_PARTS: usize = 8;
const BROWSER: &str = ".browser";
/// Browsers let no other host, and no plain HTTP answer, set a cookie with such a name.
const SECURE_PREFIX: &str = "__Host-";

/// The cookies of one name, as a request has them.
pub(super) struct Jar<'a> {
    name: &'a str,
    is_secure: bool,
    headers: &'a HeaderMap,
}

impl<'a> Jar<'a> {
    pub(super) fn new(name: &'a str, is_secure: bool, headers: &'a HeaderMap) -> Self {
        Self { name, is_secure, headers }
    }

    pub(super) fn browser(&self) -> Option<&'a [u8]> {
        self.get(BROWSER).filter(|value| !value.is_empty())
    }

    pub(super) fn set_browser(&self, value: &str) -> Result<HeaderEdit, Failure> {
        self.set(BROWSER, value)
    }

    pub(super) fn session(&self) -> Option<Vec<u8>> {
        let [count @ b'1'..=b'9', b'.', first @ ..] = self.get("")? else { return None };
        (2..=usize::from(count - b'0')).try_fold(first.to_vec(), |mut whole, number| {
            whole.extend(self.get(&suffix(number))?);
            Some(whole)
        })
    }

    pub(super) fn set_session(&self, sealed: &str) -> Result<Vec<HeaderEdit>, Failure> {
        let count = sealed.len().div_ceil(PART_BYTES);
        if count > MAX_PARTS {
            let cause = format!(
                "the issuer's tokens need {count} cookies and the limit is {MAX_PARTS}; have it \
                 put fewer roles and claims in them"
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
        let held = (first..=MAX_PARTS).map(suffix).filter(|suffix| self.get(suffix).is_some());
        held.map(|suffix| self.set(&suffix, ""))
    }

    fn prefix(&self) -> &'static str {
        if self.is_secure { SECURE_PREFIX } else { "" }
    }

    fn get(&self, suffix: &str) -> Option<&'a [u8]> {
        let start = [self.prefix(), self.name, suffix, "="];
        pairs(self.headers).find_map(|pair| {
            start.iter().try_fold(pair, |rest, piece| rest.strip_prefix(piece.as_bytes()))
        })
    }

    /// An empty value removes the cookie. `Strict` would hide it on the way back from the issuer.
    fn set(&self, suffix: &str, value: &str) -> Result<HeaderEdit, Failure> {
        let (prefix, name) = (self.prefix(), self.name);
        let secure = if self.is_secure { "; Secure" } else { "" };
        let expiry = if value.is_empty() { "; Max-Age=0" } else { "" };
        let line = format!(
            "{prefix}{name}{suffix}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{expiry}"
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
    let pair = pair.strip_prefix(SECURE_PREFIX.as_bytes()).unwrap_or(pair);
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
