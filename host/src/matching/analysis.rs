//! Static analysis of conditions, for checks at load time.

use http::{HeaderName, Method};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::fields::{Kind, Need};
use super::pattern::Pattern;
use super::segment::{Case, Segment};
use super::{Condition, Reading};

/// The characters that must be percent-escaped in a path segment.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'/')
    .add(b';')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'\\')
    .add(b'`');

/// How a path pattern begins.
#[derive(Default)]
pub(crate) struct PathStart {
    /// Its segments up to the first wildcard, as a path: `/api/users` for `/api/users/{id}/**`.
    pub(crate) literal: String,
    /// The number of its segments before any `**`.
    pub(crate) depth: usize,
    /// Whether the pattern has a `**`, and so covers a whole subtree.
    pub(crate) is_open: bool,
}

impl Condition {
    /// The start of each path pattern.
    pub(crate) fn path_starts(&self) -> impl Iterator<Item = PathStart> {
        self.path_patterns().map(|pattern| {
            let escaped = |text| format!("/{}", utf8_percent_encode(text, ESCAPED));
            let literal = pattern.head.iter().map_while(Segment::as_literal).map(escaped).collect();
            PathStart { literal, depth: pattern.head.len(), is_open: pattern.gap.is_some() }
        })
    }

    pub(crate) fn first_method(&self) -> Option<&Method> {
        self.0.method.first().map(|name| &name.0)
    }

    pub(crate) fn header_names(&self) -> impl Iterator<Item = &HeaderName> {
        self.0.header.names().into_iter().map(|name| &name.0)
    }

    pub(crate) fn listener_names(&self) -> &[String] {
        &self.0.listener
    }

    /// Lists of alternatives. A request that matches, in any reading, meets one from each list.
    pub(super) fn needs(&self) -> Vec<Vec<Need<'_>>> {
        let mut needs = self.0.header.needs(Kind::Header, |name| name.0.as_str());
        needs.extend(self.0.query.needs(Kind::Query, |name| &name.0));
        needs.extend(self.0.cookie.needs(Kind::Cookie, |name| &name.0));
        needs
    }

    /// Names an attribute that no filter can set, if that makes the attribute test pointless.
    pub(crate) fn attribute_never_set(&self, may_be_set: impl Fn(&str) -> bool) -> Option<&str> {
        let fields = &self.0.attribute;
        let names = || fields.names().into_iter().map(|name| &*name.0);
        let can_decide =
            names().any(&may_be_set) && fields.can_hold_with(|name| may_be_set(&name.0));
        names().find(|name| !can_decide && !may_be_set(name))
    }

    /// The texts that headers, query parameters and cookies are compared with.
    pub(crate) fn request_texts(&self) -> impl Iterator<Item = &str> {
        self.0.header.texts().chain(self.0.query.texts()).chain(self.0.cookie.texts())
    }

    pub(crate) fn attribute_texts(&self) -> impl Iterator<Item = &str> {
        self.0.attribute.texts()
    }

    /// Names a key of this `when` or `unless` that no request matching `route` can meet. It may
    /// miss some.
    pub(crate) fn key_ruled_out_by(&self, route: &Self) -> Option<&'static str> {
        let (ours, theirs) = (&self.0, &route.0);
        let overlap = |ours: &&Pattern, theirs: &&Pattern| may_overlap(ours, theirs);
        let paths = [self, route].map(|it| Vec::from_iter(it.path_patterns()));
        let hosts = [self, route].map(|it| Vec::from_iter(it.host_patterns()));
        if are_disjoint(&paths[0], &paths[1], overlap) {
            Some("path")
        } else if are_disjoint(&hosts[0], &hosts[1], overlap) {
            Some("host")
        } else if are_disjoint(&ours.method, &theirs.method, |a, b| a.matches(&b.0, Reading::Any)) {
            Some("method")
        } else if are_disjoint(&ours.client_ip, &theirs.client_ip, |a, b| {
            a.covers(b) || b.covers(a)
        }) {
            Some("client-ip")
        } else if are_disjoint(&ours.listener, &theirs.listener, PartialEq::eq) {
            Some("listener")
        } else if are_disjoint(&ours.scheme, &theirs.scheme, PartialEq::eq) {
            Some("scheme")
        } else {
            None
        }
    }
}

/// An empty list stands for a missing key, which allows everything.
fn are_disjoint<T>(ours: &[T], theirs: &[T], overlap: impl Fn(&T, &T) -> bool) -> bool {
    !ours.is_empty()
        && !theirs.is_empty()
        && !ours.iter().any(|ours| theirs.iter().any(|theirs| overlap(ours, theirs)))
}

/// Whether both patterns may match one path. It compares only up to the route's first wildcard,
/// where a `%2F` could shift the later segments.
fn may_overlap(ours: &Pattern, route: &Pattern) -> bool {
    let is_plain = |text: &&str| !text.is_empty() && !text.contains(['/', '\\', ';']);
    let literals = route.head.iter().map_while(|segment| segment.as_literal().filter(is_plain));
    literals.enumerate().all(|(place, literal)| match ours.head.get(place) {
        Some(segment) => segment.matches_decoded(literal, Case::Ignored),
        None => ours.gap.is_some(),
    })
}
