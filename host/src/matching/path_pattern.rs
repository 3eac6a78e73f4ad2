//! Path patterns, in Spring's syntax.

use std::fmt;

use serde::{Deserialize, Deserializer};

use super::pattern::{self, Pattern};
use super::segment::{Case, Segment};
use super::{Captures, parse};

#[derive(Debug, Clone)]
pub(super) struct PathPattern {
    pub(super) source: Box<str>,
    pub(super) segments: Pattern,
}

impl PathPattern {
    fn parse(source: &str) -> Result<Self, String> {
        let relative = source
            .strip_prefix('/')
            .ok_or_else(|| format!("it must start with a slash, as in `/{source}`"))?;
        let after_captures = source.rsplit('}').next().unwrap_or(source);
        if after_captures.split_once('?').is_some_and(|(_, rest)| rest.contains('=')) {
            return Err("a path has no query; test that with the `query` key".into());
        }
        let pieces = pattern::split(relative, '/');
        if pieces.iter().rev().skip(1).any(|piece| piece.is_empty()) {
            return Err("routes see `//` as one slash; write one".into());
        }
        let segments = Pattern::parse(&pieces)?;
        if !segments.head.is_empty() && !segments.tail.is_empty() {
            return Err("`**` and `{*name}` can only be the first or the last segment; \
                        use `*` for each segment in the middle"
                .into());
        }
        let mut literals = segments.head.iter().chain(&segments.tail).map(Segment::as_literal);
        if literals.any(|literal| matches!(literal, Some("." | ".."))) {
            return Err("routes never see `.` or `..`; write the path that it resolves to".into());
        }
        Ok(Self { source: source.into(), segments })
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        self.segments.matches(segments(path), Case::Exact)
    }

    /// Matches like a backend that ignores letter case and a trailing slash.
    pub(super) fn matches_loosely(&self, path: &str) -> bool {
        let bare = path.strip_suffix('/').unwrap_or(path);
        self.segments.matches(segments(bare), Case::Ignored)
            || self.segments.matches(segments(bare).chain([""]), Case::Ignored)
    }

    pub(super) fn capture(&self, path: &str, captures: &mut Captures) {
        self.segments.capture(segments(path), Case::Exact, captures);
    }
}

/// A trailing slash gives an empty last segment.
pub(super) fn segments(path: &str) -> impl DoubleEndedIterator<Item = &str> + Clone {
    let mut segments = path.split('/');
    segments.next();
    segments
}

impl fmt::Display for PathPattern {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.source)
    }
}

impl<'de> Deserialize<'de> for PathPattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse::from_text(deserializer, "a path pattern such as \"/api/**\"", |source| {
            pattern::check_length(source)?;
            Self::parse(source).map_err(|cause| format!("bad path pattern `{source}`: {cause}"))
        })
    }
}
