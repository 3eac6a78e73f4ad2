//! What is wrong with a configuration, where, and how to mend it.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::{self, Expected, Unexpected};

use super::names::suggestion;
use super::{Location, excerpt};

/// An error or a warning. It displays as `FILE:LINE:COLUMN: cause`, the line, and the fix.
/// The error of a whole load also carries that load's further errors, and displays them all.
#[derive(Clone)]
pub(crate) struct ConfigError(Box<Details>);

#[derive(Clone, Default)]
struct Details {
    place: Place,
    /// The innermost key, for a cause from serde, which knows none.
    key: Option<String>,
    cause: String,
    fix: Option<String>,
    /// The table and the name, if the cause is that `[table.name]` is not defined.
    undefined: Option<(String, String)>,
    further: Vec<ConfigError>,
    /// How many errors there are beyond `further`.
    unlisted: usize,
}

#[derive(Clone, Default)]
enum Place {
    /// Only on the way from a `Deserialize` to the deserializer, which knows the place.
    #[default]
    Unknown,
    File(PathBuf),
    At(Location),
}

impl ConfigError {
    pub(super) fn new(cause: impl fmt::Display) -> Self {
        Self(Box::new(Details { cause: cause.to_string(), ..Details::default() }))
    }

    /// An error about a file as a whole.
    pub(crate) fn in_file(path: &Path, cause: impl fmt::Display) -> Self {
        let mut error = Self::new(cause);
        error.0.place = Place::File(path.to_owned());
        error
    }

    #[must_use]
    pub(crate) fn with_fix(mut self, fix: impl fmt::Display) -> Self {
        self.0.fix = Some(fix.to_string());
        self
    }

    /// Marks the cause as a missing `[table.name]`, which an earlier error may explain.
    #[must_use]
    pub(crate) fn about_undefined(mut self, table: &str, name: &str) -> Self {
        self.0.undefined = Some((table.into(), name.into()));
        self
    }

    pub(super) fn undefined(&self) -> Option<&(String, String)> {
        self.0.undefined.as_ref()
    }

    pub(super) fn followed_by(mut self, further: Vec<Self>, unlisted: usize) -> Self {
        (self.0.further, self.0.unlisted) = (further, unlisted);
        self
    }

    /// Not redacted: for searching, and not for showing.
    pub(crate) fn cause(&self) -> &str {
        &self.0.cause
    }

    /// `one_line` for this error and for each further one.
    pub(crate) fn summary(&self) -> String {
        let errors = [self].into_iter().chain(&self.0.further);
        Vec::from_iter(errors.map(Self::one_line).chain(self.rest())).join("\n")
    }

    fn rest(&self) -> Option<String> {
        match self.0.unlisted {
            0 => None,
            1 => Some("and 1 more error".into()),
            count => Some(format!("and {count} more errors")),
        }
    }

    /// Place, cause and fix without the excerpt, and without further errors.
    pub(crate) fn one_line(&self) -> String {
        let text = match self.fix() {
            Some(fix) => format!("{}; {fix}", self.headline()),
            None => self.headline(),
        };
        text.lines().map(str::trim).collect::<Vec<_>>().join(" ")
    }

    /// Cause and fix, for a reader who does not have the file.
    pub(crate) fn without_place(&self) -> String {
        let mut error = self.clone();
        error.0.cause = self.printable(&self.0.cause);
        error.0.fix = self.fix();
        error.0.place = Place::Unknown;
        error.one_line()
    }

    pub(crate) fn line(&self) -> Option<usize> {
        let Place::At(location) = &self.0.place else { return None };
        Some(location.source.line_at(location.span.start).0)
    }

    /// The file, and the bytes in it unless the error is about the whole file.
    pub(super) fn position(&self) -> (&Path, Option<Range<usize>>) {
        match &self.0.place {
            Place::Unknown => (Path::new(""), None),
            Place::File(path) => (path, None),
            Place::At(location) => (location.origin().name(), Some(location.span.clone())),
        }
    }

    /// The first place given is the innermost, and stays.
    pub(super) fn or_at(mut self, location: &Location) -> Self {
        if let Place::Unknown = self.0.place {
            self.0.place = Place::At(location.clone());
        }
        self
    }

    pub(super) fn or_under(mut self, key: &str) -> Self {
        self.0.key.get_or_insert_with(|| key.to_owned());
        self
    }

    fn headline(&self) -> String {
        let key = self.0.key.as_ref().map(|key| format!("{}: ", key.escape_debug()));
        let cause = key.unwrap_or_default() + &self.printable(&self.0.cause);
        match &self.0.place {
            Place::Unknown => cause,
            Place::File(path) => format!("{}: {cause}", path.display()),
            Place::At(location) => format!("{location}: {cause}"),
        }
    }

    fn fix(&self) -> Option<String> {
        self.0.fix.as_deref().map(|fix| self.printable(fix))
    }

    /// A cause may come from a plugin, which must not get to steer a terminal.
    fn printable(&self, text: &str) -> String {
        let text = match &self.0.place {
            Place::At(location) => location.redact(text),
            Place::Unknown | Place::File(_) => text.to_owned(),
        };
        text.replace(|c: char| c.is_control() && c != '\n', " ")
    }

    pub(super) fn unknown(what: &str, word: &str, choices: &[&str]) -> Self {
        let fix = match (what, word) {
            // TOML gives a key to the last table above it.
            ("key", "include") => Some("move it above the file's first [table]".to_owned()),
            _ => suggestion(word, choices.iter().copied()),
        };
        let fix = fix.unwrap_or_else(|| "remove it".to_owned());
        Self::new(format!("unknown {what} {word:?}")).with_fix(fix)
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline())?;
        if let Place::At(location) = &self.0.place {
            excerpt::write(f, location)?;
        }
        self.fix().map_or(Ok(()), |fix| write!(f, "\n  fix: {fix}"))?;
        self.0.further.iter().try_for_each(|error| write!(f, "\n\n{error}"))?;
        self.rest().map_or(Ok(()), |rest| write!(f, "\n\n{rest}"))
    }
}

impl fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for ConfigError {}

/// Serde's own messages quote the value, which may be a secret, and speak of Rust's types.
impl de::Error for ConfigError {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause)
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Bool(_) => "a boolean",
            Unexpected::Unsigned(_) | Unexpected::Signed(_) => "a number",
            Unexpected::Float(_) => "a decimal number",
            Unexpected::Char(_) | Unexpected::Str(_) => "a string",
            Unexpected::Seq => "a list",
            Unexpected::Map => "a table",
            Unexpected::Other(other) => other,
            _ => "something else",
        };
        Self::new(format!("expected {}, found {found}", in_toml_terms(expected)))
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::new(format!("expected {}", in_toml_terms(expected)))
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::unknown("value", variant, expected)
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        Self::unknown("key", field, expected)
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(format!("missing key {field:?}")).with_fix(format!("add {field} = ..."))
    }
}

fn in_toml_terms(expected: &dyn Expected) -> String {
    let expected = expected.to_string();
    let term = match expected.as_str() {
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number from 0 to 4294967295",
        "u64" | "usize" => "a whole number that is not negative",
        "i8" | "i16" | "i32" | "i64" | "isize" => "a whole number",
        "f32" | "f64" => "a number",
        "a boolean" => "true or false",
        "a sequence" => "a list",
        "a map" => "a table",
        other if other.starts_with("a nonzero u") => "a whole number above zero",
        other if other.starts_with("struct ") => "a table",
        other => other,
    };
    term.to_owned()
}
