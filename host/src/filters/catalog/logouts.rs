//! Makes sure that an issuer's logout requests can reach `backchannel-logout`.

use serde_json::Value;

use crate::config::{Config, Errors, ResolvedFilter};

/// An issuer sends no key, token or cookie with a logout. If a filter refused the request for that,
/// the login's tokens would go on working, and only the issuer's log would say why.
pub(super) fn check(config: &Config, errors: &mut Errors) {
    for route in config.routes.iter().filter(|route| route.enabled) {
        let filters = &route.filters;
        let Some(place) = filters.iter().position(|it| *it.entry.name == "backchannel-logout")
        else {
            continue;
        };
        if let Some(guard) = filters[..place].iter().find(|it| always_needs_credentials(it)) {
            let cause = format!(
                "`{}` runs before `backchannel-logout`, and would refuse the issuer's logouts",
                *guard.entry.name
            );
            let fix = format!(
                "add skip = [{:?}] to this route, or list `backchannel-logout` first",
                *guard.entry.id
            );
            errors.add(filters[place].entry.name.location.error(cause).with_fix(fix));
        }
    }
}

fn always_needs_credentials(filter: &ResolvedFilter) -> bool {
    let may_be_optional = || {
        let settings: Value =
            serde_json::from_str(&filter.entry.settings.to_json()).unwrap_or_default();
        // A boolean that comes from a variable is a string here.
        settings.get("optional").is_some_and(|it| it != false && it != "false")
    };
    matches!(filter.entry.name.as_str(), "api-key" | "basic-auth" | "keycloak-jwt" | "oidc-login")
        && filter.when.is_empty()
        && filter.unless.is_empty()
        && !may_be_optional()
}
