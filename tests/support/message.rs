//! A request or a response, as it arrived.

use std::fmt;

use serde_json::Value;

/// Lower-case names with their values, in the order of their arrival.
pub(crate) type Fields = Vec<(String, Vec<u8>)>;

#[derive(Clone, Default)]
pub(crate) struct Message {
    /// The request line or the status line.
    pub(crate) line: String,
    pub(crate) fields: Fields,
    /// Without its chunk framing.
    pub(crate) body: Vec<u8>,
    pub(crate) trailers: Fields,
}

impl Message {
    fn word(&self, index: usize) -> &str {
        self.line.split(' ').nth(index).unwrap_or_default()
    }

    pub(crate) fn target(&self) -> &str {
        self.word(1)
    }

    pub(crate) fn status(&self) -> u16 {
        self.word(1).parse().unwrap_or_else(|_| panic!("not a response: {self:?}"))
    }

    /// The value of a header that must not be repeated.
    #[track_caller]
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let values = self.headers(name);
        assert!(values.len() <= 1, "{name} is repeated in {self:?}");
        values.first().copied()
    }

    /// A value for each line.
    pub(crate) fn headers(&self, name: &str) -> Vec<&str> {
        let named = self.fields.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name));
        named.map(|(_, value)| str::from_utf8(value).unwrap()).collect()
    }

    /// What the steps of the `probe` filter gave.
    pub(crate) fn results(&self) -> Vec<&str> {
        self.headers("x-probe-result")
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// Whether `text` is anywhere in the message.
    pub(crate) fn mentions(&self, text: &str) -> bool {
        let fields = self.fields.iter().chain(&self.trailers);
        let parts = fields.flat_map(|(name, value)| [name.as_bytes(), value]);
        let mut parts = parts.chain([self.line.as_bytes(), &self.body]);
        parts.any(|part| memchr::memmem::find(part, text.as_bytes()).is_some())
    }

    #[track_caller]
    pub(crate) fn assert_status(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{self:?}");
        self
    }

    /// Checks that this is an `application/problem+json` answer, and gives the request's id.
    #[track_caller]
    pub(crate) fn assert_problem(&self, status: u16) -> String {
        assert_eq!(self.status(), status, "{self:?}");
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{self:?}");
        let problem = self.json();
        assert_eq!(problem["status"], status, "{self:?}");
        problem["request_id"].as_str().expect("the problem names its request").to_owned()
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = |bytes: &[u8]| bytes[..bytes.len().min(400)].escape_ascii().to_string();
        writeln!(formatter, "\n{}", self.line)?;
        for (name, value) in &self.fields {
            writeln!(formatter, "{name}: {}", start(value))?;
        }
        writeln!(formatter, "\n{} ({} bytes)", start(&self.body), self.body.len())?;
        self.trailers.iter().try_for_each(|(name, it)| writeln!(formatter, "{name}: {}", start(it)))
    }
}
