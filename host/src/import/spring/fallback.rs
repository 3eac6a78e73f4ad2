//! A breaker's `fallbackUri`, which Spring hands to another route or to a controller.

use std::collections::HashMap;

use toml::{Table, Value};

use super::java::RouteKind;
use super::names::Names;
use super::output::{TableExt, as_name, one_or_list, table};
use super::routes::Route;
use super::upstreams::Upstreams;

/// A longer pattern is not looked for, and its fallback is left to do.
const MAX_PREFIX_SEGMENTS: usize = 32;

/// Finds the route that a fallback's path leads to.
pub(super) struct RoutesByPath<'r, 'a> {
    routes: &'r [Route<'a>],
    first_with_pattern: HashMap<&'r str, usize>,
    /// The controllers' methods and the handlers.
    endpoints: Vec<&'r Route<'a>>,
}

impl<'r, 'a> RoutesByPath<'r, 'a> {
    pub(super) fn new(routes: &'r [Route<'a>]) -> Self {
        let mut first_with_pattern = HashMap::new();
        for (index, route) in
            routes.iter().enumerate().filter(|(_, it)| it.is_enabled && !is_endpoint(it))
        {
            // A route for every path is no sign that there is no controller, which Spring asks first.
            for pattern in route.predicates.paths.iter().filter(|pattern| *pattern != "/**") {
                first_with_pattern.entry(pattern.as_str()).or_insert(index);
            }
        }
        Self {
            routes,
            first_with_pattern,
            endpoints: routes.iter().filter(|it| is_endpoint(it)).collect(),
        }
    }

    /// Those that a route's fallback leads to. Spring keeps the request's method.
    fn endpoints_for(&self, route: &Route<'_>) -> Vec<&'r Route<'a>> {
        let Some(path) = path_of(route).filter(|_| route.source.charge_work(self.endpoints.len()))
        else {
            return Vec::new();
        };
        let takes =
            |it: &&Route<'_>| it.predicates.paths.iter().any(|pattern| matches(pattern, &path));
        self.endpoints.iter().copied().filter(takes).collect()
    }

    fn of(&self, path: &str) -> Option<&'r Route<'a>> {
        let ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
        let open = ends.take(MAX_PREFIX_SEGMENTS + 1).map(|end| format!("{}/**", &path[..end]));
        let patterns = open.chain([path.to_owned()]);
        let found = patterns.filter_map(|pattern| self.first_with_pattern.get(&*pattern).copied());
        self.routes.get(found.min()?)
    }
}

fn is_endpoint(route: &Route<'_>) -> bool {
    matches!(route.kind, Some(RouteKind::Endpoint(_)))
}

fn answer_of<'r>(endpoint: &'r Route<'_>) -> Option<&'r Table> {
    let Some(RouteKind::Endpoint(answer)) = endpoint.kind else { return None };
    answer.as_ref().filter(|answer| answer.contains_key("status"))
}

fn path_of(route: &Route<'_>) -> Option<String> {
    let uri = route.filters.resilience.breaker.as_ref()?.fallback.as_ref()?;
    Some(format!("/{}", uri.strip_prefix("forward:")?.trim_start_matches('/')))
}

fn matches(pattern: &str, path: &str) -> bool {
    let mut segments = path.split('/');
    for wanted in pattern.split('/') {
        match segments.next() {
            _ if wanted == "**" => return true,
            Some(segment) if segment == wanted || wanted == "*" || wanted.starts_with('{') => {}
            _ => return false,
        }
    }
    segments.next().is_none()
}

/// Empty for any.
fn methods(route: &Route<'_>) -> Vec<Value> {
    match route.predicates.table.get("method") {
        Some(Value::Array(all)) => all.clone(),
        one => Vec::from_iter(one.cloned()),
    }
}

fn takes_all_methods_of(endpoint: &Route<'_>, route: &Route<'_>) -> bool {
    let (taken, sent) = (methods(endpoint), methods(route));
    taken.is_empty() || (!sent.is_empty() && sent.iter().all(|method| taken.contains(method)))
}

fn is_success(answer: &Table) -> bool {
    answer.get("status").and_then(Value::as_integer).is_some_and(|status| status < 400)
}

/// A route has one fallback. Where Spring's is a success only for some methods, those get a route
/// of their own, so that a POST that failed is not told 200.
pub(super) fn split_by_method<'a>(routes: Vec<Route<'a>>, ids: &mut Names) -> Vec<Route<'a>> {
    let (by_path, mut all) = (RoutesByPath::new(&routes), Vec::new());
    for route in &routes {
        let mut route = route.clone();
        for endpoint in by_path.endpoints_for(&route) {
            let (mut own, sent) = (methods(endpoint), methods(&route));
            own.retain(|method| sent.is_empty() || sent.contains(method));
            if takes_all_methods_of(endpoint, &route)
                || route.predicates.table.contains_key("weight")
            {
                break;
            }
            if own.is_empty() || !answer_of(endpoint).is_some_and(is_success) {
                continue;
            }
            let limiters =
                route.filters.steps.iter_mut().filter(|step| step.kind() == "rate-limit");
            for (index, limiter) in
                limiters.filter_map(|it| it.entry.value.as_mut()?.as_table_mut()).enumerate()
            {
                limiter
                    .entry("bucket")
                    .or_insert_with(|| as_name(&format!("{}-{index}", route.id)).into());
            }
            if let Some(breaker) = &mut route.filters.resilience.breaker {
                breaker.name.get_or_insert_with(|| route.id.clone());
            }
            let mut part = route.clone();
            let first = own[0].as_str().unwrap_or_default().to_lowercase();
            part.id = ids.take(&format!("{}-{first}", route.id), 2);
            part.predicates.table.set("method", one_or_list(own));
            all.push(part);
        }
        all.push(route);
    }
    all
}

/// None if no endpoint has the path, or the one that has it works its answer out.
fn fixed_answer(route: &Route<'_>, endpoints: &[&Route<'_>]) -> Option<Table> {
    if let Some(endpoint) = endpoints.iter().find(|it| takes_all_methods_of(it, route)) {
        return answer_of(endpoint).cloned();
    }
    let answers = endpoints.iter().map(|it| answer_of(it)).collect::<Option<Vec<_>>>()?;
    let failure = answers.iter().find(|answer| !is_success(answer)).map(|answer| (*answer).clone());
    // Spring answers 405 to a method that the controller does not take, which hides the cause.
    answers.first().map(|_| failure.unwrap_or_else(|| table!("status" => 503)))
}

pub(super) fn translate<'a>(
    route: &Route<'a>,
    by_path: &RoutesByPath<'_, 'a>,
    upstreams: &mut Upstreams<'a>,
) -> Option<Table> {
    let breaker = route.filters.resilience.breaker.as_ref()?;
    let uri = breaker.fallback.as_ref()?;
    let (path, endpoints) = (path_of(route), by_path.endpoints_for(route));
    let receiver = path.as_ref().filter(|_| endpoints.is_empty()).and_then(|path| by_path.of(path));
    let by_route = receiver.zip(path).and_then(|(receiver, path)| {
        let is_plain = !receiver.predicates.is_incomplete && receiver.predicates.table.len() == 1;
        let path = rewritten(path, receiver).filter(|_| is_plain)?;
        let upstream =
            upstreams.name(receiver.target.as_ref()?, None, receiver.source.at("uri"))?;
        // Spring falls back after a timeout too, whatever the method.
        Some(table!("upstream" => upstream, "path" => path, "maybe-delivered" => true))
    });
    let mut fallback = by_route.or_else(|| fixed_answer(route, &endpoints)).unwrap_or_else(|| {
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
