//! A breaker's `fallbackUri`, which Spring hands to another route or to a controller.

use std::collections::HashMap;

use toml::Table;

use super::output::{TableExt, table};
use super::routes::Route;
use super::upstreams::Upstreams;

/// A longer pattern is not looked for, and its fallback is left to do.
const MAX_PREFIX_SEGMENTS: usize = 32;

/// Finds the route that a fallback's path leads to.
pub(super) struct RoutesByPath<'r, 'a> {
    routes: &'r [Route<'a>],
    first_with_pattern: HashMap<&'r str, usize>,
}

impl<'r, 'a> RoutesByPath<'r, 'a> {
    pub(super) fn new(routes: &'r [Route<'a>]) -> Self {
        let mut first_with_pattern = HashMap::new();
        for (index, route) in routes.iter().enumerate().filter(|(_, route)| route.is_enabled) {
            // A route for every path is no sign that there is no controller, which Spring asks first.
            for pattern in route.predicates.paths.iter().filter(|pattern| *pattern != "/**") {
                first_with_pattern.entry(pattern.as_str()).or_insert(index);
            }
        }
        Self { routes, first_with_pattern }
    }

    fn of(&self, path: &str) -> Option<&'r Route<'a>> {
        let ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
        let open = ends.take(MAX_PREFIX_SEGMENTS + 1).map(|end| format!("{}/**", &path[..end]));
        let patterns = open.chain([path.to_owned()]);
        let found = patterns.filter_map(|pattern| self.first_with_pattern.get(&*pattern).copied());
        self.routes.get(found.min()?)
    }
}

pub(super) fn translate<'a>(
    route: &Route<'a>,
    by_path: &RoutesByPath<'_, 'a>,
    upstreams: &mut Upstreams<'a>,
) -> Option<Table> {
    let breaker = route.filters.resilience.breaker.as_ref()?;
    let uri = breaker.fallback.as_ref()?;
    let path =
        uri.strip_prefix("forward:").map(|path| format!("/{}", path.trim_start_matches('/')));
    let receiver = path.as_ref().and_then(|path| by_path.of(path));
    let by_route = receiver.zip(path).and_then(|(receiver, path)| {
        let is_plain = !receiver.predicates.is_incomplete && receiver.predicates.table.len() == 1;
        let path = rewritten(path, receiver).filter(|_| is_plain)?;
        let upstream =
            upstreams.name(receiver.target.as_ref()?, None, receiver.source.at("uri"))?;
        // Spring falls back after a timeout too, whatever the method.
        Some(table!("upstream" => upstream, "path" => path, "maybe-delivered" => true))
    });
    let mut fallback = by_route.unwrap_or_else(|| {
        let taken_by =
            if receiver.is_some() { "a route with filters or predicates" } else { "a controller" };
        uri.todo(format!(
            "the fallback {} is {taken_by}; write its answer, or its upstream, in `fallback`",
            uri.shown()
        ));
        table!("status" => 503, "text" => "The service is unavailable.")
    });
    fallback.set_some("statuses", Some(breaker.statuses.clone()).filter(|it| !it.is_empty()));
    Some(fallback)
}

/// The path after the route's own filters, if they do nothing but give it a new one.
fn rewritten(mut path: String, route: &Route<'_>) -> Option<String> {
    for step in route.filters.steps.iter().filter(|step| step.default.is_none()) {
        let Some(entry) = step.entry.value.as_ref() else {
            if step.is_missing {
                return None;
            }
            continue;
        };
        let text = |key: &str| entry.get(key)?.as_str().filter(|text| !text.contains('{'));
        path = match step.kind() {
            "strip-prefix" => {
                let parts = usize::try_from(entry.get("parts")?.as_integer()?).ok()?;
                let kept: Vec<&str> = path.split('/').skip(parts.saturating_add(1)).collect();
                format!("/{}", kept.join("/"))
            }
            "rewrite-path" => match text("prefix") {
                Some(prefix) => format!("{prefix}{path}"),
                None => text("template")?.to_owned(),
            },
            _ => return None,
        };
    }
    Some(path)
}
