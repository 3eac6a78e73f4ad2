//! Places in a file, and what must not be repeated of the values there.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::secrets::{Hidden, HiddenValues};
use super::{ConfigError, Origin};

/// One file's text.
pub(super) struct SourceFile {
    pub(super) origin: Origin,
    pub(super) text: String,
    line_starts: Vec<usize>,
    /// Where literal secrets are, in order; `None` if the text is not TOML.
    pub(super) secrets: Option<Vec<Range<usize>>>,
}

impl SourceFile {
    pub(super) fn new(
        origin: &Origin,
        text: &str,
        secrets: Option<Vec<Range<usize>>>,
    ) -> Arc<Self> {
        let later_lines = text.match_indices('\n').map(|(at, _)| at + 1);
        let line_starts = [0].into_iter().chain(later_lines).collect();
        Arc::new(Self { origin: origin.clone(), text: text.to_owned(), line_starts, secrets })
    }

    /// The number, from 1, and the start of the line that holds `offset`.
    pub(super) fn line_at(&self, offset: usize) -> (usize, usize) {
        let number = self.line_starts.partition_point(|start| *start <= offset);
        (number, self.line_starts[number - 1])
    }
}

/// Where a key or a value was written. Cheap to clone; displays as `FILE:LINE:COLUMN`.
#[derive(Clone)]
pub(crate) struct Location {
    pub(super) source: Arc<SourceFile>,
    pub(super) span: Range<usize>,
    /// The values at or under this place that messages must not show.
    pub(super) hidden: Option<Arc<HiddenValues>>,
}

impl Location {
    pub(super) fn new(source: &Arc<SourceFile>, span: Range<usize>, hidden: Vec<Hidden>) -> Self {
        let [start, end] = [span.start, span.end].map(|at| source.text.floor_char_boundary(at));
        let hidden = (!hidden.is_empty()).then(|| Arc::new(HiddenValues::new(hidden)));
        Self { source: Arc::clone(source), span: start..end.max(start), hidden }
    }

    /// A place in no file, for a field that is filled in once its table has been read.
    pub(super) fn unset() -> Self {
        Self::new(&SourceFile::new(&Path::new("").into(), "", None), 0..0, Vec::new())
    }

    /// An error, or a warning, about what is written here. The message is redacted.
    pub(crate) fn error(&self, message: impl fmt::Display) -> ConfigError {
        ConfigError::new(message).or_at(self)
    }

    /// Replaces the values that came from variables, here or below, by their references.
    pub(crate) fn redact(&self, text: &str) -> String {
        self.hidden.as_ref().map_or_else(|| text.to_owned(), |hidden| hidden.redact(text))
    }

    /// Thousands of routes may refer to the same few hidden values.
    pub(super) fn without_repeats(&self) -> Self {
        let mut seen = HashSet::new();
        let hidden = self.hidden().iter().filter(|hidden| seen.insert(*hidden));
        Self::new(&self.source, self.span.clone(), hidden.cloned().collect())
    }

    /// A part of the value here, for a message. `redact` would not know a part of a secret.
    pub(crate) fn quote_part(&self, part: &str) -> String {
        match self.placeholders() {
            Some(references) => format!("named with {references}"),
            None => format!("`{part}`"),
        }
    }

    /// The single value here as operators may see it: with its references, and not if it is a secret.
    pub(super) fn shown(&self, value: &str) -> String {
        let secrets = self.source.secrets.as_deref().unwrap_or_default();
        if secrets.binary_search_by_key(&self.span.start, |secret| secret.start).is_ok() {
            return "***".into();
        }
        match self.hidden {
            Some(_) => self.source.text[self.span.clone()].trim_matches(['"', '\'']).into(),
            None => value.into(),
        }
    }

    pub(super) fn hidden(&self) -> &[Hidden] {
        self.hidden.as_ref().map_or(&[], |hidden| &hidden.list)
    }

    /// What to show in place of the value here, if any of it is hidden.
    pub(super) fn placeholders(&self) -> Option<String> {
        let hidden = self.hidden.as_ref()?;
        Some(hidden.list.iter().map(|hidden| &*hidden.placeholder).collect::<Vec<_>>().join(" "))
    }

    pub(super) fn folder(&self) -> &Path {
        self.origin().folder()
    }

    pub(crate) fn origin(&self) -> &Origin {
        &self.source.origin
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, start) = self.source.line_at(self.span.start);
        let column = self.source.text[start..self.span.start].chars().count() + 1;
        write!(f, "{}:{line}:{column}", self.origin())
    }
}
