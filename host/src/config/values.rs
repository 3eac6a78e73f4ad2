//! Values that know where they were written.

use std::fmt;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::schema::schema_from;
use super::{ConfigError, Location, file, from_node};

/// A value and its place in the file. Equality ignores the place.
///
/// Like everything that has a place, it cannot be read inside `#[serde(untagged)]` or
/// `#[serde(flatten)]`, which copy values out of the file first.
#[derive(Clone)]
pub(crate) struct Located<T> {
    pub(crate) value: T,
    pub(crate) location: Location,
}
schema_from!(Located<T>, T::json_schema, T: JsonSchema);

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: PartialEq> PartialEq for Located<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl<T: Eq> Eq for Located<T> {}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Located<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_node(deserializer, |node| Ok(node.locate(node.read()?)))
    }
}

/// Text that must reach no log and no answer.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Located<String>);
schema_from!(Secret, String::json_schema);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    pub(crate) fn location(&self) -> &Location {
        &self.0.location
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Located::<String>::deserialize(deserializer)?;
        if text.trim().is_empty() {
            return Err(D::Error::custom("must not be empty"));
        }
        Ok(Self(text))
    }
}

/// A path, resolved against the folder of the file that names it. Equality compares paths, not
/// what the files hold.
#[derive(Clone)]
pub(crate) struct FilePath {
    pub(crate) path: PathBuf,
    pub(crate) location: Location,
}
schema_from!(FilePath, String::json_schema);

impl FilePath {
    pub(super) fn new(written: &str, location: Location) -> Self {
        Self { path: location.folder().join(written), location }
    }

    /// Reads a regular file of at most `limit` bytes.
    pub(crate) fn read(&self, limit: usize) -> Result<Vec<u8>, ConfigError> {
        file::read_regular(&self.path, limit)
            .map_err(|cause| self.location.error(format!("cannot read {self}: {cause}")))
    }
}

impl Deref for FilePath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl AsRef<Path> for FilePath {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}

impl PartialEq for FilePath {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path
    }
}

impl Eq for FilePath {}

impl fmt::Display for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.location.redact(&self.path.to_string_lossy()))
    }
}

impl<'de> Deserialize<'de> for FilePath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Located::<String>::deserialize(deserializer)?;
        if text.is_empty() {
            return Err(D::Error::custom("the path is empty"));
        }
        if text.contains('\n') || text.contains("-----BEGIN") {
            return Err(D::Error::custom("expected the path of a file, not its content"));
        }
        Ok(Self::new(&text.value, text.location))
    }
}
