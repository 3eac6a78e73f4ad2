//! `globalcors`, and a route's `metadata.cors`.

use toml::Table;

use super::output::{Entry, Section, TableExt, one_or_list, table};
use super::setting::Setting;
use super::text::{Text, duration};
use super::{Context, GATEWAY};

const EVERY_PATH: &str = "/**";

pub(super) struct Cors<'a> {
    /// Each is named by a path pattern, and the first that matches counts.
    policies: Vec<Setting<'a>>,
}

impl<'a> Cors<'a> {
    pub(super) fn new(context: Context<'a>) -> Self {
        let global = context.root.at(GATEWAY).at("globalcors");
        // The gateway always answers a preflight that no route takes.
        global.at("add-to-simple-url-handler-mapping").mark_read();
        let mut policies = global.at("cors-configurations").children();
        let in_java = context.java.cors.iter().flat_map(|tree| global.over(tree).children());
        // A filter answers preflights first, and a request must pass both.
        for (index, policy) in in_java.enumerate() {
            if let Some(other) = policies.iter().skip(index).find(|it| it.name() == policy.name()) {
                other.mark_read();
                other.todo("a CORS bean covers these paths too, and its policy is written; narrow that to what both allow");
            }
            policies.insert(index, policy);
        }
        Self { policies }
    }

    /// For a policy that is not understood: requests from other origins are closed.
    pub(super) fn unknown(context: Context<'_>) -> Option<Entry> {
        let cause = context.java.cors.as_ref().err()?.clone();
        let fix = ", so requests with an Origin answer 503; write [cors] in place of this entry";
        context.root.reader.remark(cause.followed_by(fix));
        let entry =
            table!("use" => "respond", "status" => 503, "when" => table!("header" => "Origin"));
        Some(Entry::filter(entry, context.root))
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
    let mut has_credentials = source.at("allow-credentials").flag() == Some(true);
    if has_credentials && is_any(&origins) {
        source.todo(
            "every site could act with a user's cookies; list `origins`, and set `credentials`",
        );
        has_credentials = false;
    }
    // Without one, Spring refuses every other origin. No site has this name.
    origins.extend(origins.is_empty().then(|| source.literal("https://none.invalid")));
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
    let mut exposed = source.at("exposed-headers").list();
    // With credentials, browsers take it for the name of a header.
    exposed.retain(|name| !has_credentials || name.value != "*");
    policy.set_some("expose-headers", Some(exposed).filter(|it| !it.is_empty()));
    policy.set_some("credentials", has_credentials.then_some(true));
    let max_age = source.at("max-age").read(|text| text.milliseconds("s"));
    policy.set_some("max-age", max_age.filter(|age| *age > 0).map(duration));
    policy
}
