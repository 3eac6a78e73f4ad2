//! Load-time checks for routes that can never match, or whose own paths would be refused.

use std::collections::HashMap;

use super::{Bypasses, Lacking, blank_exchange};
use crate::config::{self, ConfigError, Errors};
use crate::matching::{Router, Unreachable};

impl Bypasses {
    /// Warns of routes that get no requests, which is an error if it leaves a backend unguarded.
    pub(in crate::gateway) fn warnings(
        &self,
        routes: &[&config::Route],
        router: &Router,
        errors: &mut Errors,
    ) -> Vec<ConfigError> {
        let mut warnings = Vec::new();
        for (index, why) in router.unreachable() {
            let problem = never_matches(routes, index, why);
            match why {
                Unreachable::ShadowedBy(earlier)
                    if self.protects(index, earlier, Lacking::Protective, router) =>
                {
                    errors.add(problem);
                }
                Unreachable::EmptyTimeWindow if self.guards.binary_search(&index).is_ok() => {
                    errors.add(problem);
                }
                _ => warnings.push(problem),
            }
        }
        warnings.extend(self.refused_paths(routes, router));
        warnings
    }

    /// Warns of routes whose own literal path the path guard would refuse with 400.
    fn refused_paths(&self, routes: &[&config::Route], router: &Router) -> Vec<ConfigError> {
        let mut exchange = blank_exchange();
        // Thousands of routes may have one path, and only the first that matches is checked.
        let mut winners = HashMap::new();
        let warning = |(index, route): (usize, &&config::Route)| {
            let (path, guard) = route.condition.path_starts().find_map(|start| {
                let head = &mut exchange.request.head;
                head.method = route.condition.first_method().cloned().unwrap_or_default();
                head.set_path(&start.literal).ok()?;
                let guard = head.viewed(&exchange.facts, |request| {
                    let winner = winners
                        .entry((request.method.clone(), start.literal.clone()))
                        .or_insert_with(|| router.find(request).map(|found| found.index));
                    (*winner == Some(index)).then(|| self.mistaken_for(index, request, router))?
                });
                Some((start.literal, guard?))
            })?;
            let cause = format!(
                "route `{}` answers {path} with 400: some backends would read it as a request of \
                 route `{}`",
                *route.id, *routes[guard].id
            );
            let fix = "if the backend minds letter case and a trailing slash, set \
                       `exact-paths = true` on its upstream; or move this route above that one";
            Some(route.condition.location.error(cause).with_fix(fix))
        };
        let suspects = routes.iter().enumerate().filter(|_| !self.guards.is_empty());
        suspects.filter_map(warning).collect()
    }
}

fn never_matches(routes: &[&config::Route], index: usize, why: Unreachable) -> ConfigError {
    let (cause, fix) = match why {
        Unreachable::ShadowedBy(earlier) => (
            format!("route `{}` comes first and takes all its requests", *routes[earlier].id),
            "move it above that route, narrow that route's `match`, or set `enabled = false`",
        ),
        Unreachable::EmptyTimeWindow => {
            ("`after` is not earlier than `before`".into(), "swap them")
        }
        Unreachable::ZeroWeight => ("its weight is 0".into(), "raise it, or set `enabled = false`"),
    };
    let id = &routes[index].id;
    id.location.error(format!("route `{}` can never match: {cause}", **id)).with_fix(fix)
}
