//! `globalcors`, and a route's `metadata.cors`.

use toml::Table;

use super::output::{Section, TableExt, one_or_list};
use super::setting::Setting;
use super::text::{Text, duration};

const EVERY_PATH: &str = "/**";

pub(super) struct Cors<'a> {
    /// Each is named by a path pattern, and the first that matches counts.
    policies: Vec<Setting<'a>>,
}

impl<'a> Cors<'a> {
    pub(super) fn new(global: Setting<'a>) -> Self {
        // The gateway always answers a preflight that no route takes.
        global.at("add-to-simple-url-handler-mapping").mark_read();
        Self { policies: global.at("cors-configurations").children() }
    }

    pub(super) fn section(&self) -> Option<Section> {
        let source = *self.policies.iter().find(|policy| policy.name() == EVERY_PATH)?;
        let policy = policy(source);
        let mut section = Section::new("[cors]", source);
        for key in ["origins", "methods", "headers", "expose-headers", "credentials", "max-age"] {
            section.set_some(key, policy.get(key).cloned(), source);
        }
        Some(section)
    }

    /// The policy of a route with these patterns, unless it is that of `[cors]`.
    pub(super) fn of_route(&self, own: Setting<'a>, paths: &[String]) -> Option<Table> {
        if own.is_set() {
            return Some(policy(own));
        }
        let path_bytes: usize = paths.iter().map(String::len).sum();
        for &source in self.policies.iter().take_while(|policy| policy.name() != EVERY_PATH) {
            let pattern = source.name();
            if !source.charge_work(pattern.len() * paths.len().max(1) + path_bytes) {
                break;
            }
            let within = pattern.strip_suffix("**").filter(|it| literal_start(it) == *it);
            let covers = |path: &String| {
                path.trim_end_matches('/') == pattern
                    || within.is_some_and(|prefix| format!("{path}/").starts_with(prefix))
            };
            if !paths.is_empty() && paths.iter().all(covers) {
                return Some(policy(source));
            }
            let start = literal_start(pattern);
            let overlaps =
                |path: &String| path.starts_with(start) || start.starts_with(literal_start(path));
            if paths.is_empty() || paths.iter().any(overlaps) {
                source.todo(format!(
                    "the CORS policy for {pattern} covers only a part of a route; give that part a \
                     route of its own, with `cors`"
                ));
            }
        }
        None
    }
}

fn literal_start(pattern: &str) -> &str {
    pattern.split(['*', '?', '{']).next().unwrap_or_default()
}

fn policy(source: Setting<'_>) -> Table {
    let is_any = |list: &[Text<'_>]| list.iter().any(|item| item.value == "*");
    let mut origins = source.at("allowed-origins").list();
    origins.extend(source.at("allowed-origin-patterns").list());
    let origins = origins.into_iter().map(|origin| {
        let origin = origin.like("https://example.com");
        origin.trim_end_matches('/').replace(":[*]", ":*")
    });
    let mut policy = Table::new();
    policy.set("origins", one_or_list(origins));
    let mut methods = source.at("allowed-methods").list();
    if methods.is_empty() {
        methods = vec![source.literal("GET"), source.literal("HEAD")];
    }
    if !is_any(&methods) {
        policy.set("methods", one_or_list(methods.into_iter().map(|method| method.like("GET"))));
    }
    policy.set_some("headers", Some(source.at("allowed-headers").list()).filter(|it| !is_any(it)));
    let exposed = source.at("exposed-headers").list();
    policy.set_some("expose-headers", Some(exposed).filter(|it| !it.is_empty()));
    policy.set_some("credentials", source.at("allow-credentials").flag().filter(|is_on| *is_on));
    let max_age = source.at("max-age").read(|text| text.milliseconds("s"));
    policy.set_some("max-age", max_age.filter(|age| *age > 0).map(duration));
    policy
}
