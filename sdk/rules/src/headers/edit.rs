//! Edits to a message's headers, and the limits that they must stay within.

use std::fmt;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::Violation;

/// The limits on one message's headers after filters' edits.
const MAX_COUNT: usize = 256;
const MAX_BYTES: usize = 128 << 10;
const USUAL_EDITS: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub enum HeaderEdit {
    Set(HeaderName, HeaderValue),
    Append(HeaderName, HeaderValue),
    Remove(HeaderName),
}

impl HeaderEdit {
    #[inline]
    pub fn name(&self) -> &HeaderName {
        match self {
            Self::Set(name, _) | Self::Append(name, _) | Self::Remove(name) => name,
        }
    }

    #[inline]
    pub fn size(&self) -> usize {
        match self {
            Self::Set(name, value) | Self::Append(name, value) => size((name, value)),
            Self::Remove(name) => name.as_str().len(),
        }
    }

    /// Applies the edit without checking the limits, for edits that are already bounded.
    #[inline]
    pub fn apply(self, headers: &mut HeaderMap) {
        // `HeaderMap` fails only past 32,768 names, far more than the limits allow.
        match self {
            Self::Set(name, value) => drop(headers.try_insert(name, value)),
            Self::Append(name, value) => drop(headers.try_append(name, value)),
            Self::Remove(name) => drop(headers.remove(name)),
        }
    }

    pub fn apply_bounded(self, headers: &mut HeaderMap) -> Result<(), TooManyHeaders> {
        let growth = (1, self.size());
        // Try the cheap check first. Excluding replaced headers compares names, and matters only
        // near the limits.
        let fits = matches!(self, Self::Remove(_))
            || has_room(headers.iter().map(size), growth)
            || has_room(headers.iter().filter(|(name, _)| !self.replaces(name)).map(size), growth);
        fits.then(|| self.apply(headers)).ok_or(TooManyHeaders)
    }

    /// Adds this to a list of edits that are to be applied later.
    pub fn defer(self, edits: &mut Vec<Self>) {
        edits.retain(|edit| !self.replaces(edit.name()));
        edits.reserve(USUAL_EDITS.saturating_sub(edits.len()));
        edits.push(self);
    }

    pub fn defer_bounded(self, edits: &mut Vec<Self>) -> Result<(), TooManyHeaders> {
        let kept = edits.iter().filter(|edit| !self.replaces(edit.name()));
        let fits = has_room(kept.map(Self::size), (1, self.size()));
        fits.then(|| self.defer(edits)).ok_or(TooManyHeaders)
    }

    fn replaces(&self, name: &HeaderName) -> bool {
        !matches!(self, Self::Append(..)) && self.name() == name
    }
}

#[derive(Debug)]
pub struct TooManyHeaders;

impl fmt::Display for TooManyHeaders {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a message may have 256 headers, of 128 KiB together")
    }
}

impl From<TooManyHeaders> for Violation {
    fn from(error: TooManyHeaders) -> Self {
        Self::TooLarge(error.to_string())
    }
}

#[inline]
pub fn size((name, value): (&HeaderName, &HeaderValue)) -> usize {
    name.as_str().len() + value.len()
}

/// Whether headers of these sizes may grow by a number of lines and of bytes.
pub fn has_room(sizes: impl Iterator<Item = usize>, growth: (usize, usize)) -> bool {
    let (count, bytes) = sizes.fold(growth, |(count, sum), size| (count + 1, sum + size));
    count <= MAX_COUNT && bytes <= MAX_BYTES
}
