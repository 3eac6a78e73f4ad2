//! Controllers. Spring asks them before the gateway's routes, so each of their methods is a route.

use super::definitions::{self, Item};
use super::syntax::{Annotation, Method};
use super::value::Value;
use super::{Beans, JavaRoute, RouteKind};
use crate::import::spring::source::tree::Node;

pub(super) const METHODS: [&str; 8] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE"];

impl<'a> Beans<'a> {
    pub(super) fn controllers(&self) -> Vec<JavaRoute> {
        let (code, mut found) = (&self.code, Vec::new());
        for bean in code.all_beans().iter().filter(|it| it.method.is_none() && it.may_be_present())
        {
            let is_rest = bean.annotations.has("RestController");
            if !is_rest && !bean.annotations.has("Controller") {
                continue;
            }
            let class = &code.classes[bean.class];
            let paths = |it: Option<&'a Annotation>| match it {
                Some(it) => code.words(it, &["value", "path"], bean.class),
                None => Some(Vec::new()),
            };
            let or_empty =
                |all: Vec<String>| if all.is_empty() { vec![String::new()] } else { all };
            let prefixes = paths(bean.annotations.get("RequestMapping")).map(or_empty);
            for method in &class.methods {
                let mapping = method.annotations.0.iter().find(|it| it.name.ends_with("Mapping"));
                let Some(methods) = mapping.and_then(|it| self.methods_of(it, bean.class)) else {
                    continue;
                };
                let label = format!("{}.{}", class.name, method.name);
                let Some((prefixes, endings)) = prefixes.as_ref().zip(paths(mapping).map(or_empty))
                else {
                    let cause = format!("the path of {label} is not known; write a route for it");
                    code.root.reader.remark(method.place.todo(cause));
                    continue;
                };
                let patterns =
                    prefixes.iter().flat_map(|it| endings.iter().map(|end| joined(it, end)));
                let patterns = patterns.map(|it| code.root.resolve(&it).unwrap_or(it)).collect();
                let is_plain = (is_rest
                    || method.annotations.has("ResponseBody")
                    || method.returns == "ResponseEntity")
                    && !method
                        .annotations
                        .0
                        .iter()
                        .any(|it| it.name.contains("Authorize") || it.name == "Secured");
                // What its constructor does is no effect of a request.
                code.watch(|| code.bean_value(bean));
                let call = || match code.certain_value(bean) {
                    Value::Instance(this) => {
                        let unknowns =
                            method.parameters.iter().map(|_| code.unknown("", &method.place));
                        code.invoke(bean.class, Some(&this), method, unknowns.collect())
                    }
                    other => other,
                };
                let answer = is_plain
                    .then(|| self.answer(call, Some((method, bean.class)), &method.place))
                    .flatten();
                found.push(self.endpoint(method, &label, patterns, methods, answer));
            }
        }
        // Spring chooses the most specific pattern.
        found.sort_by_key(|(wildcards, _)| *wildcards);
        found.into_iter().flat_map(|(_, routes)| routes).collect()
    }

    /// Empty for any. None if the annotation maps no request.
    fn methods_of(&self, mapping: &'a Annotation, class: usize) -> Option<Vec<String>> {
        let verb = mapping.name.trim_end_matches("Mapping").to_uppercase();
        let mut methods = match verb.as_str() {
            "REQUEST" => self.code.words(mapping, &["method"], class).unwrap_or_default(),
            _ => vec![Some(verb).filter(|verb| METHODS.contains(&verb.as_str()))?],
        };
        if methods.iter().any(|method| method == "GET") {
            methods.push("HEAD".into());
        }
        Some(methods)
    }

    fn endpoint(
        &self,
        method: &Method,
        label: &str,
        patterns: Vec<String>,
        methods: Vec<String>,
        answer: Option<toml::Table>,
    ) -> (usize, Vec<JavaRoute>) {
        let place = &method.place;
        let wildcards = patterns
            .iter()
            .map(|it| it.matches(['{', '*']).count() + 100 * it.matches("**").count());
        let wildcards = wildcards.max().unwrap_or(0);
        let slash = self.project.is_before((3, 0));
        let mut predicates =
            vec![Item::new("Path", patterns, place).with("matchTrailingSlash", slash)];
        predicates.extend((!methods.is_empty()).then(|| Item::new("Method", methods, place)));
        let base = || {
            let mut node = Node::new("", place);
            // The MVC server's routes are router functions, which Spring asks before controllers.
            node.set("order", if self.project.is_mvc() { i64::MAX } else { i64::MIN }, place);
            own_endpoint(&mut node, label, answer.is_some());
            node
        };
        let nodes = definitions::routes(base, &vec![predicates]).into_iter();
        (
            wildcards,
            nodes
                .map(|node| JavaRoute { node, kind: RouteKind::Endpoint(answer.clone()) })
                .collect(),
        )
    }
}

pub(super) fn own_endpoint(node: &mut Node, label: &str, has_fixed_answer: bool) {
    let place = node.place.clone();
    if node.child("id").is_none() {
        node.set("id", label, &place);
    }
    node.set("uri", "no://op", &place);
    if !has_fixed_answer {
        let cause = format!(
            "{label} works out its answer in Java; in place of `respond`, give this route the \
             address of a service that does, as its `upstream`"
        );
        Item::unknown("", &cause, &place).add_to(node, "filters");
    }
}

/// With one slash before each part.
pub(super) fn joined(prefix: &str, ending: &str) -> String {
    let prefix = prefix.trim_end_matches("/**").trim_matches('/');
    let parts = [prefix, ending.trim_start_matches('/')];
    let has_slash = !prefix.is_empty() && ending == "/";
    let parts = Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty()));
    format!("/{}{}", parts.join("/"), if has_slash { "/" } else { "" })
}
