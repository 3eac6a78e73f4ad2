//! Where in a request its token is, and what the backend gets of it.

use gatewright_sdk::prelude::*;
use percent_encoding::percent_decode_str;

use crate::Settings;

pub(crate) struct Carriers {
    header: HeaderName,
    require_bearer: bool,
    cookie: Option<String>,
    parameter: Option<String>,
    forward: bool,
}

pub(crate) enum Found {
    Nothing,
    One(String, Place),
    /// The backend might believe another one than we verify.
    Several,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    Header,
    Query,
    Cookie,
}

impl Carriers {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let header = settings.token_header.clone().map_or_else(|| "Authorization".parse(), Ok)?;
        if header.as_str() == "cookie" {
            return Err(Error::setting("token-header", "name the cookie in token-cookie instead"));
        }
        Ok(Self {
            require_bearer: settings.require_bearer.unwrap_or(header.as_str() == "authorization"),
            header,
            cookie: plain_name("token-cookie", settings.token_cookie.as_ref())?,
            parameter: plain_name("token-query", settings.token_query.as_ref())?,
            forward: settings.forward_token.unwrap_or(true),
        })
    }

    pub(crate) fn find(&self, exchange: &Exchange) -> Found {
        let mut lines = exchange.request().header_values(&self.header);
        if lines.len() > 1 {
            return Found::Several;
        }
        let in_header = lines.pop().and_then(|line| self.token_in(line));
        let mut in_query = match &self.parameter {
            Some(name) => parameter_values(&exchange.query().unwrap_or_default(), name),
            None => Vec::new(),
        };
        match (in_header, in_query.pop()) {
            (Some(token), None) => Found::One(token, Place::Header),
            (None, Some(token)) if in_query.is_empty() => Found::One(token, Place::Query),
            // A browser sends its cookies unasked, so they yield to the other two.
            (None, None) => self.find_cookie(exchange),
            _ => Found::Several,
        }
    }

    /// Leaves the backend no token but the verified one, and none in the URL, which it would log.
    pub(crate) fn pass_on(&self, exchange: &Exchange, token: &str, place: Place) -> Result<()> {
        let request = exchange.request();
        if let Some(name) = self.parameter.as_ref().filter(|_| place == Place::Query) {
            let query = exchange.query().unwrap_or_default();
            let others: Vec<_> =
                query.split('&').filter(|it| parameter(it, name).is_none()).collect();
            exchange.set_query(Some(others.join("&")).filter(|it| !it.is_empty()).as_deref())?;
        }
        if let Some(name) = self.cookie.as_ref().filter(|_| !self.forward || place != Place::Cookie)
        {
            remove_cookie(exchange, name)?;
        }
        match (self.forward, place) {
            (false, Place::Header) => request.remove_header(&self.header),
            (true, Place::Query | Place::Cookie) => {
                request.set_header(&self.header, format!("Bearer {token}"))
            }
            _ => Ok(()),
        }
    }

    /// `None` for another scheme. A bare `Bearer` is an empty token, which no issuer accepts.
    fn token_in(&self, mut line: String) -> Option<String> {
        let goes_on = |next: char| next.is_ascii_alphanumeric() || next == '-';
        match line.split_at_checked("Bearer".len()) {
            Some((scheme, rest))
                if scheme.eq_ignore_ascii_case("Bearer") && !rest.starts_with(goes_on) =>
            {
                let start = line.len() - rest.trim_ascii_start().len();
                line.drain(..start);
                line.truncate(line.trim_ascii_end().len());
                Some(line)
            }
            _ if self.require_bearer || line.is_empty() || line.contains(' ') => None,
            _ => Some(line),
        }
    }

    fn find_cookie(&self, exchange: &Exchange) -> Found {
        let Some(name) = &self.cookie else { return Found::Nothing };
        let lines = exchange.request().header_values("cookie");
        let pairs = lines.iter().flat_map(|line| line.split(';'));
        let mut tokens = pairs.filter_map(|pair| cookie(pair, name)).filter(|it| !it.is_empty());
        match tokens.next() {
            None => Found::Nothing,
            Some(token) if tokens.all(|other| other == token) => {
                Found::One(decode(token), Place::Cookie)
            }
            Some(_) => Found::Several,
        }
    }
}

fn remove_cookie(exchange: &Exchange, name: &str) -> Result<()> {
    let request = exchange.request();
    let lines = request.header_values("cookie");
    let pairs = lines.iter().flat_map(|line| line.split(';')).map(str::trim);
    let (ours, others): (Vec<_>, Vec<_>) = pairs.partition(|pair| cookie(pair, name).is_some());
    match (ours.is_empty(), others.is_empty()) {
        (true, _) => Ok(()),
        (false, true) => request.remove_header("cookie"),
        (false, false) => request.set_header("cookie", others.join("; ")),
    }
}

/// The value in `pair`, if that is the cookie `name`.
fn cookie<'a>(pair: &'a str, name: &str) -> Option<&'a str> {
    let (key, value) = pair.split_once('=')?;
    (key.trim() == name).then(|| value.trim().trim_matches('"'))
}

/// The value in `pair`, if that is the parameter `name` in any spelling.
fn parameter<'a>(pair: &'a str, name: &str) -> Option<&'a str> {
    let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
    percent_decode_str(key).eq(name.bytes()).then_some(value)
}

fn parameter_values(query: &str, name: &str) -> Vec<String> {
    query.split('&').filter_map(|pair| parameter(pair, name)).map(decode).collect()
}

/// A `+` stays: no token holds a space, and some hold a plus.
fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn plain_name(setting: &str, name: Option<&String>) -> Result<Option<String>> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    match name {
        Some(name) if name.is_empty() || !name.bytes().all(is_plain) => {
            Err(Error::setting(setting, "give a name of letters, digits, `-`, `_` and `.`"))
        }
        name => Ok(name.cloned()),
    }
}
