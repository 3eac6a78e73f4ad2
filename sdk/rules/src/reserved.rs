//! The request headers that carry identity, which only a filter may set.

use http::header::{
    ACCEPT, ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, CACHE_CONTROL, COOKIE,
    DATE, FORWARDED, FROM, HOST, MAX_FORWARDS, ORIGIN, PRAGMA, RANGE, REFERER, USER_AGENT, VIA,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::headers::{HeaderEdit, is_framing, is_hop_by_hop, is_spelling_of};

/// A set of reserved headers.
#[derive(Clone, Debug, Default)]
pub struct Reserved(Vec<HeaderName>);

impl Reserved {
    const MAX_COUNT: usize = 256;

    /// The default of `server.reserved-headers`.
    pub const USUAL: [&str; 4] = ["x-consumer", "x-user-id", "x-user-email", "x-user-roles"];

    pub const CONSUMER: HeaderName = HeaderName::from_static("x-consumer");
    /// Sent with the headers that name a user, because a user id is unique only within its issuer.
    pub const USER_ISSUER: HeaderName = HeaderName::from_static("x-user-issuer");

    pub fn usual() -> Self {
        Self(Self::USUAL.map(HeaderName::from_static).into())
    }

    /// Called once every filter has reserved its own headers.
    pub fn add_user_issuer(&mut self) {
        if self.0.iter().any(|name| name != Self::CONSUMER) && !self.contains(&Self::USER_ISSUER) {
            self.0.push(Self::USER_ISSUER);
        }
    }

    /// Refuses standard headers: removing one from every request would break every route.
    pub fn add(&mut self, name: HeaderName) -> Result<(), String> {
        let dashed = HeaderName::try_from(name.as_str().replace(['_', '.'], "-"));
        if dashed.is_ok_and(|dashed| is_standard(&dashed)) {
            return Err(format!(
                "`{name}` is a standard header and cannot be reserved; choose a name like X-User-Name"
            ));
        }
        if !self.contains(&name) {
            if self.0.len() == Self::MAX_COUNT {
                return Err("at most 256 headers can be reserved".into());
            }
            self.0.push(name);
        }
        Ok(())
    }

    /// Whether `name` is reserved, in any spelling that a backend may treat as the same header.
    #[inline]
    pub fn contains(&self, name: &HeaderName) -> bool {
        let name: &[u8] = name.as_ref();
        self.0.iter().any(|reserved| is_spelling_of(name, reserved.as_ref()))
    }

    pub fn iter(&self) -> impl Iterator<Item = &HeaderName> {
        self.0.iter()
    }
}

/// What one hook has done to the request's reserved headers.
#[derive(Debug, Default)]
pub struct ReservedEdits {
    set_user_header: bool,
    set_issuer_header: bool,
}

impl ReservedEdits {
    #[inline]
    pub fn note(&mut self, edit: &HeaderEdit) {
        if let HeaderEdit::Set(name, _) | HeaderEdit::Append(name, _) = edit {
            self.set_user_header |= name != Reserved::CONSUMER;
            self.set_issuer_header |= name == Reserved::USER_ISSUER;
        }
    }

    /// Sets `X-User-Issuer` if the hook named a user in a header, and did not name the issuer.
    pub fn add_issuer(&self, issuer: &str, headers: &mut HeaderMap) {
        if self.set_user_header && !self.set_issuer_header {
            match HeaderValue::from_bytes(issuer.as_bytes()) {
                Ok(issuer) => headers.insert(Reserved::USER_ISSUER, issuer),
                Err(_) => headers.remove(Reserved::USER_ISSUER),
            };
        }
    }
}

fn is_standard(name: &HeaderName) -> bool {
    const FAMILIES: [&str; 4] = ["content-", "if-", "sec-", "access-control-"];
    let common = [
        ACCEPT,
        ACCEPT_CHARSET,
        ACCEPT_ENCODING,
        ACCEPT_LANGUAGE,
        AUTHORIZATION,
        CACHE_CONTROL,
        COOKIE,
        DATE,
        FORWARDED,
        FROM,
        HOST,
        MAX_FORWARDS,
        ORIGIN,
        PRAGMA,
        RANGE,
        REFERER,
        USER_AGENT,
        VIA,
    ];
    common.contains(name)
        || is_framing(name)
        || is_hop_by_hop(name)
        || FAMILIES.iter().any(|family| name.as_str().starts_with(family))
        || matches!(
            name.as_str().strip_prefix("x-forwarded-"),
            Some("for" | "proto" | "host" | "port" | "prefix")
        )
}
