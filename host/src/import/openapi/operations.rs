//! A document's operations, in the order in which their routes must stand.

use std::cmp::Reverse;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde_json::Value;

use super::{as_name, resolved};

const METHODS: [&str; 8] = ["get", "put", "post", "delete", "options", "head", "patch", "trace"];
/// What has a meaning in a route's pattern.
const SPECIAL: &AsciiSet = &CONTROLS
    .add(b'*')
    .add(b'?')
    .add(b'{')
    .add(b'}')
    .add(b';')
    .add(b'%')
    .add(b' ')
    .add(b'$')
    .add(b'/');

pub(super) struct Operation<'a> {
    pub(super) id: String,
    pub(super) pattern: String,
    pub(super) methods: Vec<String>,
    pub(super) security: &'a Value,
    pub(super) has_own_servers: bool,
}

impl Operation<'_> {
    /// Equal for operations that no request can tell apart.
    pub(super) fn requests(&self) -> (Vec<&str>, &str) {
        (self.pattern.split(['{', '}']).step_by(2).collect(), &self.methods[0])
    }
}

pub(super) fn list<'a>(document: &'a Value, base: &str) -> anyhow::Result<Vec<Operation<'a>>> {
    let mut all = Vec::new();
    let paths = document["paths"].as_object().into_iter().flatten();
    for (template, item) in paths.filter(|(template, _)| template.starts_with('/')) {
        let template = template.split(['#', '?']).next().unwrap_or_default();
        let item = resolved(document, item)?;
        for (method, own) in METHODS.iter().filter_map(|it| Some((*it, item.get(it)?))) {
            let head = (method == "get" && item.get("head").is_none()).then_some("head");
            let id = own["operationId"].as_str().map(as_name).filter(|it| !it.is_empty());
            all.push(Operation {
                id: id.unwrap_or_else(|| as_name(&format!("{method} {template}"))),
                pattern: pattern(&format!("{base}{template}")),
                methods: [method].into_iter().chain(head).map(str::to_uppercase).collect(),
                security: own.get("security").unwrap_or(&document["security"]),
                has_own_servers: own.get("servers").or(item.get("servers")).is_some(),
            });
        }
    }
    // As the `openapi` filter chooses: a fixed segment first, then the one with most fixed text.
    all.sort_by_cached_key(|operation| {
        let rank = |segment: &str| {
            let fixed = String::from_iter(segment.split(['{', '}']).step_by(2));
            let length = segment.contains('{').then(|| Reverse(percent_decode_str(&fixed).count()));
            (length, fixed)
        };
        Vec::from_iter(operation.pattern.split('/').map(rank))
    });
    Ok(all)
}

pub(super) fn pattern(template: &str) -> String {
    let mut names = Vec::new();
    let mut part = |(at, text): (usize, &str)| {
        if at % 2 == 0 {
            let decoded = percent_decode_str(text).decode_utf8_lossy();
            return utf8_percent_encode(&decoded, SPECIAL).to_string();
        }
        let mut name = as_name(text);
        while !name.starts_with(|it: char| it.is_ascii_alphabetic()) || names.contains(&name) {
            name.insert(0, 'p');
        }
        names.push(name.clone());
        format!("{{{name}}}")
    };
    let segments = template
        .split('/')
        .map(|it| String::from_iter(it.split(['{', '}']).enumerate().map(&mut part)));
    Vec::from_iter(segments).join("/")
}
