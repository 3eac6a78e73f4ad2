//! A document, made ready to check requests.

use std::collections::BTreeSet;

use gatewright_sdk::prelude::*;

use crate::dialect;
use crate::document::{self, Node};
use crate::operation::Operation;
use crate::paths::Paths;
use crate::refusal::Refusal;
use crate::schemas::{Schemas, Wanted};

const METHODS: [Method; 8] = [
    Method::GET,
    Method::PUT,
    Method::POST,
    Method::DELETE,
    Method::OPTIONS,
    Method::HEAD,
    Method::PATCH,
    Method::TRACE,
];
/// The values of a server's variables multiply.
const MAX_URLS_OF_A_SERVER: usize = 64;

pub(crate) struct Api {
    operations: Vec<Operation>,
    /// To places in `operations`.
    paths: Paths<usize>,
    schemas: Schemas,
}

impl Api {
    pub(crate) fn new(text: &str, base_path: Option<&str>) -> Result<Self, String> {
        let mut document = document::parse(text)?;
        dialect::rewrite(&mut document)?;
        let root = Node::root(&document);
        let (mut operations, mut paths, mut wanted) =
            (Vec::new(), Paths::default(), Wanted::default());
        for (template, item) in
            root.entries("paths").into_iter().filter(|(it, _)| it.starts_with('/'))
        {
            // Documents tell operations on one path apart by a suffix that no request has.
            let template = template.split(['#', '?']).next().unwrap_or_default();
            let item = item.resolved()?;
            for method in METHODS {
                let Some(own) = item.get(&method.as_str().to_ascii_lowercase()) else { continue };
                let bases = match base_path {
                    Some(base) => BTreeSet::from([base.trim_end_matches('/').to_owned()]),
                    None => base_paths(template, [&own, &item, &root]),
                };
                for base in bases {
                    paths.insert(&format!("{base}{template}"), operations.len());
                    if template == "/" && !base.is_empty() {
                        paths.insert(&base, operations.len());
                    }
                }
                operations.push(Operation::new((method, template), [&item, &own], &mut wanted)?);
            }
        }
        if operations.is_empty() {
            return Err(
                "the document has no operation under `paths`, so no request could pass".into()
            );
        }
        Ok(Self { operations, paths, schemas: wanted.compile(&document)? })
    }

    pub(crate) fn check(&self, exchange: &Exchange) -> Result<(), Refusal> {
        let (method, found) = (exchange.method(), self.paths.find(&exchange.path()));
        let stand_in = (method == Method::HEAD).then_some(Method::GET);
        for (places, values) in &found {
            for method in [&method].into_iter().chain(&stand_in) {
                let fitting = self.at(places).filter(|it| it.method == method);
                let outcomes = fitting.map(|it| it.check(exchange, values, &self.schemas));
                if let Some(outcome) = outcomes.reduce(|first, next| next.or(first)) {
                    return outcome;
                }
            }
        }
        let operations = found.iter().flat_map(|(places, _)| self.at(places));
        let mut allowed = BTreeSet::from_iter(operations.map(|it| it.method.as_str()));
        if allowed.contains("GET") {
            allowed.insert("HEAD");
        }
        // No document lists a browser's preflight, which a backend that does its own CORS must get.
        let asked = exchange.request().header("access-control-request-method");
        match asked.filter(|_| method == Method::OPTIONS) {
            _ if allowed.is_empty() => Err(Refusal::UnknownPath),
            Some(asked) if allowed.contains(asked.as_str()) => Ok(()),
            _ => Err(Refusal::Method(Vec::from_iter(allowed).join(", "))),
        }
    }

    fn at<'a>(&'a self, places: &'a [usize]) -> impl Iterator<Item = &'a Operation> {
        places.iter().map(|&place| &self.operations[place])
    }
}

/// The paths of the innermost `servers`. A template may also come bare, as after `strip-prefix`, unless it
/// starts with a parameter and would then cover what lies beside the API.
fn base_paths(template: &str, holders: [&Node; 3]) -> BTreeSet<String> {
    let servers = holders.iter().map(|it| it.items("servers")).find(|it| !it.is_empty());
    let urls = servers.iter().flatten().flat_map(urls);
    let mut bases = BTreeSet::from_iter(urls.map(|url| {
        let path = url
            .split_once("//")
            .map_or(&*url, |(_, rest)| rest.split_once('/').map_or("", |it| it.1));
        let path = path.trim_start_matches('.').trim_matches('/');
        if path.is_empty() || path.contains('{') { String::new() } else { format!("/{path}") }
    }));
    if bases.is_empty() || !template.starts_with("/{") {
        bases.insert(String::new());
    }
    bases
}

fn urls(server: &Node) -> Vec<String> {
    let url = Vec::from_iter(server.text("url").map(String::from));
    server.entries("variables").iter().fold(url, |urls, (name, variable)| {
        let listed = variable.items("enum").into_iter().filter_map(|it| it.value.as_str());
        let values = variable.text("default").into_iter().chain(listed);
        let filled = values.flat_map(|value| {
            urls.iter().map(move |url| url.replace(&format!("{{{name}}}"), value))
        });
        Some(Vec::from_iter(filled.take(MAX_URLS_OF_A_SERVER)))
            .filter(|it| !it.is_empty())
            .unwrap_or(urls)
    })
}
