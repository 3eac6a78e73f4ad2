//! Collects every error of one load.
//!
//! A part of the file that has an error, such as a route, a filter or an issuer, is left out, and
//! the load goes on with the rest only to find more errors: once there is one, [`Errors::finish`]
//! fails. Two rules keep one mistake from showing as many. A place gets one error, however many
//! routes use what is written there. And a name that was left out is not reported as undefined.
//! A check that needs to see all routes and filters asks [`Errors::has_all_routes`] first.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::ConfigError;

/// Further errors are only counted.
pub(super) const MAX_LISTED: usize = 20;

#[derive(Default)]
pub(crate) struct Errors {
    list: Vec<ConfigError>,
    reported: HashSet<Identity>,
    /// In the order in which they were read.
    files: Vec<PathBuf>,
    /// The names that were left out, by top-level table. An empty name stands for the whole table.
    left_out: HashMap<String, HashSet<String>>,
}

/// Two errors with the same identity are one mistake.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Place(PathBuf, Range<usize>),
    Cause(String),
}

impl Errors {
    pub(crate) fn add(&mut self, error: ConfigError) {
        // Below a table's header, `include` is that table's key, and includes nothing.
        if error.cause() == r#"unknown key "include""# {
            self.leave_out("include", "");
        }
        if !self.is_follow_on(&error) && self.reported.insert(Identity::of(&error)) {
            self.list.push(error);
        }
    }

    /// For a cause that is mended once for all its places, such as a variable that is not set.
    pub(super) fn add_once(&mut self, error: ConfigError) {
        let is_new_place = self.reported.insert(Identity::of(&error));
        if is_new_place && self.reported.insert(Identity::Cause(error.cause().into())) {
            self.list.push(error);
        }
    }

    /// The value, or `None` after adding the error.
    pub(crate) fn check<T>(&mut self, result: Result<T, ConfigError>) -> Option<T> {
        result.map_err(|error| self.add(error)).ok()
    }

    /// As `check`, and on an error notes that `[table.name]` is left out. See `leave_out`.
    pub(crate) fn check_part<T>(
        &mut self,
        table: &str,
        name: &str,
        result: Result<T, ConfigError>,
    ) -> Option<T> {
        let value = self.check(result);
        if value.is_none() {
            self.leave_out(table, name);
        }
        value
    }

    /// As `check`, for a route or a filter.
    pub(crate) fn check_route<T>(&mut self, result: Result<T, ConfigError>) -> Option<T> {
        self.check_part("routes", "", result)
    }

    /// Notes that `[table.name]` is left out, or with an empty name some part of `[table]`.
    pub(crate) fn leave_out(&mut self, table: &str, name: &str) {
        self.left_out.entry(table.into()).or_default().insert(name.into());
    }

    /// A file that could not be included might have defined anything.
    fn lacks_file(&self) -> bool {
        self.left_out.contains_key("include")
    }

    /// Whether this very table is known to be in the file, and to have an error.
    pub(crate) fn has_failed(&self, table: &str, name: &str) -> bool {
        self.left_out.get(table).is_some_and(|names| names.contains(name))
    }

    /// Whether any part of `[table]` may have been left out.
    pub(crate) fn may_lack(&self, table: &str) -> bool {
        self.lacks_file() || self.left_out.contains_key(table)
    }

    /// Whether no route has been left out, and no route has lost a filter.
    pub(crate) fn has_all_routes(&self) -> bool {
        !self.may_lack("routes") && !self.may_lack("defaults")
    }

    /// Whether the error is about a name that is undefined only because of an earlier error.
    pub(super) fn is_follow_on(&self, error: &ConfigError) -> bool {
        let Some((table, name)) = error.undefined() else { return false };
        !self.is_empty()
            && (self.lacks_file() || self.has_failed(table, name) || self.has_failed(table, ""))
    }

    pub(super) fn begin_file(&mut self, name: &Path) {
        self.files.push(name.to_owned());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Gives `value` if there were no errors. It may be `None` only if there were.
    pub(crate) fn finish<T>(mut self, value: Option<T>) -> Result<T, ConfigError> {
        let ranks: HashMap<&Path, usize> =
            self.files.iter().map(PathBuf::as_path).zip(0..).collect();
        self.list.sort_by_cached_key(|error| {
            let (file, span) = error.position();
            (ranks.get(file).copied(), span.map_or(usize::MAX, |span| span.start))
        });
        let unlisted = self.list.len().saturating_sub(MAX_LISTED);
        let mut listed = self.list.into_iter().take(MAX_LISTED);
        match listed.next() {
            Some(first) => Err(first.followed_by(listed.collect(), unlisted)),
            None => value.ok_or_else(|| ConfigError::new("the load stopped without an error")),
        }
    }
}

impl Identity {
    fn of(error: &ConfigError) -> Self {
        match error.position() {
            (file, Some(span)) if !span.is_empty() => Self::Place(file.to_owned(), span),
            _ => Self::Cause(error.one_line()),
        }
    }
}
