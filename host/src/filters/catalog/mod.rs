//! Turns the file's plugins and filter entries into filters that are ready to run.

mod limits;
mod logins;
mod logouts;
mod overview;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use self::overview::PluginOverview;
use super::rollout::{RolloutFilter, Trial};
use super::{login, may_protect, native};
use crate::chain::{Chain, Filter, Step};
use crate::config::{
    self, Config, ConfigError, FilePath, FilterEntry, Located, OnError, ResolvedFilter, Sha256,
};
use crate::exchange::{Attributes, Caller, Reserved};
use crate::sandbox::{
    Code, Grants, Hash, Plugin, PluginEntry, PluginFilter, Profile, Refusal, Runtime, Services,
    bundled,
};

/// The plugins of one generation, by name.
#[derive(Default)]
pub(crate) struct Plugins(HashMap<String, Versions>);

struct Versions {
    current: Arc<Plugin>,
    candidate: Option<(Arc<Plugin>, Trial)>,
}

/// Every filter entry of a file, at its index.
pub(crate) struct Catalog {
    filters: Vec<Arc<dyn Filter>>,
    pub(crate) plugins: Plugins,
    pub(crate) reserved: Reserved,
    /// The names of the cookies that hold logins.
    pub(crate) login_cookies: Vec<String>,
}

struct Loader<'a> {
    runtime: &'a Arc<Runtime>,
    services: &'a Arc<Services>,
    previous: Option<&'a Plugins>,
    plugins: Plugins,
    reserved: Reserved,
    /// Keyed by plugin and settings, so that identical entries share one configured filter.
    configured: HashMap<(String, String), Arc<dyn Filter>>,
}

impl Catalog {
    pub(crate) async fn load(
        config: &Config,
        runtime: &Arc<Runtime>,
        services: &Arc<Services>,
        previous: Option<&Plugins>,
    ) -> Result<Self, ConfigError> {
        let mut loader = Loader {
            runtime,
            services,
            previous,
            plugins: Plugins::default(),
            reserved: Reserved::default(),
            configured: HashMap::new(),
        };
        for name in &config.server.reserved_headers {
            let refuse = |cause| config.location.error(format!("server.reserved-headers: {cause}"));
            loader.reserved.add(name.clone()).map_err(refuse)?;
        }
        for declared in &config.plugins {
            loader.load_declared(declared)?;
        }
        let mut filters = Vec::with_capacity(config.filters.len());
        for entry in &config.filters {
            filters.push(loader.filter(entry).await?);
        }
        for versions in loader.plugins.0.values() {
            versions.current.release_instances();
            versions.candidate.iter().for_each(|(plugin, _)| plugin.release_instances());
        }
        logouts::check(config)?;
        loader.reserved.add_user_issuer();
        let login_cookies = logins::check(config, &filters)?;
        let catalog =
            Self { filters, plugins: loader.plugins, reserved: loader.reserved, login_cookies };
        limits::check(config, &catalog)?;
        Ok(catalog)
    }

    /// Builds a route's chain. `route` names the route in error messages, `captures` lists its
    /// capture names, and `earlier` is its chain before a reload.
    pub(crate) fn chain(
        &self,
        entries: &[ResolvedFilter],
        route: &str,
        captures: Option<&[&str]>,
        earlier: Option<&Chain>,
    ) -> Result<Chain, ConfigError> {
        let step = |resolved: &ResolvedFilter| {
            let filter = self.filters[resolved.entry.index].clone();
            if let Some(captures) = captures {
                filter.templates().iter().try_for_each(|it| it.check_captures(route, captures))?;
            }
            Ok(Step::new(filter, resolved, may_protect(&resolved.entry.name)))
        };
        Ok(Chain::new(entries.iter().map(step).collect::<Result<_, ConfigError>>()?, earlier))
    }

    /// Whether the entry's filter can set an attribute of this name.
    pub(crate) fn may_set_attribute(&self, entry: &FilterEntry, name: &str) -> bool {
        const OF_A_KEY: [&str; 3] = ["consumer", "consumer.rate", "consumer.burst"];
        const OF_A_TOKEN: [&str; 3] = [Caller::SUBJECT, Caller::ISSUER, Caller::CLAIMS];
        match (self.filters[entry.index].plugin(), entry.name.as_str()) {
            (Some(plugin), _) if !plugin.is_bundled => {
                !Attributes::is_identity(name) || plugin.names_callers
            }
            (_, "api-key") => OF_A_KEY.contains(&name),
            (_, "keycloak-jwt" | "oidc-login") => OF_A_TOKEN.contains(&name),
            (_, "logging") => name == "correlation-id",
            _ => false,
        }
    }

    pub(crate) fn sets_request_header(&self, entry: &FilterEntry, name: &http::HeaderName) -> bool {
        self.filters[entry.index].sets_request_header(name)
    }
}

impl Plugins {
    pub(crate) fn current(&self) -> impl Iterator<Item = &Arc<Plugin>> {
        self.0.values().map(|versions| &versions.current)
    }

    /// Logs each shadow's totals, if they have changed.
    pub(crate) fn report_trials(&self) {
        let candidates = self.0.values().filter_map(|versions| versions.candidate.as_ref());
        candidates.for_each(|(_, trial)| trial.report());
    }
}

impl Loader<'_> {
    fn load_declared(&mut self, declared: &config::Plugin) -> Result<(), ConfigError> {
        let name = &declared.name;
        let (code, grants) = match (&declared.path, bundled::named(name)) {
            (Some(path), _) => (self.compile(path, declared.sha256.as_ref())?, Grants::default()),
            (None, Some(bundled)) => {
                check_pin(bundled.component, declared.sha256.as_ref())?;
                (self.compile_bundled(bundled, name)?, bundled.grants())
            }
            (None, None) => {
                let cause = format!("plugin `{}` has no `path`, and is not a bundled one", **name);
                return Err(name.location.error(cause).with_fix("add `path = \"FILE.wasm\"`"));
            }
        };
        let (grants, is_bundled) = (grants.adjusted(&declared.allow), declared.path.is_none());
        let current = self.plugin(name, code, declared.limits, grants, is_bundled);
        let candidate = declared.candidate.as_ref().map(|candidate| {
            let code = self.compile(&candidate.path, candidate.sha256.as_ref())?;
            let earlier = self.earlier(name).and_then(|versions| versions.candidate.as_ref());
            let earlier = earlier.filter(|(plugin, _)| plugin.code.hash == code.hash);
            let trial = Trial::new(name, candidate.rollout, earlier.map(|(_, trial)| trial));
            let ledger = earlier.map(|(it, _)| it.profile.ledger.clone()).unwrap_or_default();
            let profile = Profile {
                is_candidate: true,
                is_bundled: false,
                ledger,
                ..Profile::clone(&current.profile)
            };
            Ok::<_, ConfigError>((Plugin::new(self.runtime, code, profile), trial))
        });
        let versions = Versions { candidate: candidate.transpose()?, current };
        self.plugins.0.insert(name.value.clone(), versions);
        Ok(())
    }

    fn earlier(&self, name: &str) -> Option<&Versions> {
        self.previous?.0.get(name)
    }

    fn plugin(
        &self,
        name: &str,
        code: Arc<Code>,
        limits: config::PluginLimits,
        grants: Grants,
        is_bundled: bool,
    ) -> Arc<Plugin> {
        let earlier = self.earlier(name).map(|versions| &versions.current.profile);
        let profile = Profile {
            name: name.into(),
            is_candidate: false,
            is_bundled,
            limits,
            grants,
            services: self.services.clone(),
            metrics: earlier.map(|it| it.metrics.clone()).unwrap_or_default(),
            ledger: earlier.map(|it| it.ledger.clone()).unwrap_or_default(),
        };
        Plugin::new(self.runtime, code, profile)
    }

    fn compile(
        &self,
        path: &FilePath,
        pin: Option<&Located<Sha256>>,
    ) -> Result<Arc<Code>, ConfigError> {
        let bytes = Code::read(path).map_err(|error| {
            let fix = "build the plugin, or correct `path`; it is relative to this file";
            path.location.error(format!("cannot read {path}: {error}")).with_fix(fix)
        })?;
        check_pin(&bytes, pin)?;
        let refuse = |cause| path.location.error(format!("{path} is not a plugin: {cause}"));
        self.runtime.compile(&bytes).map_err(refuse)
    }

    fn compile_bundled(
        &self,
        bundled: &bundled::Bundled,
        name: &Located<String>,
    ) -> Result<Arc<Code>, ConfigError> {
        let refuse =
            |cause| name.location.error(format!("the bundled plugin cannot load: {cause}"));
        self.runtime.compile(bundled.component).map_err(refuse)
    }

    async fn filter(&mut self, entry: &FilterEntry) -> Result<Arc<dyn Filter>, ConfigError> {
        let name = &entry.name;
        if !self.plugins.0.contains_key(name.as_str()) {
            if let Some((_, build, _)) =
                native::ALL.iter().find(|(known, ..)| *known == name.as_str())
            {
                return build(&entry.settings);
            }
            if let Some((_, build, _)) =
                login::ALL.iter().find(|(known, ..)| *known == name.as_str())
            {
                return build(&entry.settings, self.services);
            }
            let bundled = bundled::named(name).ok_or_else(|| self.unknown(name))?;
            let code = self.compile_bundled(bundled, name)?;
            let current = self.plugin(name, code, Default::default(), bundled.grants(), true);
            self.plugins.0.insert(name.value.clone(), Versions { current, candidate: None });
        }
        let versions = &self.plugins.0[name.as_str()];
        if *entry.on_error == OnError::Continue && versions.current.profile.grants.identity {
            let cause = format!(
                "`{}` says who the caller is, so a request must not go on when it fails",
                **name
            );
            return Err(entry.on_error.location.error(cause).with_fix("remove `on-error`"));
        }
        let key = (name.value.clone(), entry.settings.to_json());
        if let Some(filter) = self.configured.get(&key) {
            return Ok(filter.clone());
        }
        let current = configure(&versions.current, entry, &key.1, &mut self.reserved).await?;
        let filter: Arc<dyn Filter> = match &versions.candidate {
            None => Arc::new(current),
            Some((plugin, trial)) => {
                // A shadow changes nothing, and so reserves nothing.
                let mut unused = Reserved::default();
                let reserved = if trial.is_shadow() { &mut unused } else { &mut self.reserved };
                let candidate = configure(plugin, entry, &key.1, reserved).await?;
                Arc::new(RolloutFilter { current, candidate, trial: trial.clone() })
            }
        };
        self.configured.insert(key, filter.clone());
        Ok(filter)
    }

    fn unknown(&self, name: &Located<String>) -> ConfigError {
        let built_in = (native::ALL.iter().map(|(name, ..)| *name))
            .chain(login::ALL.iter().map(|(name, ..)| *name))
            .chain(bundled::ALL.iter().map(|it| it.name));
        let fix = match config::nearest(
            name,
            self.plugins.0.keys().map(String::as_str).chain(built_in.map(|it| it as &str)),
        ) {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!(
                "add [plugins.{}] with the `path` of its .wasm file, or remove the entry",
                **name
            ),
        };
        name.location
            .error(format!("there is no filter or plugin named `{}`", **name))
            .with_fix(fix)
    }
}

async fn configure(
    plugin: &Arc<Plugin>,
    entry: &FilterEntry,
    settings: &str,
    reserved: &mut Reserved,
) -> Result<PluginFilter, ConfigError> {
    let who = if plugin.profile.is_candidate { "the candidate of plugin" } else { "plugin" };
    let who = format!("{who} `{}`", plugin.profile.name);
    let configured = PluginEntry::configure(plugin, settings.to_owned(), reserved).await;
    configured.map(|entry| PluginFilter(Arc::new(entry))).map_err(|refusal| match refusal {
        Refusal::Settings(why) => entry.settings.refusal(&format!("{why} (refused by {who})")),
        Refusal::Failed(why) => {
            let cause = entry.settings.redact(&format!("{who} failed in `configure`: {why}"));
            entry
                .name
                .location
                .error(cause)
                .with_fix("correct the plugin, or raise the limit that it passed")
        }
    })
}

fn check_pin(bytes: &[u8], pin: Option<&Located<Sha256>>) -> Result<(), ConfigError> {
    let Some(pin) = pin else { return Ok(()) };
    let hash = Hash::of(bytes);
    if hash.is(**pin) {
        return Ok(());
    }
    let cause = format!("the plugin is not the one that `sha256` pins: its hash is {hash}");
    Err(pin
        .location
        .error(cause)
        .with_fix("restore the pinned file, or update `sha256` if the change is meant"))
}
