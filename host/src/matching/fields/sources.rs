//! Finds the values of a header, query parameter, cookie or attribute, in each reading.

use std::borrow::Cow;

use http::HeaderValue;
use http::header::COOKIE;

use super::{Expectation, Header, Kind, Name};
use crate::matching::{Reading, Request, escapes};

impl Expectation {
    pub(in crate::matching) fn is_met_by_header(
        &self,
        Header(name): &Header,
        request: &Request,
        reading: Reading,
    ) -> bool {
        let lines = || request.headers.get_all(name).into_iter().map(text);
        // CGI-style backends read `X_Debug` as `X-Debug`.
        let lookalikes = request
            .headers
            .iter()
            .filter(|(other, _)| *other != name && look_alike(other.as_str(), name.as_str()))
            .map(|(_, value)| text(value));
        // One line with commas and several lines mean the same (RFC 9110, section 5.3).
        let accepts = |line: &str| {
            self.accepts(line)
                || reading != Reading::Every
                    && line.contains(',')
                    && line.split(',').any(|item| self.accepts(item.trim_ascii()))
        };
        self.is_met(reading, lines(), lookalikes, accepts)
            || reading == Reading::Any
                && lines().nth(1).is_some()
                && self.accepts(&lines().collect::<Vec<_>>().join(", "))
    }

    pub(in crate::matching) fn is_met_by_query(
        &self,
        Name(name): &Name,
        request: &Request,
        reading: Reading,
    ) -> bool {
        let parameters = form_urlencoded::parse(request.query.unwrap_or_default().as_bytes());
        self.is_met_by_pairs(name, || parameters, reading, |value| self.accepts(value))
    }

    pub(in crate::matching) fn is_met_by_cookie(
        &self,
        Name(name): &Name,
        request: &Request,
        reading: Reading,
    ) -> bool {
        self.is_met_by_pairs(
            name,
            || cookies(request.headers),
            reading,
            |value| {
                self.accepts(value)
                    || reading == Reading::Any && self.accepts(&escapes::decode(value))
            },
        )
    }

    pub(in crate::matching) fn is_met_by_attribute<'v>(
        &self,
        Name(name): &Name,
        attribute: &dyn Fn(&str) -> Option<&'v str>,
    ) -> bool {
        attribute(name).map_or(matches!(self, Self::Absent), |value| self.accepts(value))
    }

    fn is_met_by_pairs<'a, I: Iterator<Item = (Cow<'a, str>, Cow<'a, str>)>>(
        &self,
        name: &str,
        pairs: impl Fn() -> I,
        reading: Reading,
        accepts: impl Fn(&str) -> bool,
    ) -> bool {
        let values = pairs().filter(|pair| pair.0 == name).map(|pair| pair.1);
        // ASP.NET ignores the case of these names.
        let lookalikes = pairs()
            .filter(|pair| pair.0 != name && pair.0.eq_ignore_ascii_case(name))
            .map(|pair| pair.1);
        self.is_met(reading, values, lookalikes, accepts)
    }

    /// `values` come under the field's own name, and `lookalikes` under names that only some
    /// backends take for it.
    fn is_met<'a>(
        &self,
        reading: Reading,
        values: impl Iterator<Item = Cow<'a, str>>,
        mut lookalikes: impl Iterator<Item = Cow<'a, str>>,
        accepts: impl Fn(&str) -> bool,
    ) -> bool {
        let accepts = |value: Cow<str>| accepts(&value);
        let mut values = values.peekable();
        let is_present = values.peek().is_some();
        match (self, reading) {
            (Self::Absent, Reading::Every) => !is_present && lookalikes.next().is_none(),
            (Self::Absent, _) => !is_present,
            (_, Reading::Own) => values.any(accepts),
            (_, Reading::Any) => values.chain(lookalikes).any(accepts),
            (_, Reading::Every) => is_present && values.chain(lookalikes).all(accepts),
        }
    }
}

/// For the index: visits every value that the tests above may compare, in any reading, of the
/// fields that `find` knows by name.
pub(in crate::matching) fn visit_values<F: Copy>(
    kind: Kind,
    request: &Request,
    find: impl Fn(&str) -> Option<F>,
    mut visit: impl FnMut(F, &str),
) {
    match kind {
        Kind::Header => {
            for name in request.headers.keys() {
                let Some(field) = find(name.as_str()) else { continue };
                let lines = || request.headers.get_all(name).into_iter().map(text);
                for line in lines() {
                    visit(field, &line);
                    if line.contains(',') {
                        line.split(',').for_each(|item| visit(field, item.trim_ascii()));
                    }
                }
                if lines().nth(1).is_some() {
                    visit(field, &lines().collect::<Vec<_>>().join(", "));
                }
            }
        }
        Kind::Query => {
            let query = request.query.unwrap_or_default();
            for (name, value) in form_urlencoded::parse(query.as_bytes()) {
                find(&name).into_iter().for_each(|field| visit(field, &value));
            }
        }
        Kind::Cookie => {
            for (name, value) in cookies(request.headers) {
                let Some(field) = find(&name) else { continue };
                visit(field, &value);
                if value.contains('%') {
                    visit(field, &escapes::decode(&value));
                }
            }
        }
    }
}

/// The same for a name and for its lookalikes.
pub(in crate::matching) fn canonical_name(kind: Kind, name: &str) -> Cow<'_, str> {
    match kind {
        Kind::Header if name.contains('_') => name.replace('_', "-").into(),
        Kind::Query | Kind::Cookie if name.bytes().any(|byte| byte.is_ascii_uppercase()) => {
            name.to_ascii_lowercase().into()
        }
        _ => name.into(),
    }
}

/// The names and values of a request's cookies.
pub(crate) fn cookies(
    headers: &http::HeaderMap,
) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).map(|cookie| {
        let mut parts = cookie.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
        let name = parts.next().unwrap_or_default();
        let value = match parts.next().unwrap_or_default() {
            [b'"', quoted @ .., b'"'] => quoted,
            value => value,
        };
        (String::from_utf8_lossy(name), String::from_utf8_lossy(value))
    })
}

fn text(value: &HeaderValue) -> Cow<'_, str> {
    String::from_utf8_lossy(value.as_bytes().trim_ascii())
}

fn look_alike(one: &str, other: &str) -> bool {
    let dashed = |byte| if byte == b'_' { b'-' } else { byte };
    one.len() == other.len() && one.bytes().map(dashed).eq(other.bytes().map(dashed))
}
