//! A TOML document as a tree in which every key and value has a place, and variables are expanded.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde::de::{Error as _, Unexpected};
use serde::{Deserialize, Serialize, Serializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::file::MAX_DOCUMENT_BYTES;
use super::location::SourceFile;
use super::secrets::{self, Hidden};
use super::variables::{Lookup, Variables};
use super::{ConfigError, Errors, Located, Location, Origin, Size};

const MAX_DEPTH: usize = 32;
/// Shorter literals stay in messages: rate-limit's `key = "consumer"` is no secret.
const MIN_LITERAL_SECRET_BYTES: usize = 12;

/// Cheap to clone.
#[derive(Clone)]
pub(crate) struct Node {
    pub(super) value: Value,
    pub(super) location: Location,
}

#[derive(Clone)]
pub(super) enum Value {
    /// Keys and strings with references can only be text, so `untyped` lets them stand for a
    /// number or a boolean.
    String {
        text: Arc<str>,
        untyped: bool,
    },
    Integer(i64),
    Float(f64),
    Boolean(bool),
    List(Arc<[Node]>),
    Table(Arc<[Entry]>),
    /// Stands for a value whose error has been reported, such as an unset variable. Reading it
    /// fails at the same place, which is not reported again.
    Invalid,
}

#[derive(Clone)]
pub(super) struct Entry {
    /// Always a string.
    pub(super) key: Node,
    pub(super) value: Node,
}

impl Entry {
    pub(super) fn name(&self) -> &str {
        match &self.key.value {
            Value::String { text, .. } => text,
            _ => "",
        }
    }

    /// Reads the value. An error names the key.
    pub(super) fn read<'de, T: Deserialize<'de>>(&self) -> Result<T, ConfigError> {
        self.value.read().map_err(|error| error.or_under(self.name()))
    }
}

impl Node {
    /// Fails only if the text is not TOML. A bad value goes to `errors`, and becomes `Invalid`.
    pub(super) fn parse(
        text: &str,
        origin: &Origin,
        variables: Lookup<'_>,
        errors: &mut Errors,
    ) -> Result<Self, ConfigError> {
        errors.begin_file(origin.name());
        if text.len() > MAX_DOCUMENT_BYTES {
            let limit = Size(MAX_DOCUMENT_BYTES as u64);
            let cause = format!("the file is larger than {limit}");
            return Err(ConfigError::in_file(origin.name(), cause));
        }
        let text = normalized(text);
        let (document, syntax_errors) = DeTable::parse_recoverable(&text);
        if let Some(error) = first_syntax_error(&syntax_errors, &text, origin) {
            return Err(error);
        }
        let source =
            SourceFile::new(origin, &text, Some(secrets::literal_spans(document.get_ref())));
        Ok(Builder::build(document.into_inner(), &source, variables, errors))
    }

    /// As `parse`, but fails on a bad value too.
    pub(super) fn parse_strictly(
        text: &str,
        path: &Path,
        variables: Lookup<'_>,
    ) -> Result<Self, ConfigError> {
        let mut errors = Errors::default();
        let root = Self::parse(text, &path.into(), variables, &mut errors)?;
        errors.finish(Some(root))
    }

    /// Only the top-level keys, and the keys right under them, that are wanted. The parser reads on
    /// past a syntax error as well as it can, and the first one is given beside what it found.
    pub(super) fn parse_part(
        text: &str,
        origin: &Origin,
        variables: Lookup<'_>,
        is_wanted: impl Fn(&[&str]) -> bool,
    ) -> Result<(Self, Option<ConfigError>), ConfigError> {
        let text = normalized(text);
        let (document, errors) = DeTable::parse_recoverable(&text);
        let secrets = errors.is_empty().then(|| secrets::literal_spans(document.get_ref()));
        let source = SourceFile::new(origin, &text, secrets);
        let mut part = DeTable::new();
        for (outer, mut value) in document.into_inner() {
            if let DeValue::Table(table) = value.get_mut() {
                let entries = std::mem::take(table).into_iter();
                *table = entries
                    .filter(|(key, _)| is_wanted(&[outer.get_ref(), key.get_ref()]))
                    .collect();
            }
            if is_wanted(&[outer.get_ref()]) {
                part.insert(outer, value);
            }
        }
        let mut bad_values = Errors::default();
        let part = Builder::build(part, &source, variables, &mut bad_values);
        Ok((bad_values.finish(Some(part))?, first_syntax_error(&errors, &text, origin)))
    }

    pub(crate) fn read<'de, T: Deserialize<'de>>(&self) -> Result<T, ConfigError> {
        T::deserialize(self).map_err(|error| error.or_at(&self.location))
    }

    /// The string here. `expected` describes it, for the error about any other type.
    pub(crate) fn text(&self, expected: &str) -> Result<&str, ConfigError> {
        match &self.value {
            Value::String { text, .. } => Ok(text),
            _ => Err(self.wrong_type(expected)),
        }
    }

    /// As `text`, but a whole number gives its digits.
    pub(super) fn text_or_digits(&self, expected: &str) -> Result<String, ConfigError> {
        match self.value {
            Value::Integer(number) => Ok(number.to_string()),
            _ => self.text(expected).map(String::from),
        }
    }

    pub(super) fn locate<T>(&self, value: T) -> Located<T> {
        Located { value, location: self.location.clone() }
    }

    pub(crate) fn error(&self, cause: impl Display) -> ConfigError {
        self.location.error(cause)
    }

    pub(crate) fn wrong_type(&self, expected: &str) -> ConfigError {
        ConfigError::invalid_type(self.unexpected(), &expected).or_at(&self.location)
    }

    pub(super) fn to_json(&self) -> String {
        serde_json::to_string(self).expect("keys are strings, and nothing else can fail")
    }

    pub(crate) fn is_table(&self) -> bool {
        matches!(self.value, Value::Table(_))
    }

    pub(super) fn is_empty_table(&self) -> bool {
        self.is_table() && self.entries().is_empty()
    }

    /// Empty for anything but a table.
    pub(super) fn entries(&self) -> &[Entry] {
        match &self.value {
            Value::Table(entries) => entries,
            _ => &[],
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&Entry> {
        self.entries().iter().find(|entry| entry.name() == key)
    }

    /// Where a list is expected, one value will do.
    pub(super) fn as_list(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// This table with only some of its keys.
    pub(super) fn with_keys(&self, keep: impl Fn(&str) -> bool) -> Self {
        let kept = self.entries().iter().filter(|entry| keep(entry.name())).cloned();
        self.with_entries(kept.collect())
    }

    /// This value, with the keys that it lacks, at any depth, taken from `defaults`.
    pub(super) fn over(&self, defaults: &Self) -> Self {
        if !self.is_table() {
            return self.clone();
        }
        let own = self.entries().iter().map(|entry| match defaults.get(entry.name()) {
            Some(default) => {
                Entry { key: entry.key.clone(), value: entry.value.over(&default.value) }
            }
            None => entry.clone(),
        });
        let inherited = defaults.entries().iter().filter(|entry| self.get(entry.name()).is_none());
        self.with_entries(own.chain(inherited.cloned()).collect())
    }

    pub(super) fn with_items(&self, items: Arc<[Self]>) -> Self {
        let hidden = hidden_in(items.iter());
        let location = Location::new(&self.location.source, self.location.span.clone(), hidden);
        Self { value: Value::List(items), location }
    }

    pub(super) fn with_entries(&self, entries: Arc<[Entry]>) -> Self {
        let hidden = hidden_in(entries.iter().map(|entry| &entry.value));
        let location = Location::new(&self.location.source, self.location.span.clone(), hidden);
        Self { value: Value::Table(entries), location }
    }

    pub(super) fn unexpected(&self) -> Unexpected<'_> {
        match &self.value {
            Value::String { text, .. } => Unexpected::Str(text),
            Value::Integer(number) => Unexpected::Signed(*number),
            Value::Float(number) => Unexpected::Float(*number),
            Value::Boolean(truth) => Unexpected::Bool(*truth),
            Value::List(_) => Unexpected::Seq,
            Value::Table(_) => Unexpected::Map,
            Value::Invalid => Unexpected::Other("a value with an error"),
        }
    }
}

impl Serialize for Node {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.value {
            Value::String { text, .. } => serializer.serialize_str(text),
            Value::Integer(number) => serializer.serialize_i64(*number),
            Value::Float(number) => serializer.serialize_f64(*number),
            Value::Boolean(truth) => serializer.serialize_bool(*truth),
            Value::Invalid => serializer.serialize_none(),
            Value::List(items) => serializer.collect_seq(items.iter()),
            Value::Table(entries) => {
                serializer.collect_map(entries.iter().map(|entry| (entry.name(), &entry.value)))
            }
        }
    }
}

fn normalized(text: &str) -> Cow<'_, str> {
    if text.contains('\r') { text.replace("\r\n", "\n").into() } else { text.into() }
}

/// The parser lists errors pass by pass, so its first may be the effect of a mistake further up.
fn first_syntax_error(
    errors: &[toml::de::Error],
    text: &str,
    origin: &Origin,
) -> Option<ConfigError> {
    let source = errors.first().map(|_| SourceFile::new(origin, text, None))?;
    let line = |span: Range<usize>| source.line_at(span.start).0;
    let error = errors.iter().min_by_key(|error| error.span().map_or(usize::MAX, line))?;
    let cause = format!("invalid TOML: {}", error.message());
    let Some(span) = error.span() else { return Some(ConfigError::in_file(origin.name(), cause)) };
    let error = Location::new(&source, span.clone(), Vec::new()).error(cause);
    Some(match super::file::fix_for_paste(text, line(span)) {
        Some(fix) => error.with_fix(fix),
        None => error,
    })
}

fn hidden_in<'a>(nodes: impl Iterator<Item = &'a Node>) -> Vec<Hidden> {
    nodes.flat_map(|node| node.location.hidden()).cloned().collect()
}

/// Takes the parser's tree apart as it goes, so that ours is built in the memory that this frees.
struct Builder<'a> {
    source: &'a Arc<SourceFile>,
    variables: Variables<'a>,
    errors: &'a mut Errors,
}

impl Builder<'_> {
    fn build(
        document: DeTable<'_>,
        source: &Arc<SourceFile>,
        variables: Lookup<'_>,
        errors: &mut Errors,
    ) -> Node {
        let variables = Variables::new(variables, source.origin.folder());
        Builder { source, variables, errors }.table(document, 0..0, 0)
    }

    fn value(&mut self, value: Spanned<DeValue<'_>>, depth: usize) -> Node {
        let location = Location::new(self.source, value.span(), Vec::new());
        let is_string = value.get_ref().is_str();
        self.valid_value(value, location.clone(), depth).unwrap_or_else(|error| {
            match is_string {
                true => self.errors.add_once(error.or_at(&location)),
                false => self.errors.add(error),
            }
            Node { value: Value::Invalid, location }
        })
    }

    fn valid_value(
        &mut self,
        value: Spanned<DeValue<'_>>,
        location: Location,
        depth: usize,
    ) -> Result<Node, ConfigError> {
        let span = value.span();
        if depth > MAX_DEPTH {
            return Err(location.error(format!("values are nested more than {MAX_DEPTH} deep")));
        }
        let value = match value.into_inner() {
            DeValue::Table(table) => return Ok(self.table(table, span, depth)),
            DeValue::String(text) => return self.string(&text, span),
            DeValue::Array(items) => {
                let items = items.into_iter().map(|item| self.value(item, depth + 1));
                let items: Arc<[Node]> = items.collect();
                let location = Location::new(self.source, span, hidden_in(items.iter()));
                return Ok(Node { value: Value::List(items), location });
            }
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map(Value::Integer)
                .map_err(|_| location.error("the number is too large"))?,
            // JSON, in which plugins get their settings, has no infinity.
            DeValue::Float(number) => match number.as_str().parse::<f64>() {
                Ok(number) if number.is_finite() => Value::Float(number),
                _ => return Err(location.error("the number is not finite")),
            },
            DeValue::Boolean(truth) => Value::Boolean(truth),
            DeValue::Datetime(time) => {
                Value::String { text: time.to_string().into(), untyped: false }
            }
        };
        Ok(Node { value, location })
    }

    fn table(&mut self, table: DeTable<'_>, span: Range<usize>, depth: usize) -> Node {
        let mut entries = Vec::with_capacity(table.len());
        for (key, value) in table {
            let key = Node {
                value: Value::String { text: key.get_ref().as_ref().into(), untyped: true },
                location: Location::new(self.source, key.span(), Vec::new()),
            };
            entries.push(Entry { key, value: self.value(value, depth + 1) });
        }
        let hidden = hidden_in(entries.iter().map(|entry| &entry.value));
        let location = Location::new(self.source, span, hidden);
        Node { value: Value::Table(entries.into()), location }
    }

    fn string(&mut self, written: &str, span: Range<usize>) -> Result<Node, ConfigError> {
        let mut expansion = self.variables.expand(written)?;
        let text: Arc<str> = expansion.text.into();
        let is_secret = self.source.secrets.as_ref().is_some_and(|spans| {
            spans.binary_search_by_key(&span.start, |secret| secret.start).is_ok()
        });
        if is_secret && expansion.hidden.is_empty() && text.len() >= MIN_LITERAL_SECRET_BYTES {
            expansion.hidden.push(Hidden { value: Arc::clone(&text), placeholder: "***".into() });
        }
        // `redact` passes over a short value inside a word, as in "/v${MAJOR}". The whole is known.
        let is_missed = |it: &Hidden| {
            (1..MIN_LITERAL_SECRET_BYTES).contains(&it.value.trim().len())
                && !secrets::redact(&text, std::slice::from_ref(it)).contains(&*it.placeholder)
        };
        if expansion.hidden.iter().any(is_missed) {
            let placeholder = if is_secret { "***" } else { written }.into();
            expansion.hidden.push(Hidden { value: Arc::clone(&text), placeholder });
        }
        Ok(Node {
            value: Value::String { text, untyped: expansion.has_references },
            location: Location::new(self.source, span, expansion.hidden),
        })
    }
}
