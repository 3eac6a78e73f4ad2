//! One method of one path, and what its requests must have.

use std::cell::LazyCell;

use gatewright_sdk::prelude::*;

use crate::body::Body;
use crate::document::Node;
use crate::parameter::{Location, Pairs, Parameter};
use crate::paths;
use crate::refusal::Refusal;
use crate::schemas::{Schemas, Wanted};

pub(crate) struct Operation {
    pub(crate) method: Method,
    path_names: Vec<String>,
    parameters: Vec<Parameter>,
    body: Option<Body>,
}

impl Operation {
    /// `item` is the path's part of the document, and `own` the method's.
    pub(crate) fn new(
        (method, template): (Method, &str),
        [item, own]: [&Node; 2],
        wanted: &mut Wanted,
    ) -> Result<Self, String> {
        let mut parameters = Vec::<Parameter>::new();
        for node in item.items("parameters").into_iter().chain(own.items("parameters")) {
            let Some(new) = Parameter::new(&node.resolved()?, wanted)? else { continue };
            parameters.retain(|old| (&old.name, old.location) != (&new.name, new.location));
            parameters.push(new);
        }
        let body = own.get("requestBody").map(Node::resolved).transpose()?;
        let body = body.map(|body| Body::new(&body, &method, wanted));
        Ok(Self { method, path_names: paths::parameter_names(template), parameters, body })
    }

    pub(crate) fn check(
        &self,
        exchange: &Exchange,
        path_values: &[String],
        schemas: &Schemas,
    ) -> Result<(), Refusal> {
        let path = Vec::from_iter(self.path_names.iter().cloned().zip(path_values.iter().cloned()));
        let query = LazyCell::new(|| {
            let query = exchange.query().unwrap_or_default();
            Vec::from_iter(form_urlencoded::parse(query.as_bytes()).into_owned())
        });
        let cookies = LazyCell::new(|| cookies(exchange));
        for parameter in &self.parameters {
            let Parameter { name, location, .. } = parameter;
            let pairs: &Pairs = match location {
                Location::Path => &path,
                Location::Query => &query,
                Location::Cookie => &cookies,
                Location::Header => {
                    let lines = exchange.request().header_values(name);
                    &Vec::from_iter((!lines.is_empty()).then(|| (name.clone(), lines.join(","))))
                }
            };
            parameter.check(pairs, schemas).map_err(|mismatch| {
                Refusal::invalid(
                    format!("{}.{name}{}", location.name(), mismatch.field),
                    mismatch.why,
                )
            })?;
        }
        self.body.as_ref().map_or(Ok(()), |body| body.check(exchange, schemas))
    }
}

fn cookies(exchange: &Exchange) -> Vec<(String, String)> {
    let lines = exchange.request().header_values("cookie");
    let pairs = lines.iter().flat_map(|line| line.split(';')).filter_map(|it| it.split_once('='));
    let decode = |value: &str| paths::decode(value.trim().trim_matches('"'));
    pairs.map(|(name, value)| (name.trim().to_owned(), decode(value))).collect()
}
