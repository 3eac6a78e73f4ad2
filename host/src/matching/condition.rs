//! A `match`, `when` or `unless` table.

use std::fmt;
use std::time::SystemTime;

use http::{HeaderName, Method};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de};

use super::fields::{self, Fields, Header, Name};
use super::host_pattern::{Host, HostPattern};
use super::network::Network;
use super::parse::{self, AnyOf};
use super::path_pattern::PathPattern;
use super::pattern::Pattern;
use super::readings::Readings;
use super::weight::Weight;
use super::{Captures, Paths, Reading, Request};

/// A test on a request. All of its keys must hold, and each list gives alternatives.
///
/// The default holds for every request; an empty table in the file is refused.
#[derive(Debug, Clone, Default, JsonSchema)]
pub(crate) struct Condition(pub(super) Keys);

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[serde(expecting = "a condition such as { path = \"/api/**\" }")]
pub(super) struct Keys {
    /// Patterns such as /api/** or /users/{id}.
    #[schemars(with = "Vec<String>")]
    path: AnyOf<PathPattern>,
    /// Patterns such as *.example.com.
    #[schemars(with = "Vec<String>")]
    host: AnyOf<HostPattern>,
    /// Such as GET.
    #[schemars(with = "Vec<String>")]
    pub(super) method: AnyOf<MethodName>,
    /// Headers that must be present, or a table of what each must be.
    #[schemars(schema_with = "fields::schema")]
    pub(super) header: Fields<Header>,
    /// Query parameters that must be present, or a table of what each must be.
    #[schemars(schema_with = "fields::schema")]
    pub(super) query: Fields<Name>,
    /// Cookies that must be present, or a table of what each must be.
    #[schemars(schema_with = "fields::schema")]
    pub(super) cookie: Fields<Name>,
    /// What an earlier filter must have set. Only in `when` and `unless`.
    #[schemars(schema_with = "fields::schema")]
    pub(super) attribute: Fields<Name>,
    /// Addresses and ranges, such as 10.0.0.0/8.
    #[schemars(with = "Vec<String>")]
    pub(super) client_ip: AnyOf<Network>,
    /// The names of the listeners that the request may come by.
    #[schemars(with = "Vec<String>")]
    pub(super) listener: AnyOf<String>,
    /// What the client used, seen through the trusted proxies.
    #[schemars(with = "Vec<Scheme>")]
    pub(super) scheme: AnyOf<Scheme>,
    /// The request arrived after this time, such as 2030-01-02T03:04:05Z.
    #[schemars(with = "String")]
    after: Option<Moment>,
    /// The request arrived before this time.
    #[schemars(with = "String")]
    before: Option<Moment>,
    /// Takes a share of a group's requests. Only in a route's `match`.
    weight: Option<Weight>,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Scheme {
    Http,
    Https,
}

/// The keys that [`Condition::first_unmet`] tests.
#[derive(Clone, Copy)]
enum Key {
    Path,
    Host,
    Method,
    Header,
    Query,
    Cookie,
    ClientIp,
    Listener,
    Scheme,
    After(Moment),
    Before(Moment),
}

impl Condition {
    /// For `when`: whether some backend could take the request for one that matches.
    pub(crate) fn holds_in_any_reading<'v>(
        &self,
        request: &Request,
        attribute: &dyn Fn(&str) -> Option<&'v str>,
    ) -> bool {
        self.attributes_hold(attribute) && self.first_unmet(request, Reading::Any).is_none()
    }

    /// For `unless`: whether the request matches however a backend reads it.
    pub(crate) fn holds_in_every_reading<'v>(
        &self,
        request: &Request,
        attribute: &dyn Fn(&str) -> Option<&'v str>,
    ) -> bool {
        self.attributes_hold(attribute) && self.first_unmet(request, Reading::Every).is_none()
    }

    /// Routes are chosen before any filter has set an attribute, so only filters may ask.
    pub(crate) fn asks_for_attributes(&self) -> bool {
        !self.0.attribute.is_empty()
    }

    /// Whether some request for this normalized path could match.
    pub(crate) fn allows_path(&self, path: &str) -> bool {
        self.0.path.allows(|pattern| pattern.matches(path))
    }

    /// The path patterns as they are written.
    pub(crate) fn path_sources(&self) -> Vec<&str> {
        self.0.path.iter().map(|pattern| &*pattern.source).collect()
    }

    /// A weight means something only among routes; `when` and `unless` do not look at it.
    pub(crate) fn has_weight(&self) -> bool {
        self.0.weight.is_some()
    }

    /// The names that every match captures, whichever of its paths and hosts it came by.
    pub(crate) fn capture_names(&self) -> Vec<&str> {
        let mut names = common_names(self.path_patterns());
        names.extend(common_names(self.host_patterns()));
        names
    }

    /// Whether the request matches this as a route. The router tests the weight, which depends on
    /// other routes.
    pub(super) fn holds(&self, request: &Request) -> bool {
        self.first_unmet(request, Reading::Own).is_none() && self.attributes_hold(&|_| None)
    }

    /// Whether a backend that reads the path as `path` could take the request for one that matches.
    pub(super) fn holds_for_backend(&self, request: &Request, path: &str, paths: Paths) -> bool {
        let fits = |pattern: &PathPattern| match paths {
            Paths::Unknown => pattern.matches_loosely(path),
            Paths::Exact => pattern.matches(path),
        };
        let Keys { header, cookie, .. } = &self.0;
        self.0.path.allows(fits)
            && self.first_unmet_beside_path(header, cookie, request, Reading::Any).is_none()
    }

    /// Whether the request that a preflight announces could match. Its cookies and some headers are
    /// unknown.
    pub(super) fn may_hold(
        &self,
        request: &Request,
        may_come: &dyn Fn(&HeaderName) -> bool,
    ) -> bool {
        let (no_headers, no_cookies) = Default::default();
        self.path_holds(request, Reading::Own)
            && self
                .first_unmet_beside_path(&no_headers, &no_cookies, request, Reading::Own)
                .is_none()
            && self.0.header.may_hold(request, may_come)
    }

    /// Whether a preflight has all the information that this condition tests.
    pub(super) fn is_foreseeable(&self) -> bool {
        self.0.header.is_empty() && self.0.cookie.is_empty() && self.0.weight.is_none()
    }

    /// Whether all other keys hold, so that the attributes decide. `is_unless` selects the reading.
    pub(crate) fn hangs_on_attributes(&self, request: &Request, is_unless: bool) -> bool {
        let reading = if is_unless { Reading::Every } else { Reading::Any };
        self.asks_for_attributes() && self.first_unmet(request, reading).is_none()
    }

    /// What the first matching path and host capture.
    pub(crate) fn captures(&self, request: &Request) -> Captures {
        let captures_any = |pattern: &Pattern| pattern.capture_names().next().is_some();
        let mut captures = Captures::new();
        let path = request.normalized_path;
        if self.path_patterns().any(captures_any)
            && let Some(pattern) = self.0.path.iter().find(|pattern| pattern.matches(path))
        {
            pattern.capture(path, &mut captures);
        }
        if self.host_patterns().any(captures_any) {
            let host = Host::new(request.authority);
            if let Some(pattern) = self.0.host.iter().find(|pattern| pattern.matches(&host)) {
                pattern.capture(&host, &mut captures);
            }
        }
        captures
    }

    /// Why [`Self::holds`] is false, if it is.
    pub(crate) fn explain(&self, request: &Request) -> Option<String> {
        let Keys { path, host, method, header, query, cookie, client_ip, listener, .. } = &self.0;
        let own = Reading::Own;
        let Some(key) = self.first_unmet(request, own) else {
            return (!self.holds(request)).then(|| "no filter has set an attribute yet".into());
        };
        Some(match key {
            Key::Path => format!("the path {} does not match {path}", request.normalized_path),
            Key::Host => format!("the host {} does not match {host}", request.authority),
            Key::Method => format!("the method {} is not {method}", request.method),
            Key::Header => header
                .explain("header", |name, expected| expected.is_met_by_header(name, request, own)),
            Key::Query => query.explain("query parameter", |name, expected| {
                expected.is_met_by_query(name, request, own)
            }),
            Key::Cookie => cookie
                .explain("cookie", |name, expected| expected.is_met_by_cookie(name, request, own)),
            Key::ClientIp => format!("the client {} is not in {client_ip}", request.client_ip),
            Key::Listener => format!("it did not come by the listener {listener}"),
            Key::Scheme if request.is_secure => "it matches only http".into(),
            Key::Scheme => "it matches only https".into(),
            Key::After(moment) => format!("it matches only after {}", moment.0),
            Key::Before(moment) => format!("it matched only before {}", moment.0),
        })
    }

    /// Whether, as a route, this is sure to match every request that `other` matches.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.0, &other.0);
        ours.weight.is_none()
            && ours.method.covers(&theirs.method, MethodName::eq)
            && ours.header.cover(&theirs.header)
            && ours.query.cover(&theirs.query)
            && ours.cookie.cover(&theirs.cookie)
            && ours.attribute.cover(&theirs.attribute)
            && ours.client_ip.covers(&theirs.client_ip, Network::covers)
            && ours.listener.covers(&theirs.listener, String::eq)
            && ours.scheme.covers(&theirs.scheme, Scheme::eq)
            && ours.after.is_none_or(|ours| theirs.after.is_some_and(|theirs| ours <= theirs))
            && ours.before.is_none_or(|ours| theirs.before.is_some_and(|theirs| ours >= theirs))
            && ours.host.covers(&theirs.host, HostPattern::covers)
            && (self.path_patterns().any(Pattern::matches_everything)
                || ours.path.covers(&theirs.path, |a, b| a.segments.covers(&b.segments)))
    }

    pub(crate) fn has_empty_time_window(&self) -> bool {
        self.0.after.zip(self.0.before).is_some_and(|(after, before)| after >= before)
    }

    pub(super) fn weight(&self) -> Option<&Weight> {
        self.0.weight.as_ref()
    }

    pub(super) fn path_patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.0.path.iter().map(|path| &path.segments)
    }

    pub(super) fn host_patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.0.host.iter().map(|host| &host.labels)
    }

    fn first_unmet(&self, request: &Request, reading: Reading) -> Option<Key> {
        if !self.path_holds(request, reading) {
            return Some(Key::Path);
        }
        self.first_unmet_beside_path(&self.0.header, &self.0.cookie, request, reading)
    }

    fn first_unmet_beside_path(
        &self,
        header: &Fields<Header>,
        cookie: &Fields<Name>,
        request: &Request,
        reading: Reading,
    ) -> Option<Key> {
        let Keys { method, query, client_ip, listener, scheme, after, before, .. } = &self.0;
        if !self.host_holds(request) {
            Some(Key::Host)
        } else if !method.allows(|method| method.matches(request.method, reading)) {
            Some(Key::Method)
        } else if !header.hold(|name, expected| expected.is_met_by_header(name, request, reading)) {
            Some(Key::Header)
        } else if !query.hold(|name, expected| expected.is_met_by_query(name, request, reading)) {
            Some(Key::Query)
        } else if !cookie.hold(|name, expected| expected.is_met_by_cookie(name, request, reading)) {
            Some(Key::Cookie)
        } else if !client_ip.allows(|network| network.contains(request.client_ip)) {
            Some(Key::ClientIp)
        } else if !listener.allows(|name| name == request.listener) {
            Some(Key::Listener)
        } else if !scheme.allows(|scheme| (*scheme == Scheme::Https) == request.is_secure) {
            Some(Key::Scheme)
        } else if let Some(after) = after.filter(|after| request.arrived <= after.time()) {
            Some(Key::After(after))
        } else {
            before.filter(|before| request.arrived >= before.time()).map(Key::Before)
        }
    }

    fn path_holds(&self, request: &Request, reading: Reading) -> bool {
        let patterns = &self.0.path;
        if patterns.is_empty() {
            return true;
        }
        let exactly = |path: &str| patterns.iter().any(|pattern| pattern.matches(path));
        let loosely = |path: &str| patterns.iter().any(|pattern| pattern.matches_loosely(path));
        let others = || Readings::of(request.path, Paths::Unknown).others();
        match reading {
            Reading::Own => exactly(request.normalized_path),
            Reading::Any => loosely(request.normalized_path) || others().any(|path| loosely(&path)),
            // What matches exactly also matches loosely, so that need not be tried.
            Reading::Every => {
                exactly(request.normalized_path) && others().all(|path| exactly(&path))
            }
        }
    }

    fn host_holds(&self, request: &Request) -> bool {
        self.0.host.is_empty() || {
            let host = Host::new(request.authority);
            self.0.host.iter().any(|pattern| pattern.matches(&host))
        }
    }

    fn attributes_hold<'v>(&self, attribute: &dyn Fn(&str) -> Option<&'v str>) -> bool {
        self.0.attribute.hold(|name, expected| expected.is_met_by_attribute(name, attribute))
    }

    fn is_empty(&self) -> bool {
        let keys = &self.0;
        keys.path.is_empty()
            && keys.host.is_empty()
            && keys.method.is_empty()
            && keys.header.is_empty()
            && keys.query.is_empty()
            && keys.cookie.is_empty()
            && keys.attribute.is_empty()
            && keys.client_ip.is_empty()
            && keys.listener.is_empty()
            && keys.scheme.is_empty()
            && keys.after.is_none()
            && keys.before.is_none()
            && keys.weight.is_none()
    }

    fn name_in_both_path_and_host(&self) -> Option<&str> {
        let in_paths = || self.path_patterns().flat_map(Pattern::capture_names);
        let mut in_hosts = self.host_patterns().flat_map(Pattern::capture_names);
        in_hosts.find(|name| in_paths().any(|other| other == *name))
    }
}

impl<'de> Deserialize<'de> for Condition {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let condition = Self(Keys::deserialize(deserializer)?);
        if condition.is_empty() {
            return Err(de::Error::custom(
                "an empty condition tests nothing; add a key, such as path = \"/**\" for every \
                 request",
            ));
        }
        if let Some(name) = condition.name_in_both_path_and_host() {
            return Err(de::Error::custom(format_args!(
                "both `path` and `host` capture `{name}`; rename one"
            )));
        }
        Ok(condition)
    }
}

fn common_names<'a>(mut patterns: impl Iterator<Item = &'a Pattern>) -> Vec<&'a str> {
    let mut names: Vec<_> = patterns.next().into_iter().flat_map(Pattern::capture_names).collect();
    for pattern in patterns {
        names.retain(|name| pattern.capture_names().any(|other| other == *name));
    }
    names
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct MethodName(pub(super) Method);

impl MethodName {
    pub(super) fn matches(&self, method: &Method, reading: Reading) -> bool {
        let is = |name: &Method| name.as_str().eq_ignore_ascii_case(method.as_str());
        self.0 == method
            || reading == Reading::Any
                && (is(&self.0) || self.0 == Method::GET && is(&Method::HEAD))
    }
}

impl fmt::Display for MethodName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl<'de> Deserialize<'de> for MethodName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse::from_text(deserializer, "a method such as \"GET\"", |name| {
            // HTTP allows `*` and `|` in a method, but here they are meant as patterns.
            let method =
                name.to_ascii_uppercase().parse().ok().filter(|_| !name.contains(['*', '|']));
            method.map(Self).ok_or_else(|| {
                format!(
                    "`{name}` is not a method; write \"GET\" or [\"GET\", \"POST\"], or leave \
                     the key out to match any"
                )
            })
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
struct Moment(Timestamp);

impl Moment {
    fn time(self) -> SystemTime {
        self.0.into()
    }
}

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse::from_text(deserializer, "a time such as \"2030-01-02T03:04:05Z\"", |text| {
            text.parse().map(Self).map_err(|_| {
                format!(
                    "`{text}` is not a date and time with an offset; write one like \
                     2030-01-02T03:04:05Z or 2030-01-02T03:04:05+01:00"
                )
            })
        })
    }
}
