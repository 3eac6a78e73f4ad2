//! A request's values for a rule's variables.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use cel::Value;
use gatewright_plugin_common::claim::Claim;
use gatewright_plugin_common::roles::{self, RoleClaims};
use gatewright_sdk::Claims;
use gatewright_sdk::prelude::*;
use serde_json::Value as Json;

use crate::needs::{Keys, Variable};

pub(crate) struct Values<'a> {
    pub(crate) exchange: &'a Exchange<'a>,
    pub(crate) role_claims: &'a RoleClaims,
    pub(crate) claims: OnceCell<Result<Option<Claims>>>,
}

impl Values<'_> {
    pub(crate) fn of(&self, variable: Variable, keys: &Keys) -> Result<Value> {
        let exchange = self.exchange;
        Ok(match (variable, keys) {
            (Variable::Claims, Some(keys)) => named(keys, |key| self.claim(key))?,
            (Variable::Claims, None) => match self.claims()? {
                Some(claims) => from_json(claims.json()?),
                None => HashMap::<String, Value>::new().into(),
            },
            (Variable::Roles, _) => self.roles()?.into(),
            (Variable::Scopes, _) => self.claims()?.map(roles::scopes).unwrap_or_default().into(),
            (Variable::Consumer, _) => exchange.attribute("consumer").into(),
            (Variable::Subject, _) => exchange.attribute("subject").into(),
            (Variable::Issuer, _) => exchange.attribute("subject.issuer").into(),
            (Variable::Params, keys) => named(keys.iter().flatten(), |key| Ok(self.param(key)))?,
            (Variable::Headers, Some(keys)) => named(keys, |key| Ok(self.header(key)))?,
            (Variable::Headers, None) => {
                named(exchange.request().headers().keys(), |key| Ok(self.header(key)))?
            }
            (Variable::Address, _) => exchange.client_ip().to_canonical().to_string().into(),
            (Variable::Method, _) => exchange.method().as_str().into(),
            (Variable::Path, _) => exchange.normalized_path().into(),
            (Variable::Now, _) => {
                Value::Int(gatewright_sdk::now().duration_since(UNIX_EPOCH)?.as_secs().try_into()?)
            }
        })
    }

    fn claims(&self) -> Result<Option<&Claims>> {
        let claims = self.claims.get_or_init(|| self.exchange.claims());
        claims.as_ref().map(Option::as_ref).map_err(Error::clone)
    }

    fn claim(&self, name: &str) -> Result<Option<Value>> {
        let Some(claims) = self.claims()? else { return Ok(None) };
        Ok(claims.json_at(Claim::at([name]).pointer())?.map(from_json))
    }

    /// Spring's `ROLE_ADMIN` is there as `ADMIN` too.
    fn roles(&self) -> Result<Vec<String>> {
        let mut roles = self.claims()?.map(|it| self.role_claims.roles(it)).unwrap_or_default();
        let bare = roles.iter().filter_map(|role| role.strip_prefix("ROLE_"));
        roles.append(&mut bare.map(String::from).collect());
        Ok(roles)
    }

    /// Decoded, as the backend reads it. One that is not UTF-8 counts as missing.
    fn param(&self, name: &str) -> Option<Value> {
        let raw = self.exchange.path_param(name);
        let decode = |raw: &str| {
            Some((*percent_encoding::percent_decode_str(raw).decode_utf8().ok()?).into())
        };
        raw.as_deref().and_then(decode)
    }

    /// All lines, so that a rule cannot approve the first while a backend believes the second.
    fn header(&self, name: &str) -> Option<Value> {
        let lines = self.exchange.request().header_values(name);
        (!lines.is_empty()).then(|| lines.join(", ").into())
    }
}

/// A map of those keys that have a value.
fn named(
    keys: impl IntoIterator<Item = impl AsRef<str>>,
    value_of: impl Fn(&str) -> Result<Option<Value>>,
) -> Result<Value> {
    let mut map = HashMap::new();
    for key in keys {
        map.extend(value_of(key.as_ref())?.map(|value| (key.as_ref().to_owned(), value)));
    }
    Ok(map.into())
}

/// Whole numbers become CEL's `int`. The crate's own conversion makes them `uint`, which cannot be
/// added to a literal.
fn from_json(json: Json) -> Value {
    match json {
        Json::Null => Value::Null,
        Json::Bool(truth) => truth.into(),
        Json::Number(number) => number.as_i64().map_or_else(|| number.as_f64().into(), Value::Int),
        Json::String(text) => text.into(),
        Json::Array(items) => Vec::from_iter(items.into_iter().map(from_json)).into(),
        Json::Object(fields) => {
            let fields = fields.into_iter().map(|(name, value)| (name, from_json(value)));
            fields.collect::<HashMap<_, _>>().into()
        }
    }
}
