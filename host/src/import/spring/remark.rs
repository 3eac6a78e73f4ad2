//! What the importer has to say, and about which line.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(super) file: Arc<Path>,
    pub(super) line: usize,
}

/// A line of the report, and a comment in the output.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Remark {
    place: Place,
    /// The output does not do what Spring did, or may not, until someone acts.
    pub(crate) needs_work: bool,
    text: String,
}

/// The error says why something has no translation.
pub(crate) type Translated<T> = Result<T, Remark>;

impl Place {
    pub(super) fn todo(&self, text: impl fmt::Display) -> Remark {
        Remark { place: self.clone(), needs_work: true, text: text.to_string() }
    }

    pub(super) fn note(&self, text: impl fmt::Display) -> Remark {
        Remark { needs_work: false, ..self.todo(text) }
    }

    pub(super) fn error(&self, cause: impl fmt::Display) -> anyhow::Error {
        anyhow::anyhow!(one_line(&format!("{self}: {cause}")))
    }
}

impl Remark {
    pub(super) fn about(mut self, subject: impl fmt::Display) -> Self {
        self.text = format!("{subject}: {}", self.text);
        self
    }

    pub(super) fn followed_by(mut self, more: &str) -> Self {
        self.text += more;
        self
    }

    pub(super) fn as_comment(&self) -> String {
        let label = if self.needs_work { "TODO" } else { "Note" };
        one_line(&format!("{label} ({}): {}", self.place, self.text))
    }
}

/// Names come from the files, and must neither end a comment nor steer a terminal.
pub(crate) fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = if self.needs_work { "todo" } else { "note" };
        f.write_str(&one_line(&format!("{}: {label}: {}", self.place, self.text)))
    }
}
