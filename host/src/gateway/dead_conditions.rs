//! Finds a `match`, `when` or `unless` that can never work as written. Otherwise the file would
//! load, and the protection that it describes would silently not apply.

use std::collections::HashMap;
use std::sync::Arc;

use gatewright_rules::forwarding;
use http::HeaderName;
use http::header::{EXPECT, FORWARDED};

use crate::config::{Alternatives, Config, ConfigError, Errors, Location, ResolvedFilter};
use crate::exchange::headers::{
    self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PORT, X_FORWARDED_PROTO,
};
use crate::filters::{self, Catalog};
use crate::matching::Condition;

/// Headers that the gateway adds before conditions are tested.
const ADDED: [HeaderName; 5] =
    [FORWARDED, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PORT, X_FORWARDED_PROTO];

pub(super) const PATH_EDITORS: [&str; 2] = ["rewrite-path", "strip-prefix"];

struct Problem {
    cause: String,
    fix: &'static str,
    /// Whether this is an error rather than a warning.
    is_fatal: bool,
}

impl Problem {
    fn new(cause: impl Into<String>, fix: &'static str) -> Self {
        Self { cause: cause.into(), fix, is_fatal: true }
    }

    fn at(&self, location: &Location) -> ConfigError {
        location.error(&self.cause).with_fix(self.fix)
    }
}

/// Checks every condition, and returns the warnings.
pub(super) fn check(config: &Config, catalog: &Catalog, errors: &mut Errors) -> Vec<ConfigError> {
    let trusts_proxies = !config.server.trusted_proxies.is_empty() || errors.may_lack("server");
    let knows_listeners = !errors.may_lack("listeners");
    let check_keys = |condition: &Condition, route: &Condition| {
        (condition.header_names().find_map(|it| removed_header(it, trusts_proxies, catalog)))
            .or_else(|| template_as_value(condition, route))
            .or_else(|| unknown_listener(condition, config).filter(|_| knows_listeners))
    };
    // A condition in the defaults or in a chain need only make sense on one of its routes.
    let mut uses: Vec<(&Alternatives, Option<Problem>)> = Vec::new();
    let mut places = HashMap::new();
    let any_request = Condition::default();
    let routes = config.routes.iter().map(|route| (&route.condition.value, &route.filters));
    for (route, filters) in routes.chain([(&any_request, &config.default_filters)]) {
        for (index, filter) in filters.iter().enumerate() {
            let when = filter.when.iter().map(|it| (it, false));
            for (conditions, is_unless) in when.chain(filter.unless.iter().map(|it| (it, true))) {
                // A chain's condition is tested before any of its filters run, so those do not
                // count as earlier.
                let is_before = |other: &&ResolvedFilter| {
                    !other.when.iter().chain(&other.unless).any(|it| Arc::ptr_eq(it, conditions))
                };
                let earlier = Vec::from_iter(filters[..index].iter().filter(is_before));
                for condition in conditions.iter() {
                    let problem = check_keys(condition, route)
                        .or_else(|| header_set_earlier(condition, &earlier, catalog));
                    if let Some(problem) = problem {
                        errors.add(problem.at(conditions.location()));
                    }
                }
                let problem =
                    never_decides(conditions, is_unless, route, filter, &earlier, catalog);
                let place = *places.entry(Arc::as_ptr(conditions)).or_insert(uses.len());
                match uses.get_mut(place) {
                    Some((_, known)) => *known = known.take().filter(|_| problem.is_some()),
                    None => uses.push((conditions, problem)),
                }
            }
        }
    }
    for route in &config.routes {
        if let Some(problem) = check_keys(&route.condition, &route.condition) {
            errors.add(problem.at(&route.condition.location));
        }
    }
    let mut warnings = Vec::new();
    for (conditions, problem) in uses {
        // A route or a filter that is left out might have made the condition useful.
        match problem.filter(|_| errors.has_all_routes()) {
            Some(problem) if problem.is_fatal => errors.add(problem.at(conditions.location())),
            Some(problem) => warnings.push(problem.at(conditions.location())),
            None => {}
        }
    }
    warnings
}

fn unknown_listener(condition: &Condition, config: &Config) -> Option<Problem> {
    let is_known =
        |name: &&String| config.listeners.iter().any(|it| it.name.as_deref() == Some(name));
    let name = condition.listener_names().iter().find(|name| !is_known(name))?;
    let cause = config.location.redact(&format!("no listener is named `{name}`"));
    Some(Problem::new(cause, "give one of the [[listeners]] that `name`, or correct it here"))
}

fn removed_header(name: &HeaderName, trusts_proxies: bool, catalog: &Catalog) -> Option<Problem> {
    let (why, fix) = if catalog.reserved.contains(name) {
        (
            "it is reserved, so no client's value is kept, and conditions do not see filters' edits",
            "test what the filter sets, as in when = { attribute = { subject = \"ID\" } }, or ask \
             keycloak-jwt for `roles`",
        )
    } else if headers::is_hop_by_hop(name) || name == EXPECT {
        (
            "it belongs to the connection, and is removed first",
            "test something else; a WebSocket handshake has header = \"Sec-WebSocket-Key\"",
        )
    } else if forwarding::is_forged(name, trusts_proxies) && !ADDED.contains(name) {
        (
            "it is removed unless a trusted proxy sends it",
            "test `client-ip`, or list the proxy in server.trusted-proxies",
        )
    } else {
        return None;
    };
    Some(Problem::new(format!("a condition never sees the header `{name}`: {why}"), fix))
}

/// Finds a condition on a header that an earlier filter sets. Conditions see the client's value, so
/// the client would control the outcome.
fn header_set_earlier(
    condition: &Condition,
    earlier: &[&ResolvedFilter],
    catalog: &Catalog,
) -> Option<Problem> {
    // Skip entries with conditions: they may be alternatives that each test the client's value on
    // purpose.
    let always = || earlier.iter().filter(|it| it.when.is_empty() && it.unless.is_empty());
    let is_set =
        |name: &&HeaderName| always().any(|it| catalog.sets_request_header(&it.entry, name));
    let name = condition.header_names().find(is_set)?;
    Some(Problem::new(
        format!("an earlier filter sets the header `{name}`, and a condition sees the client's"),
        "test the attribute that it is made from; to test the client's header, list this entry first",
    ))
}

/// Finds a value like `{id}`. Conditions compare it literally, but its author surely meant a
/// template.
fn template_as_value(condition: &Condition, route: &Condition) -> Option<Problem> {
    fn names_in(text: &str) -> impl Iterator<Item = &str> {
        text.split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0))
    }
    let is_known =
        |name: &str| name.starts_with("attribute:") || route.capture_names().contains(&name);
    let is_word = |name: &str| {
        !name.is_empty()
            && name.chars().all(|it| it.is_ascii_alphabetic() || it == '_' || it == '-')
    };
    let has_template = condition.request_texts().flat_map(names_in).any(is_known)
        || condition.attribute_texts().flat_map(names_in).any(|it| is_known(it) || is_word(it));
    has_template.then(|| {
        Problem::new(
            "a condition's value is not a template, so `{…}` in it is never filled in",
            "compare the two values in a plugin; to match real braces, write { regex = '\\{id\\}' }",
        )
    })
}

/// Why the conditions come out the same for every request of the route, if they do.
fn never_decides(
    conditions: &[Condition],
    is_unless: bool,
    route: &Condition,
    filter: &ResolvedFilter,
    earlier: &[&ResolvedFilter],
    catalog: &Catalog,
) -> Option<Problem> {
    let name = filter.entry.name.as_str();
    let follows_rewrite = earlier.iter().any(|it| PATH_EDITORS.contains(&it.entry.name.as_str()));
    // A disabled filter might set the attribute, and disabling one must not make the file invalid.
    let may_be_set = |name: &str| {
        filter.follows_disabled
            || earlier.iter().any(|it| catalog.may_set_attribute(&it.entry, name))
    };
    let problem = |condition: &Condition| {
        if let Some(key) = condition.key_ruled_out_by(route) {
            let problem = Problem::new(
                format!("this condition can never hold: the route's `match` rules out its `{key}`"),
                "write it for the request as it arrives, before any filter's edits, or remove it",
            );
            // After a rewrite, the condition was probably written for the rewritten path, which is
            // an error. Otherwise a dead `unless` only lets the filter run, and a dead `when` is
            // fatal only on a built-in protective filter, since a user's plugin may protect
            // nothing.
            let is_fatal =
                follows_rewrite || filters::is_built_in(name) && filters::may_protect(name);
            return (follows_rewrite || !is_unless).then_some(Problem { is_fatal, ..problem });
        }
        if condition.has_empty_time_window() {
            let cause = "this condition can never hold: `after` is not earlier than `before`";
            return Some(Problem::new(cause, "swap them"));
        }
        let attribute = condition.attribute_never_set(may_be_set)?;
        let problem = Problem::new(
            format!("no filter before this one can set the attribute `{attribute}`"),
            "list the filter that sets it first: api-key sets `consumer`, and keycloak-jwt and \
             oidc-login set `subject`; to ask for a role, give keycloak-jwt `roles`",
        );
        Some(Problem { is_fatal: filters::may_protect(name), ..problem })
    };
    conditions.iter().map(problem).collect::<Option<Vec<_>>>()?.into_iter().next()
}
