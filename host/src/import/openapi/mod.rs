//! Writes a gateway.toml for an OpenAPI document: a guarded and validated route for each operation.
//!
//! A last route validates whatever the others do not take and forwards nothing. It gives the 404s and
//! 405s, and no spelling of a path can reach the upstream around a guard.

mod operations;
mod security;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use self::operations::Operation;
use self::security::{Alternative, Guards};
use crate::client::Url;
use crate::config::file;

const MAX_DOCUMENT_BYTES: usize = 16 << 20;
const VALIDATE: &str = r#"{ chain = "validate" }"#;

pub(crate) struct Translation {
    pub(crate) toml: String,
    pub(crate) todos: BTreeSet<String>,
    pub(crate) operations: usize,
    pub(crate) closed: usize,
}

pub(crate) fn translate(path: &Path, upstream: Option<&Url>) -> anyhow::Result<Translation> {
    let name = path
        .to_str()
        .filter(|it| !it.contains('}'))
        .context("rename the file: `${file:…}` cannot name it")?;
    let document = read(path).with_context(|| format!("cannot read {name}"))?;
    let (origin, base) = server(&document);
    let operations = operations::list(&document, &base)?;
    ensure!(!operations.is_empty(), "{name} has no operation under `paths`");

    let mut guards = Guards::new(&document);
    let (routes, closed) = routes(&operations, &mut guards);
    let (issuers, mut todos) = guards.finish();
    if operations.iter().any(|it| it.has_own_servers) {
        todos.insert(
            "some operations have their own `servers`; set the `upstream` of their routes".into(),
        );
    }
    let endpoint =
        upstream.map(|it| it.as_str().trim_end_matches('/').to_owned()).unwrap_or_else(|| {
            todos.insert(
                "check that [upstreams.api] leads to the service itself, or give --upstream".into(),
            );
            origin.unwrap_or_else(|| "http://127.0.0.1:8081".into())
        });
    let (spec, endpoint) = (toml::Value::from(format!("${{file:{name}}}")), quoted(&endpoint));
    let base_path = quoted(if base.is_empty() { "/" } else { &base });
    let rest = quoted(&format!("{}/**", operations::pattern(&base)));
    let toml = format!(
        r#"version = 1

[[listeners]]
address = "127.0.0.1:8080"

[upstreams.api]
endpoints = {endpoint}
{issuers}
# The document's path counts from this file's folder.
[chains.validate]
filters = [{{ use = "openapi", spec = {spec}, base-path = {base_path} }}]
{routes}
# What the document does not have gets 404 or 405 here.
[[routes]]
id = "undocumented"
match = {{ path = {rest} }}
filters = [{VALIDATE}]
respond = {{ status = 404 }}
"#
    );
    Ok(Translation { toml, todos, operations: operations.len(), closed })
}

fn read(path: &Path) -> anyhow::Result<Value> {
    let text = file::read_regular(path, MAX_DOCUMENT_BYTES)
        .and_then(file::text)
        .map_err(anyhow::Error::msg)?;
    let document: Value = if text.trim_start().starts_with('{') {
        serde_json::from_str(&text).context("it is not JSON")?
    } else {
        let budget = serde_saphyr::budget! { max_events: usize::MAX, max_nodes: usize::MAX, enforce_alias_anchor_ratio: false };
        let options =
            serde_saphyr::options! { budget: budget, strict_booleans: true, with_snippet: false };
        serde_saphyr::from_str_with_options(&text, options).context("it is not YAML")?
    };
    match document["openapi"].to_string().trim_start_matches('"').get(..3) {
        Some("3.0" | "3.1") => Ok(document),
        _ if document.get("swagger").is_some() => {
            bail!("it is Swagger 2.0; convert it to OpenAPI 3 first")
        }
        _ => bail!("expected a document whose `openapi` is 3.0 or 3.1"),
    }
}

/// The first server's origin if it has one, and its path without a trailing slash.
fn server(document: &Value) -> (Option<String>, String) {
    let server = &document["servers"][0];
    let variables = server["variables"].as_object().into_iter().flatten();
    let url = variables.fold(
        server["url"].as_str().unwrap_or_default().to_owned(),
        |url, (name, variable)| {
            url.replace(&format!("{{{name}}}"), variable["default"].as_str().unwrap_or_default())
        },
    );
    let absolute = url.parse::<Url>().ok().filter(|it| it.scheme().starts_with("http"));
    let path = match (&absolute, url.split_once("//")) {
        (Some(absolute), _) => absolute.path(),
        (None, Some((_, rest))) => rest.split_once('/').map_or("", |(_, path)| path),
        (None, None) => url.trim_start_matches('.'),
    };
    let path = Some(path.trim_matches('/')).filter(|it| !it.is_empty() && !it.contains(['{', '*']));
    let base = path.map(|it| format!("/{it}")).unwrap_or_default();
    (absolute.map(|it| it.origin().ascii_serialization()), base)
}

/// Their tables, and how many operations are closed.
fn routes(operations: &[Operation], guards: &mut Guards) -> (String, usize) {
    let mut demands = HashMap::<_, HashSet<_>>::new();
    for operation in operations {
        demands.entry(operation.requests()).or_default().insert(operation.security.to_string());
    }
    let (mut tables, mut ids, mut closed) =
        (String::new(), HashSet::from(["undocumented".to_owned()]), 0);
    for operation in operations {
        let Some(demands) = demands.remove(&operation.requests()) else { continue };
        let alternatives = match demands.len() {
            1 => guards.alternatives(operation.security),
            _ => Err("another operation takes the same requests, with other security".into()),
        };
        let mut table = |condition: &str, lines: String| {
            let mut names = (1..).map(|number| {
                if number == 1 {
                    operation.id.clone()
                } else {
                    format!("{}-{number}", operation.id)
                }
            });
            let id = names.find(|name| ids.insert(name.clone())).unwrap_or_default();
            let (path, methods) =
                (quoted(&operation.pattern), toml::Value::from(operation.methods.clone()));
            tables += &format!(
                "\n[[routes]]\nid = \"{id}\"\nmatch = {{ path = {path}, method = {methods}{condition} }}\n{lines}\n"
            );
        };
        match alternatives {
            Ok(alternatives) => {
                for Alternative { header, filters } in alternatives {
                    let filters =
                        Vec::from_iter(filters.iter().map(String::as_str).chain([VALIDATE]))
                            .join(", ");
                    let condition = header.map(|it| format!(", header = {it}")).unwrap_or_default();
                    table(&condition, format!("filters = [{filters}]\nupstream = \"api\""));
                }
            }
            Err(why) => {
                let why = why.replace(char::is_control, " ");
                table("", format!("# Closed: {why}.\nrespond = {{ status = 503 }}"));
                guards.todo(format!(
                    "`{}` is closed: {why}; give its route a guard and the upstream",
                    operation.id
                ));
                closed += 1;
            }
        }
    }
    (tables, closed)
}

/// A TOML string, in which the document's text cannot name a variable or a file.
fn quoted(text: &str) -> toml::Value {
    text.replace("${", "$${").into()
}

/// Follows `$ref` within the document.
fn resolved<'a>(document: &'a Value, mut node: &'a Value) -> anyhow::Result<&'a Value> {
    for _ in 0..32 {
        let Some(reference) = node["$ref"].as_str() else { return Ok(node) };
        let pointer = reference
            .strip_prefix('#')
            .map(|it| percent_encoding::percent_decode_str(it).decode_utf8_lossy());
        node = pointer.and_then(|it| document.pointer(&it)).with_context(|| {
            format!("the $ref {reference:?} is not in the document, and nothing is fetched; bundle the files into one")
        })?;
    }
    bail!("a $ref leads in a circle")
}

/// With only the characters that every name in gateway.toml may have.
fn as_name(text: &str) -> String {
    let words =
        text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').filter(|it| !it.is_empty());
    Vec::from_iter(words).join("-").chars().take(56).collect()
}
