//! Turns the file's plugins and filter entries into filters that are ready to run.

mod limits;
mod logins;
mod logouts;
mod overview;
mod plugins;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use self::overview::PluginOverview;
use self::plugins::PluginLoader;
pub(crate) use self::plugins::Plugins;
use super::native::CacheFilter;
use super::{built_in_names, is_built_in, may_protect, native, with_services};
use crate::chain::{Chain, Filter, Step};
use crate::config::{self, Alternatives, Config, ConfigError, Errors, FilterEntry, ResolvedFilter};
use crate::exchange::{Attributes, Caller, Reserved};
use crate::runtime::carryover::Carryover;
use crate::runtime::hash::Hash;
use crate::sandbox::{Runtime, Services, bundled};

pub(crate) struct Catalog {
    /// Every filter entry of the file, at its index. One is `None` only in a load that has failed.
    filters: Vec<Option<Arc<dyn Filter>>>,
    /// A hash of each entry and its plugin, for `fingerprint`. Empty if the file has no `cache`.
    hashes: Vec<Hash>,
    pub(crate) plugins: Plugins,
    pub(crate) reserved: Arc<Reserved>,
    /// The names of the cookies that hold logins.
    pub(crate) login_cookies: Vec<String>,
}

impl Catalog {
    pub(crate) async fn load(
        config: &Config,
        runtime: &Arc<Runtime>,
        services: &Services,
        carryover: &Carryover,
        errors: &mut Errors,
    ) -> Self {
        let (loaded, reserved) = Default::default();
        let mut loader = PluginLoader { runtime, services, carryover, loaded, reserved };
        for name in &config.server.reserved_headers {
            let refuse = |cause| config.location.error(format!("server.reserved-headers: {cause}"));
            errors.check(loader.reserved.add(name.clone()).map_err(refuse));
        }
        for declared in &config.plugins {
            errors.check(refuse_replaced_built_in(declared, config));
            if !errors.has_failed("plugins", &declared.name) {
                errors.check_part("plugins", &declared.name, loader.load_declared(declared));
            }
        }
        let mut filters = Vec::with_capacity(config.filters.len());
        for entry in &config.filters {
            filters.push(build(entry, &mut loader, errors).await);
        }
        let (plugins, reserved) = loader.finish();
        for (filter, entry) in filters.iter_mut().zip(&config.filters) {
            *filter = filter.take().or_else(|| plugins.filter(entry));
        }
        if filters.iter().any(Option::is_none) {
            errors.leave_out("routes", "");
        }
        let has_cache = keep_caches(config, &mut filters, carryover);
        let hashes = config.filters.iter().filter(|_| has_cache).map(|it| hash(it, &plugins));
        logouts::check(config, errors);
        let login_cookies = logins::check(config, &filters, errors);
        let catalog = Self { filters, hashes: hashes.collect(), plugins, reserved, login_cookies };
        limits::check(config, &catalog, errors);
        if errors.is_empty() {
            catalog.plugins.warm_up().await;
        }
        catalog
    }

    pub(crate) fn chain(&self, entries: &[ResolvedFilter]) -> Chain {
        let step = |resolved: &ResolvedFilter| {
            let filter = self.filter(&resolved.entry)?.clone();
            Some(Step::new(filter, resolved, may_protect(&resolved.entry.name)))
        };
        Chain::new(entries.iter().filter_map(step).collect())
    }

    /// Refuses templates that use a capture which the route lacks. `route` names it in errors.
    pub(crate) fn check_captures(
        &self,
        entries: &[ResolvedFilter],
        route: &str,
        captures: &[&str],
        errors: &mut Errors,
    ) {
        for filter in entries.iter().filter_map(|it| self.filter(&it.entry)) {
            for template in filter.templates().iter() {
                errors.check(template.check_captures(route, captures));
            }
        }
    }

    /// For a list with a `cache`. It differs after a reload if a filter, its settings, its
    /// conditions or its plugin does.
    pub(crate) fn fingerprint(&self, entries: &[ResolvedFilter]) -> Hash {
        let written = |all: &[Alternatives]| Vec::from_iter(all.iter().map(|it| it.to_json()));
        let describe = |ResolvedFilter { entry, when, unless, .. }: &ResolvedFilter| {
            format!("{} {:?} {:?}", self.hashes[entry.index], written(when), written(unless))
        };
        Hash::of(String::from_iter(entries.iter().map(describe)))
    }

    /// The first of these entries that has an attempt hook.
    pub(crate) fn attempt_filter<'a>(
        &self,
        entries: &'a [ResolvedFilter],
    ) -> Option<&'a FilterEntry> {
        let mut entries = entries.iter().map(|it| &*it.entry);
        entries.find(|entry| self.filter(entry).is_some_and(|it| it.interests().attempt))
    }

    fn filter(&self, entry: &FilterEntry) -> Option<&Arc<dyn Filter>> {
        self.filters[entry.index].as_ref()
    }

    /// Whether the entry's filter can set an attribute of this name.
    pub(crate) fn may_set_attribute(&self, entry: &FilterEntry, name: &str) -> bool {
        const OF_A_KEY: [&str; 5] =
            ["consumer", "consumer.rate", "consumer.burst", "consumer.plan", "consumer.quota"];
        const OF_A_TOKEN: [&str; 3] = [Caller::SUBJECT, Caller::ISSUER, Caller::CLAIMS];
        match (self.filter(entry).and_then(|it| it.plugin()), entry.name.as_str()) {
            (Some(plugin), _) if !plugin.is_bundled => {
                !Attributes::is_identity(name) || plugin.names_callers
            }
            (_, "api-key") => OF_A_KEY.contains(&name),
            (_, "keycloak-jwt" | "oidc-login") => OF_A_TOKEN.contains(&name),
            (_, "basic-auth" | "client-cert") => name == Caller::CONSUMER,
            (_, "forward-auth") => [Caller::SUBJECT, Caller::ISSUER].contains(&name),
            (_, "logging") => name == "correlation-id",
            _ => false,
        }
    }

    pub(crate) fn sets_request_header(&self, entry: &FilterEntry, name: &http::HeaderName) -> bool {
        self.filter(entry).is_some_and(|it| it.sets_request_header(name))
    }
}

/// Builds a native or a login filter. A plugin only configures its filter here, and gives `None`:
/// which instances will serve is known once all its filters are.
async fn build(
    entry: &FilterEntry,
    loader: &mut PluginLoader<'_>,
    errors: &mut Errors,
) -> Option<Arc<dyn Filter>> {
    let name = entry.name.as_str();
    if errors.has_failed("plugins", name) {
        return None;
    }
    if !loader.loaded.contains_key(name) {
        if let Some((_, build, _)) = native::ALL.iter().find(|(known, ..)| *known == name) {
            return errors.check(build(&entry.settings));
        }
        if let Some((_, build, _)) = with_services().find(|(known, ..)| *known == name) {
            return errors.check(build(&entry.settings, loader.services));
        }
        let bundled = errors.check(bundled::named(name).ok_or_else(|| unknown(entry, loader)))?;
        errors.check_part("plugins", name, loader.load_bundled(bundled, &entry.name))?;
    }
    loader.configure(entry, errors).await;
    None
}

fn unknown(FilterEntry { name, .. }: &FilterEntry, loader: &PluginLoader<'_>) -> ConfigError {
    let known =
        loader.loaded.keys().map(String::as_str).chain(built_in_names().map(|it| it as &str));
    let fix = match config::nearest(name, known) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!(
            "add [plugins.{}] with the `path` of its .wasm file, or remove the entry",
            **name
        ),
    };
    let error = name.location.error(format!("there is no filter or plugin named `{}`", **name));
    error.with_fix(fix).about_undefined("plugins", name)
}

/// A plugin with a built-in's name replaces that filter on every route, so only the main file may
/// define one.
fn refuse_replaced_built_in(plugin: &config::Plugin, config: &Config) -> Result<(), ConfigError> {
    let name = &plugin.name;
    if name.location.origin().name() == config.location.origin().name() || !is_built_in(name) {
        return Ok(());
    }
    let cause = format!("an included file cannot change the built-in `{}` for all routes", **name);
    Err(name.location.error(cause).with_fix("rename the plugin, or move it to the main file"))
}

/// Replaces each `cache` by the served one of the same owner and settings, and tells whether there
/// is any. What it holds for a route that has changed is never found again: see `cache_revision`.
fn keep_caches(
    config: &Config,
    filters: &mut [Option<Arc<dyn Filter>>],
    carryover: &Carryover,
) -> bool {
    let mut counts = HashMap::<String, usize>::new();
    for (filter, entry) in filters.iter_mut().zip(&config.filters) {
        if let Some(cache) = filter
            && cache.downcast_ref::<CacheFilter>().is_some()
        {
            let name = format!("{} {}", entry.owner, entry.settings.to_json());
            let number = counts.entry(name.clone()).and_modify(|it| *it += 1).or_default();
            let kept = carryover.get_or(&format!("{name} {number}"), || cache.clone());
            *cache = Arc::clone(&*kept);
        }
    }
    !counts.is_empty()
}

fn hash(FilterEntry { name, id, on_error, settings, .. }: &FilterEntry, plugins: &Plugins) -> Hash {
    let parts =
        (&name.value, &id.value, on_error.value, plugins.revisions(name), settings.to_json());
    Hash::of(format!("{parts:?}"))
}
