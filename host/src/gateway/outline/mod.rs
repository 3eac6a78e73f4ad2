//! What a configuration means, in a form that is small to keep and holds no value of a setting.
//! `gatewright diff` and a reload compare two of these.

mod changes;
mod guards;
mod samples;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use self::changes::{Change, changes};
use crate::config::{self, Action, Config, Digests, OnError, ResolvedFilter};
use crate::filters::may_protect;
use crate::matching::{Router, Unreachable};
use crate::runtime::hash::Hash;
use crate::sandbox::{Grants, bundled};

pub(crate) struct Outline {
    /// The enabled ones, as the router has them.
    routes: Vec<Route>,
    /// What runs for a request that no declared route takes.
    defaults: Vec<Filter>,
    has_service_routes: bool,
    plugins: BTreeMap<String, Plugin>,
    /// Of all else.
    settings: Digests,
}

/// An outline, with a router of its routes.
#[derive(Clone, Copy)]
pub(crate) struct Outlined<'a>(pub(crate) &'a Outline, pub(crate) &'a Router);

struct Route {
    id: String,
    /// Its `match` as JSON, from which sample requests are made. It is never shown.
    condition: Box<str>,
    keys: Digests,
    answer: Answer,
    filters: Vec<Filter>,
    /// Why it can never match.
    hidden: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Forwards,
    Refuses,
    Other,
}

struct Filter {
    entry: Arc<Entry>,
    /// Of each `when` and `unless`.
    conditions: Box<[u64]>,
}

struct Entry {
    id: String,
    name: String,
    may_protect: bool,
    is_optional: bool,
    settings: Digests,
}

#[derive(Default)]
struct Plugin {
    /// Of its current version and of its candidate. The inner value is none if the file cannot be read.
    hashes: [Option<Option<Hash>>; 2],
    grants: Grants,
    files: Vec<String>,
}

impl Outline {
    /// `router` has the enabled routes. `hashes` gives those of a plugin's two versions.
    pub(crate) fn of(
        config: &Config,
        router: &Router,
        hashes: impl Fn(&config::Plugin) -> [Option<Hash>; 2],
    ) -> Self {
        let entries = Vec::from_iter(config.filters.iter().map(|entry| {
            Arc::new(Entry {
                id: entry.id.shown(),
                name: entry.name.shown(),
                may_protect: may_protect(&entry.name),
                is_optional: *entry.on_error == OnError::Continue,
                settings: entry.settings.digests(),
            })
        }));
        let filter = |it: &ResolvedFilter| {
            let conditions =
                it.when.iter().map(|it| it.digest()).chain(it.unless.iter().map(|it| !it.digest()));
            Filter { entry: entries[it.entry.index].clone(), conditions: conditions.collect() }
        };
        let enabled = config.routes.iter().filter(|route| route.enabled);
        let mut routes = Vec::from_iter(enabled.map(|route| Route {
            id: route.id.shown(),
            condition: route.condition_as_json().into(),
            keys: route.digests.clone(),
            answer: match &route.action {
                Action::Upstream(_) | Action::Files(_) => Answer::Forwards,
                Action::Respond(respond) if respond.status.as_u16() >= 400 => Answer::Refuses,
                Action::Respond(_) | Action::Redirect(_) | Action::Health => Answer::Other,
            },
            filters: route.filters.iter().map(filter).collect(),
            hidden: None,
        }));
        for (index, why) in router.unreachable() {
            routes[index].hidden = Some(match why {
                Unreachable::ShadowedBy(earlier) => {
                    format!("route `{}` takes all its requests", routes[earlier].id)
                }
                Unreachable::EmptyTimeWindow => "`after` is not earlier than `before`".into(),
                Unreachable::ZeroWeight => "its weight is 0".into(),
            });
        }
        let plugin = |plugin: &config::Plugin| {
            let [current, candidate] = hashes(plugin);
            let own = bundled::named(&plugin.name).filter(|_| plugin.path.is_none());
            let outline = Plugin {
                hashes: [
                    plugin.path.as_ref().map(|_| current),
                    plugin.candidate.as_ref().map(|_| candidate),
                ],
                grants: own.map_or_else(Grants::default, |it| it.grants()).adjusted(&plugin.allow),
                files: plugin.files.keys().cloned().collect(),
            };
            (plugin.name.value.clone(), outline)
        };
        Self {
            routes,
            defaults: config.default_filters.iter().map(filter).collect(),
            has_service_routes: config.discovery.service_routes().is_some(),
            plugins: config.plugins.iter().map(plugin).collect(),
            settings: config.digests.clone(),
        }
    }
}
