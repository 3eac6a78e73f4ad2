//! `request-headers` and `response-headers`: edits to one side's headers.

use std::collections::HashSet;
use std::sync::Arc;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::settings::{List, Table, nothing_to_do};
use super::substitution::Substitution;
use crate::chain::{Filter, Template};
use crate::config::{ConfigError, Header, Located, Settings};
use crate::exchange::headers::{TooManyHeaders, is_framing, is_spelling_of, is_valid_host};
use crate::exchange::{Exchange, Failure, HeaderEdit, Kind, Side, Verdict};

type Values = Table<Located<Header>, List<Template>>;

/// Edits the request's headers.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RequestKeys(Keys);

/// Edits the response's headers.
#[derive(Deserialize, JsonSchema)]
pub(super) struct ResponseKeys(Keys);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
struct Keys {
    /// Headers to remove.
    remove: List<Located<Header>>,
    /// Appends one header's lines to another.
    copy: List<Copying>,
    /// Replaces text within a header's lines.
    replace: List<Replacing>,
    /// Headers to set, each from a template.
    set: Values,
    /// Headers to set if they are missing or empty.
    set_if_absent: Values,
    /// Lines to append.
    add: Values,
    /// Which of a header's lines to keep.
    dedupe: Table<Located<Header>, Keep>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(expecting = "a table such as { from = \"X-Old\", to = \"X-New\" }")]
struct Copying {
    /// The header to read. Required.
    from: Header,
    /// The header to append to. Required.
    to: Located<Header>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(expecting = "a table with `name`, `regex` and `replacement`")]
struct Replacing {
    /// The header. Required.
    name: Located<Header>,
    /// What to replace. Required.
    regex: Located<String>,
    /// What to put there. Required.
    replacement: Located<String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Keep {
    First,
    Last,
    Unique,
}

struct Headers {
    side: Side,
    keys: Keys,
    /// One for each of `keys.replace`.
    substitutions: Vec<Substitution>,
}

/// The lines that each of `set`, `set-if-absent` and `add` has for one request.
type Lines<'a> = Vec<(&'a HeaderName, Vec<HeaderValue>)>;

pub(super) fn for_request(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    build(settings, settings.read::<RequestKeys>()?.0, Side::Request, "request-headers")
}

pub(super) fn for_response(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    build(settings, settings.read::<ResponseKeys>()?.0, Side::Response, "response-headers")
}

fn build(
    settings: &Settings,
    keys: Keys,
    side: Side,
    filter: &str,
) -> Result<Arc<dyn Filter>, ConfigError> {
    let other_targets = (keys.remove.iter())
        .chain(keys.copy.iter().map(|it| &it.to))
        .chain(keys.replace.iter().map(|it| &it.name))
        .chain(keys.set_if_absent.iter().chain(&*keys.add).map(|(name, _)| name))
        .chain(keys.dedupe.iter().map(|(name, _)| name));
    let targets: Vec<_> = (keys.set.iter().map(|(name, _)| (name, true)))
        .chain(other_targets.map(|name| (name, false)))
        .collect();
    if targets.is_empty() {
        let keys = "`set`, `add`, `set-if-absent`, `remove`, `copy`, `replace` or `dedupe`";
        return Err(nothing_to_do(settings, filter, keys));
    }
    for (name, is_set) in targets {
        check_editable(name)?;
        if side == Side::Request && name.0 == HOST && !is_set {
            let error = name.location.error("a request has exactly one Host");
            return Err(error.with_fix("use `set`, or `preserve-host = true` on the route"));
        }
    }
    for (name, values) in keys.set.iter().filter(|(name, _)| name.0 == HOST) {
        let is_host = |it: &Template| it.sample().try_into().is_ok_and(|it| is_valid_host(&it));
        if !matches!(&**values, [only] if is_host(only)) {
            return Err(name.location.error("Host: expected one host, with an optional port"));
        }
    }
    let substitutions = keys.replace.iter().map(|it| Substitution::new(&it.regex, &it.replacement));
    let filter = Headers { side, substitutions: substitutions.collect::<Result<_, _>>()?, keys };
    filter.templates().into_iter().try_for_each(Template::check_header_value)?;
    Ok(Arc::new(filter))
}

pub(super) fn check_editable(name: &Located<Header>) -> Result<(), ConfigError> {
    if !is_framing(&name.0) {
        return Ok(());
    }
    let cause = format!("`{}` frames the message, so only the gateway may edit it", name.0);
    Err(name.location.error(cause).with_fix("leave the header out"))
}

impl Filter for Headers {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        if self.side == Side::Request {
            self.run(exchange, Kind::TooManyHeaders)?;
        }
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        match self.side {
            Side::Request => Ok(()),
            Side::Response => self.run(exchange, Kind::BadResponse),
        }
    }

    fn sets_request_header(&self, name: &HeaderName) -> bool {
        let Keys { set, add, copy, .. } = &self.keys;
        let mut names =
            (set.iter().chain(&**add).map(|it| &it.0)).chain(copy.iter().map(|it| &it.to));
        self.side == Side::Request && names.any(|it| it.0 == *name)
    }

    fn templates(&self) -> Vec<&Template> {
        let tables = [&self.keys.set, &self.keys.set_if_absent, &self.keys.add];
        tables.into_iter().flat_map(|table| table.iter()).flat_map(|(_, it)| it.iter()).collect()
    }
}

impl Headers {
    fn run(&self, exchange: &mut Exchange, when_full: Kind) -> Result<(), Failure> {
        let mut set = lines(&self.keys.set, exchange)?;
        let set_if_absent = lines(&self.keys.set_if_absent, exchange)?;
        let add = lines(&self.keys.add, exchange)?;
        if self.side == Side::Request
            && let Some(index) = set.iter().position(|(name, _)| **name == HOST)
        {
            set_host(set.remove(index).1.pop(), exchange)?;
            exchange.trail.note_header(Side::Request, &HOST);
        }
        let headers = match (self.side, &mut exchange.response) {
            (Side::Request, _) => &mut exchange.request.head.headers,
            (Side::Response, Some(response)) => &mut response.headers,
            (Side::Response, None) => return Ok(()),
        };
        let note = |name: &HeaderName| exchange.trail.note_header(self.side, name);
        self.edit(headers, [set, set_if_absent, add], note)
            .map_err(|full| Failure::new(when_full, full.to_string()))
    }

    /// Applies the edits. Users rely on the order of these steps, which the docs specify.
    fn edit(
        &self,
        headers: &mut HeaderMap,
        [set, set_if_absent, add]: [Lines; 3],
        mut note: impl FnMut(&HeaderName),
    ) -> Result<(), TooManyHeaders> {
        let Keys { remove, copy, replace, dedupe, .. } = &self.keys;
        let copies: Lines =
            copy.iter().map(|it| (&it.to.0, values_of(headers, &it.from.0))).collect();
        for name in remove.iter() {
            self.remove(headers, &name.0, &mut note);
        }
        let written =
            copies.iter().chain(&set).chain(&add).filter(|(_, values)| !values.is_empty());
        written.for_each(|(name, _)| note(name));
        append(headers, copies)?;
        for (Replacing { name, .. }, substitution) in replace.iter().zip(&self.substitutions) {
            let replaced = |old: HeaderValue| match substitution.apply(old.as_bytes()) {
                Some(new) => {
                    note(&name.0);
                    HeaderValue::from_bytes(new.trim_ascii()).ok()
                }
                None => Some(old),
            };
            let values = values_of(headers, &name.0).into_iter().filter_map(replaced).collect();
            put(headers, &name.0, values)?;
        }
        // Remove the header even if its template gave no value, so that the client's value never
        // survives.
        for (name, _) in &set {
            self.remove(headers, name, &mut note);
        }
        append(headers, set)?;
        for (name, values) in set_if_absent {
            if headers.get_all(name).iter().all(HeaderValue::is_empty) {
                values.first().inspect(|_| note(name));
                put(headers, name, values)?;
            }
        }
        append(headers, add)?;
        for (name, keep) in dedupe.iter() {
            let before = values_of(headers, &name.0);
            let (count, values) = (before.len(), keep.of(before));
            if values.len() != count {
                note(&name.0);
            }
            put(headers, &name.0, values)?;
        }
        Ok(())
    }

    /// Removes a header. In a request, also removes spellings that a backend may treat as the same.
    fn remove(
        &self,
        headers: &mut HeaderMap,
        name: &HeaderName,
        mut note: impl FnMut(&HeaderName),
    ) {
        headers.remove(name).inspect(|_| note(name));
        if self.side == Side::Request {
            let is_alias = |other: &&HeaderName| {
                is_spelling_of(other.as_ref(), name.as_ref()) && !is_framing(other)
            };
            for alias in headers.keys().filter(is_alias).cloned().collect::<Vec<_>>() {
                note(&alias);
                headers.remove(alias);
            }
        }
    }
}

impl Keep {
    fn of(self, mut values: Vec<HeaderValue>) -> Vec<HeaderValue> {
        match self {
            Self::First => values.truncate(1),
            Self::Last => values = Vec::from_iter(values.pop()),
            Self::Unique => {
                let mut seen = HashSet::new();
                values.retain(|value| seen.insert(value.as_bytes().to_vec()));
            }
        }
        values
    }
}

fn lines<'a>(table: &'a Values, exchange: &Exchange) -> Result<Lines<'a>, Failure> {
    let filled = |values: &[Template]| -> Result<Vec<_>, Failure> {
        values.iter().filter_map(|value| value.header_value(exchange).transpose()).collect()
    };
    table.iter().map(|(name, values)| Ok((&name.0, filled(values)?))).collect()
}

/// Sets `Host`. With no value, the upstream gets its own address as `Host`.
fn set_host(host: Option<HeaderValue>, exchange: &mut Exchange) -> Result<(), Failure> {
    let head = &mut exchange.request.head;
    head.keep_host = host.is_some();
    let Some(host) = host else { return Ok(()) };
    if !is_valid_host(&host) {
        return Err(Failure::new(Kind::BadRequest, "the value to set as Host is not a host"));
    }
    HeaderEdit::Set(HOST, host).apply(&mut head.headers);
    Ok(())
}

fn values_of(headers: &HeaderMap, name: &HeaderName) -> Vec<HeaderValue> {
    headers.get_all(name).iter().cloned().collect()
}

fn put(
    headers: &mut HeaderMap,
    name: &HeaderName,
    values: Vec<HeaderValue>,
) -> Result<(), TooManyHeaders> {
    headers.remove(name);
    append(headers, vec![(name, values)])
}

fn append(headers: &mut HeaderMap, lines: Lines) -> Result<(), TooManyHeaders> {
    for (name, values) in lines {
        for value in values {
            HeaderEdit::Append(name.clone(), value).apply_bounded(headers)?;
        }
    }
    Ok(())
}
