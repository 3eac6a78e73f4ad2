//! Summarizes how each route protects its backend, in a form that is cheap to compare.

use std::collections::HashMap;
use std::hash::Hash;
use std::path::PathBuf;

use http::StatusCode;
use serde_json::Value;

use crate::config::discovery::EndpointSource;
use crate::config::fallback::Substitute;
use crate::config::{self, Action, Config, ResolvedFilter, RespondTable};
use crate::filters::may_protect;
use crate::gateway::dead_conditions::PATH_EDITORS;
use crate::matching::Paths;

pub(super) struct Protection {
    /// The route answers every request with an error, or redirects them all to one fixed place.
    pub(super) refuses: bool,
    backends: Backends,
    filters: Vec<Filter>,
    pub(super) paths: Paths,
    /// The interned settings of the filters that edit the path, in order.
    pub(super) path_edits: Vec<usize>,
}

/// The routes that a guard can protect against.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Scope {
    All,
    Backend(usize),
}

enum Backends {
    /// The interned backends. Empty if the route answers by itself.
    Listed(Vec<usize>),
    /// A registered service. It may be the same backend as any declared upstream.
    Unknown,
}

/// A filter with its settings and conditions interned, so that equal filters compare equal across
/// routes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Filter {
    settings: usize,
    /// The route's `service`, if the filter's verdict depends on it.
    service: Option<usize>,
    conditions: Option<usize>,
    may_protect: bool,
}

/// Which missing filters make another route a bypass of this one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lacking {
    /// Any filter. Used for odd spellings that no ordinary client sends.
    Any,
    /// Only filters that may protect. Used for ordinary requests: a HEAD, or a rewritten path.
    Protective,
}

/// Two upstreams are the same backend if they have one of these in common.
#[derive(PartialEq, Eq, Hash)]
enum Backend<'a> {
    Name(&'a str),
    Endpoint(&'a str, u16),
    Discovered(&'a EndpointSource),
    Folder(PathBuf),
}

struct Numbering<'a> {
    /// Each with its interned backends.
    upstreams: HashMap<&'a str, (&'a config::Upstream, Vec<usize>)>,
    backends: HashMap<Backend<'a>, usize>,
    texts: HashMap<String, usize>,
    /// For each filter entry: its interned settings, and whether its verdict depends on `service`.
    entries: Vec<(usize, bool)>,
}

impl Protection {
    /// One for each of `routes`, and a last for the routes of registered services.
    pub(super) fn of_all(config: &Config, routes: &[&config::Route]) -> Vec<Self> {
        let mut numbering = Numbering::new(config);
        let mut all = Vec::from_iter(routes.iter().map(|route| numbering.protection(route)));
        let has_services = config.discovery.service_routes().is_some();
        all.push(Self {
            refuses: false,
            backends: if has_services { Backends::Unknown } else { Backends::Listed(Vec::new()) },
            filters: numbering.filters(&config.default_filters, ""),
            paths: paths([&config.default_upstream]),
            path_edits: numbering.path_edits(&config.default_filters),
        });
        all
    }

    /// The indexes of the routes that may be guards. It can list too many, but never too few.
    pub(super) fn guards_among(all: &[Self]) -> Vec<usize> {
        let mut forwarding = all.iter().filter(|it| it.forwards());
        let mut shared = forwarding.next().map(|it| it.filters.clone()).unwrap_or_default();
        forwarding.for_each(|it| shared.retain(|filter| it.has(filter)));
        let is_guard = |it: &Self| {
            it.refuses || it.forwards() && it.filters.iter().any(|it| !shared.contains(it))
        };
        (0..all.len() - 1).filter(|&index| is_guard(&all[index])).collect()
    }

    pub(super) fn forwards(&self) -> bool {
        !self.refuses && !matches!(&self.backends, Backends::Listed(listed) if listed.is_empty())
    }

    /// Whether a request meant for this route avoids a protection by taking `other`.
    pub(super) fn is_bypassed_by(&self, other: &Self, lacking: Lacking) -> bool {
        let is_missed = |it: &Filter| (it.may_protect || lacking == Lacking::Any) && !other.has(it);
        let shares_backend = || match (&self.backends, &other.backends) {
            (Backends::Listed(ours), Backends::Listed(theirs)) => {
                ours.iter().any(|backend| theirs.contains(backend))
            }
            _ => self.forwards(),
        };
        other.forwards() && (self.refuses || shares_backend() && self.filters.iter().any(is_missed))
    }

    /// Where to file this route as a guard. Only a route that is in one of these can bypass it.
    pub(super) fn scopes_as_guard(&self) -> Vec<Scope> {
        match &self.backends {
            Backends::Listed(listed) if !self.refuses => {
                listed.iter().copied().map(Scope::Backend).collect()
            }
            _ => vec![Scope::All],
        }
    }

    /// The scopes that this route is in. `None` if it may be in any.
    pub(super) fn scopes(&self) -> Option<Vec<Scope>> {
        let Backends::Listed(listed) = &self.backends else { return None };
        Some(listed.iter().copied().map(Scope::Backend).chain([Scope::All]).collect())
    }

    pub(super) fn protective_filters(&self) -> Vec<Filter> {
        self.filters.iter().copied().filter(|it| it.may_protect).collect()
    }

    fn has(&self, filter: &Filter) -> bool {
        let always = Filter { conditions: None, ..*filter };
        self.filters.iter().any(|own| own == filter || *own == always)
    }
}

impl<'a> Numbering<'a> {
    fn new(config: &'a Config) -> Self {
        let mut users = HashMap::<Backend, usize>::new();
        for backend in config.upstreams.iter().flat_map(backends) {
            *users.entry(backend).or_default() += 1;
        }
        let mut numbers = HashMap::new();
        let upstreams = HashMap::from_iter(config.upstreams.iter().map(|upstream| {
            // The name stands for the endpoints that no other upstream has, which may be many.
            let shared = backends(upstream).filter(|it| users[it] > 1);
            let all = shared.chain([Backend::Name(upstream.name.as_str())]);
            (upstream.name.as_str(), (upstream, all.map(|it| number(&mut numbers, it)).collect()))
        }));
        let mut texts = HashMap::new();
        let entries = Vec::from_iter(config.filters.iter().map(|entry| {
            let settings = entry.settings.to_json();
            let minds_service = *entry.name == "api-key" && may_have_scoped_keys(&settings);
            let text = format!("{} {:?} {settings}", *entry.name, *entry.on_error);
            (number(&mut texts, text), minds_service)
        }));
        Self { upstreams, backends: numbers, texts, entries }
    }

    fn protection(&mut self, route: &'a config::Route) -> Protection {
        let (targets, status) = match &route.action {
            Action::Upstream(targets) => (&targets[..], None),
            Action::Respond(respond) => (&[][..], Some(respond.status)),
            Action::Redirect(_) | Action::Files(_) | Action::Health => (&[][..], None),
        };
        let spare = route.fallback.iter().filter_map(|fallback| match &fallback.substitute {
            Substitute::Upstream { name, path: None, .. } => Some(name),
            _ => None,
        });
        let names = targets.iter().map(|target| &target.name).chain(spare);
        let upstreams = Vec::from_iter(names.filter_map(|it| self.upstreams.get(it.as_str())));
        let status = route.filters.iter().find_map(fixed_status).or(status);
        let mut backends = Vec::from_iter(upstreams.iter().flat_map(|it| &it.1).copied());
        if let Action::Files(files) = &route.action {
            let root = files.root.canonicalize().unwrap_or_default();
            backends.push(number(&mut self.backends, Backend::Folder(root)));
        }
        Protection {
            refuses: status.is_some_and(|status| status.as_u16() >= 400) || turns_away(route),
            backends: Backends::Listed(backends),
            paths: paths(upstreams.iter().map(|it| it.0)),
            filters: self.filters(&route.filters, &route.service),
            path_edits: self.path_edits(&route.filters),
        }
    }

    fn path_edits(&self, filters: &[ResolvedFilter]) -> Vec<usize> {
        let editors = filters.iter().filter(|it| PATH_EDITORS.contains(&it.entry.name.as_str()));
        editors.map(|it| self.entries[it.entry.index].0).collect()
    }

    fn filters(&mut self, filters: &[ResolvedFilter], service: &str) -> Vec<Filter> {
        // None of these changes which response a request gets.
        let counts = |it: &&ResolvedFilter| {
            !matches!(it.entry.name.as_str(), "cache" | "compress" | "logging" | "mirror")
        };
        Vec::from_iter(filters.iter().filter(counts).map(|filter| {
            let (settings, minds_service) = self.entries[filter.entry.index];
            let when = filter.when.iter().map(|it| format!("when {}", it.to_json()));
            let unless = filter.unless.iter().map(|it| format!("unless {}", it.to_json()));
            let conditions =
                Some(String::from_iter(when.chain(unless))).filter(|it| !it.is_empty());
            Filter {
                settings,
                may_protect: may_protect(&filter.entry.name),
                service: minds_service.then(|| number(&mut self.texts, service.to_owned())),
                conditions: conditions.map(|text| number(&mut self.texts, text)),
            }
        }))
    }
}

fn backends(upstream: &config::Upstream) -> impl Iterator<Item = Backend<'_>> {
    (upstream.endpoints.iter().map(|it| Backend::Endpoint(canonical(&it.url.host), it.url.port)))
        .chain(upstream.discover.iter().map(|it| Backend::Discovered(&it.value.source)))
}

fn number<T: Eq + Hash>(known: &mut HashMap<T, usize>, value: T) -> usize {
    let next = known.len();
    *known.entry(value).or_insert(next)
}

fn paths<'a>(upstreams: impl IntoIterator<Item = &'a config::Upstream>) -> Paths {
    match upstreams.into_iter().map(|it| it.exact_paths).reduce(|a, b| a && b) {
        Some(true) => Paths::Exact,
        _ => Paths::Unknown,
    }
}

fn canonical(host: &str) -> &str {
    if matches!(host, "localhost" | "::1") { "127.0.0.1" } else { host }
}

/// Whether the route redirects a whole subtree, such as `/admin/**`, to one place outside it.
fn turns_away(route: &config::Route) -> bool {
    let Action::Redirect(redirect) = &route.action else { return false };
    let to = redirect.to.to_lowercase();
    let mut areas = route.condition.path_starts().filter(|start| start.is_open);
    !to.contains('{') && areas.any(|area| !to.contains(&area.literal.to_lowercase()))
}

/// The status of a `respond` filter that answers every request.
fn fixed_status(filter: &ResolvedFilter) -> Option<StatusCode> {
    if *filter.entry.name != "respond" || !filter.when.is_empty() || !filter.unless.is_empty() {
        return None;
    }
    Some(filter.entry.settings.read::<RespondTable>().ok()?.check().ok()?.status)
}

/// Whether an `api-key` entry may accept a key on one route and refuse it on another. This can be
/// ruled out only if its keys are inline and none has `services`.
fn may_have_scoped_keys(settings: &str) -> bool {
    let is_scoped = |key: &Value| key.get("services").is_some();
    match &serde_json::from_str::<Value>(settings).unwrap_or_default()["keys"] {
        Value::Array(keys) => keys.iter().any(is_scoped),
        key => key.is_null() || is_scoped(key),
    }
}
