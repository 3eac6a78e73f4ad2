//! `query`: sets, adds and removes parameters, and leaves the others as they were spelled.

use std::borrow::Cow;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::settings::{List, Table, nothing_to_do};
use crate::chain::Filter;
use crate::chain::template::{Template, escaped};
use crate::config::schema::schema_from;
use crate::config::{ConfigError, Settings};
use crate::exchange::{self, Exchange, Failure, Kind, Verdict};

/// Edits the query's parameters.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct Query {
    /// Removes every parameter but these.
    keep: Option<Vec<Name>>,
    /// Parameters to remove.
    remove: List<Name>,
    /// Parameters to set, each from a template.
    set: Table<Name, List<Template>>,
    /// Parameters to append.
    add: Table<Name, List<Template>>,
}

/// A parameter's name, decoded.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Name(String);
schema_from!(Name, String::json_schema);

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let query: Query = settings.read()?;
    let Query { keep, remove, set, add } = &query;
    if keep.is_none() && remove.is_empty() && set.is_empty() && add.is_empty() {
        return Err(nothing_to_do(settings, "query", "`set`, `add`, `remove` or `keep`"));
    }
    Ok(Arc::new(query))
}

impl Filter for Query {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let old = exchange.request.head.target.query().unwrap_or_default();
        let mut pairs: Vec<Cow<str>> = match old {
            "" => Vec::new(),
            _ => old.split('&').map(Cow::from).collect(),
        };
        if let Some(keep) = &self.keep {
            pairs.retain(|pair| keep.iter().any(|name| name.is_of(pair)));
        }
        pairs.retain(|pair| !self.remove.iter().any(|name| name.may_be_of(pair)));
        for (name, values) in self.set.iter() {
            let first = pairs.iter().position(|pair| name.may_be_of(pair)).unwrap_or(pairs.len());
            pairs.retain(|pair| !name.may_be_of(pair));
            pairs.splice(first..first, name.with_each(values, exchange));
        }
        for (name, values) in self.add.iter() {
            pairs.extend(name.with_each(values, exchange));
        }
        let new = pairs.join("&");
        if new != old {
            let query = Some(new.as_str()).filter(|it| !it.is_empty());
            let head = &mut exchange.request.head;
            head.set_query(query).map_err(|cause| Failure::new(Kind::TargetTooLong, cause))?;
            exchange.trail.note(exchange::Part::Other, "query");
        }
        Ok(Verdict::Proceed)
    }

    fn templates(&self) -> Vec<&Template> {
        self.set.iter().chain(&*self.add).flat_map(|(_, values)| values.iter()).collect()
    }
}

impl Name {
    fn is_of(&self, pair: &str) -> bool {
        name_in(pair) == self.0
    }

    /// Whether some backend could read `pair` as this parameter. ASP.NET ignores letter case, and
    /// PHP and Express read `a[]` as a list `a`.
    fn may_be_of(&self, pair: &str) -> bool {
        name_in(pair).split_at_checked(self.0.len()).is_some_and(|(name, rest)| {
            name.eq_ignore_ascii_case(&self.0) && (rest.is_empty() || rest.starts_with('['))
        })
    }

    fn with_each(&self, values: &[Template], exchange: &Exchange) -> Vec<Cow<'static, str>> {
        let values = values.iter().filter_map(|value| value.query_value(exchange));
        values.map(|value| format!("{}={value}", escaped(&self.0)).into()).collect()
    }
}

fn name_in(pair: &str) -> Cow<'_, str> {
    let name = pair.split_once('=').map_or(pair, |(name, _)| name);
    form_urlencoded::parse(name.as_bytes()).next().unwrap_or_default().0
}

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        if name.is_empty() { Err("a parameter's name cannot be empty") } else { Ok(Self(name)) }
    }
}
