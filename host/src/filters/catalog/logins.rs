//! Checks across all `oidc-login` entries.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::chain::Filter;
use crate::config::{Config, Errors, ResolvedFilter};
use crate::filters::login;
use crate::identity::login::Login;

/// Returns the login cookies' names. Refuses a login if a path that it needs would not reach it.
pub(super) fn check(
    config: &Config,
    filters: &[Option<Arc<dyn Filter>>],
    errors: &mut Errors,
) -> Vec<String> {
    let routes = || config.routes.iter().filter(|route| route.enabled);
    let is_reached = |login: &Login, path: &str| {
        let answers = |filter: &ResolvedFilter| {
            login_of(&filters[filter.entry.index])
                .is_some_and(|other| other.answers(path) && other.shares_logins_with(login))
                && filter.when.iter().all(|any| any.iter().any(|it| it.allows_path(path)))
        };
        config.default_filters.iter().any(answers)
            || routes().any(|it| it.condition.allows_path(path) && it.filters.iter().any(answers))
    };
    let running = routes().flat_map(|route| &route.filters).chain(&config.default_filters);
    let running = BTreeSet::from_iter(running.map(|filter| filter.entry.index));
    let mut checked = BTreeSet::new();
    for login in running.into_iter().filter_map(|index| login_of(&filters[index])) {
        for path in login.needed_paths() {
            if errors.has_all_routes()
                && checked.insert((login.cookie(), path.as_str()))
                && !is_reached(login, path)
            {
                let cause = format!("no request for {} would reach `oidc-login`", **path);
                let fix = format!(
                    "add {:?} to the `path` of a route that runs this filter, and to the filter's \
                     `when` if it has one. Entries that share a login need the same issuer, \
                     cookie, cookie-domain and cookie-secret",
                    **path
                );
                errors.add(path.location.error(cause).with_fix(fix));
            }
        }
    }
    // Include disabled routes' logins, because browsers still send those cookies.
    let names = BTreeSet::from_iter(filters.iter().filter_map(login_of).map(Login::cookie));
    names.into_iter().map(String::from).collect()
}

fn login_of(filter: &Option<Arc<dyn Filter>>) -> Option<&Login> {
    login::login_of(filter.as_ref()?)
}
