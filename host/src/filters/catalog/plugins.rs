//! Loads the file's plugins, and has each configure its filters.
//!
//! A load always configures in new instances, so one that fails has not touched those that serve.
//! When all filters are configured, each version of a plugin is compared with the one being served.
//! If nothing differs that an instance can have seen (code, limits, grants, files, the upstreams and issuers
//! that it is granted, the reserved headers, and its filters' settings), the served one stays, with
//! its instances. It then has exactly the filters of the new file, so unused ones cannot pile up.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use crate::chain::Filter;
use crate::config::{
    self, ConfigError, Errors, FilePath, FilterEntry, Located, OnError, PluginLimits, Sha256,
};
use crate::exchange::Reserved;
use crate::filters::rollout::{RolloutFilter, Trial};
use crate::runtime::carryover::{Carryover, Inherit, Revision};
use crate::runtime::hash::Hash;
use crate::sandbox::bundled::{self, Bundled};
use crate::sandbox::{
    Buffering, Code, DataFiles, Grants, Plugin, PluginEntry, PluginFilter, Profile, Refusal,
    Runtime, Services,
};

/// The plugins of one generation, by name.
#[derive(Default)]
pub(crate) struct Plugins(pub(super) HashMap<String, Versions>);

pub(super) struct Versions<V = Arc<Version>> {
    pub(super) current: V,
    pub(super) candidate: Option<(V, Trial)>,
}

/// One version of a plugin, with its filters.
pub(super) struct Version {
    pub(super) plugin: Arc<Plugin>,
    /// By their settings as JSON, so that identical entries share one.
    filters: BTreeMap<String, PluginFilter>,
    /// Of everything but `filters`.
    revision: Revision,
}

pub(super) struct PluginLoader<'a> {
    pub(super) runtime: &'a Arc<Runtime>,
    pub(super) services: &'a Services,
    pub(super) carryover: &'a Carryover,
    pub(super) loaded: HashMap<String, Versions<Version>>,
    pub(super) reserved: Reserved,
}

impl Plugins {
    pub(crate) fn current(&self) -> impl Iterator<Item = &Arc<Plugin>> {
        self.0.values().map(|versions| &versions.current.plugin)
    }

    /// The SHA-256 of the plugin of this name, and of its candidate.
    pub(crate) fn hashes(&self, name: &str) -> [Option<Hash>; 2] {
        let Some(Versions { current, candidate }) = self.0.get(name) else { return [None; 2] };
        [Some(current), candidate.as_ref().map(|(it, _)| it)].map(|it| Some(it?.plugin.code.hash))
    }

    /// Gives each worker an instance of every version that is about to serve for the first time.
    pub(super) async fn warm_up(&self) {
        for Versions { current, candidate } in self.0.values() {
            let serving = candidate.as_ref().filter(|(_, trial)| !trial.is_shadow());
            for version in [Some(current), serving.map(|(it, _)| it)].into_iter().flatten() {
                version.plugin.warm_up(version.filters.values().map(|it| &*it.0).collect()).await;
            }
        }
    }

    /// Logs each shadow's totals, if they have changed.
    pub(crate) fn report_trials(&self) {
        let candidates = self.0.values().filter_map(|versions| versions.candidate.as_ref());
        candidates.for_each(|(_, trial)| trial.report());
    }

    /// The filter for an entry whose settings its plugin has accepted.
    pub(super) fn filter(&self, entry: &FilterEntry) -> Option<Arc<dyn Filter>> {
        let (versions, settings) = (self.0.get(entry.name.as_str())?, entry.settings.to_json());
        let current = versions.current.filters.get(&settings)?.clone();
        let Some((candidate, trial)) = &versions.candidate else { return Some(Arc::new(current)) };
        let candidate = candidate.filters.get(&settings)?.clone();
        Some(Arc::new(RolloutFilter { current, candidate, trial: trial.clone() }))
    }

    /// Changes when the plugin or its candidate does. Empty if there is no such plugin.
    pub(super) fn revisions(&self, name: &str) -> Vec<Revision> {
        let Some(Versions { current, candidate }) = self.0.get(name) else { return Vec::new() };
        candidate.iter().map(|(it, _)| it.revision).chain([current.revision]).collect()
    }
}

impl PluginLoader<'_> {
    pub(super) fn load_declared(&mut self, declared: &config::Plugin) -> Result<(), ConfigError> {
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
        let grants = grants.adjusted(&declared.allow);
        let bundled = bundled::named(name).filter(|_| declared.path.is_none());
        let profile = self.profile(name, declared.limits, grants, bundled);
        let json = declared
            .buffer_json
            .map_or(profile.buffering, |is_on| is_on.then_some(Buffering::Json));
        let buffering = declared.buffer_body.then_some(Buffering::Any).or(json);
        let files = DataFiles::load(&declared.files, self.carryover)?;
        let profile = Profile { files, captures: declared.capture, buffering, ..profile };
        let current_hash = code.hash;
        check_needs(&code, &profile, name)?;
        let candidate = declared.candidate.as_ref().map(|candidate| {
            let code = self.compile(&candidate.path, candidate.sha256.as_ref())?;
            check_needs(&code, &profile, name)?;
            // A candidate's results last as long as its code does.
            let key = format!("{} {}", **name, code.hash);
            let trial = self.carryover.carry(&key, Trial::new(name, candidate.rollout));
            let stats = self.carryover.get_or(&key, Default::default);
            let own = Profile { is_candidate: true, is_bundled: false, stats, ..profile.clone() };
            let role = if code.hash == current_hash { " as its own candidate" } else { "" };
            Ok::<_, ConfigError>((self.version(code, own, role), Trial::clone(&trial)))
        });
        let (candidate, current) = (candidate.transpose()?, self.version(code, profile, ""));
        self.loaded.insert(name.value.clone(), Versions { current, candidate });
        Ok(())
    }

    /// Loads a bundled plugin that the file uses without a `[plugins.NAME]`.
    pub(super) fn load_bundled(
        &mut self,
        bundled: &Bundled,
        name: &Located<String>,
    ) -> Result<(), ConfigError> {
        let profile = self.profile(name, PluginLimits::default(), bundled.grants(), Some(bundled));
        let current = self.version(self.compile_bundled(bundled, name)?, profile, "");
        self.loaded.insert(name.value.clone(), Versions { current, candidate: None });
        Ok(())
    }

    /// Has the entry's plugin, and its candidate, configure the entry's settings.
    pub(super) async fn configure(&mut self, entry: &FilterEntry, errors: &mut Errors) {
        let Some(Versions { current, candidate }) = self.loaded.get_mut(entry.name.as_str()) else {
            return;
        };
        if *entry.on_error == OnError::Continue && current.plugin.profile.grants.identity {
            let cause = format!(
                "`{}` says who the caller is, so a request must not go on when it fails",
                *entry.name
            );
            errors.add(entry.on_error.location.error(cause).with_fix("remove `on-error`"));
        }
        if current.configure(entry, &mut self.reserved, errors).await
            && let Some((candidate, trial)) = candidate
        {
            // A shadow changes nothing, and so reserves nothing.
            let mut unused = Reserved::default();
            let reserved = if trial.is_shadow() { &mut unused } else { &mut self.reserved };
            candidate.configure(entry, reserved, errors).await;
        }
    }

    /// Gives the plugins that are to serve, and the headers that they reserve.
    pub(super) fn finish(mut self) -> (Plugins, Arc<Reserved>) {
        self.reserved.add_user_issuer();
        let reserved = Arc::new(self.reserved);
        let carry = |key: &str, version: Version| {
            version.plugin.release_instances();
            version.plugin.profile.services.reserved.get_or_init(|| reserved.clone());
            self.carryover.carry(key, version)
        };
        let plugins = self.loaded.into_iter().map(|(name, Versions { current, candidate })| {
            let key = format!("{name} candidate");
            let candidate = candidate.map(|(version, trial)| (carry(&key, version), trial));
            (name.clone(), Versions { current: carry(&name, current), candidate })
        });
        (Plugins(plugins.collect()), reserved)
    }

    fn profile(
        &self,
        name: &str,
        limits: PluginLimits,
        grants: Grants,
        bundled: Option<&Bundled>,
    ) -> Profile {
        Profile {
            name: name.into(),
            is_candidate: false,
            is_bundled: bundled.is_some(),
            limits: bundled.map_or(limits, |it| it.limits(limits)),
            services: Arc::new(granted(self.services, &grants)),
            grants,
            files: DataFiles::default(),
            metrics: self.carryover.get_or(name, Default::default),
            stats: self.carryover.get_or(name, Default::default),
            version: Arc::default(),
            captures: false,
            buffering: bundled.is_some_and(|it| it.buffers_json).then_some(Buffering::Json),
        }
    }

    /// A version keeps its figures when it is promoted. `role` keeps two uses of one file apart.
    fn version(&self, code: Arc<Code>, profile: Profile, role: &str) -> Version {
        let version = self
            .carryover
            .get_or(&format!("{} {}{role}", profile.name, code.hash), Default::default);
        let plugin = Plugin::new(self.runtime, code, Profile { version, ..profile });
        Version { plugin, filters: BTreeMap::new(), revision: Revision::next() }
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
        bundled: &Bundled,
        name: &Located<String>,
    ) -> Result<Arc<Code>, ConfigError> {
        let refuse =
            |cause| name.location.error(format!("the bundled plugin cannot load: {cause}"));
        self.runtime.compile(bundled.component).map_err(refuse)
    }
}

impl Version {
    /// Tells whether the plugin has accepted the entry's settings.
    async fn configure(
        &mut self,
        entry: &FilterEntry,
        reserved: &mut Reserved,
        errors: &mut Errors,
    ) -> bool {
        let (settings, profile) = (entry.settings.to_json(), &self.plugin.profile);
        if self.filters.contains_key(&settings) {
            return true;
        }
        let who = if profile.is_candidate { "the candidate of plugin" } else { "plugin" };
        let who = format!("{who} `{}`", profile.name);
        match PluginEntry::configure(&self.plugin, settings.clone(), reserved).await {
            Ok(configured) => {
                self.filters.insert(settings, PluginFilter(Arc::new(configured)));
                return true;
            }
            Err(Refusal::Settings(why)) => {
                let error = entry.settings.refusal(&format!("{why} (refused by {who})"));
                errors.add(match undefined_table(&why) {
                    Some((table, name)) => error.about_undefined(table, name),
                    None => error,
                });
            }
            Err(Refusal::Failed(why)) => {
                let cause = entry.settings.redact(&format!("{who} failed in `configure`: {why}"));
                let fix = "correct the plugin, or raise the limit that it passed";
                errors.add(entry.name.location.error(cause).with_fix(fix));
                // Each further entry could take as long as the limits allow, and fail alike.
                errors.leave_out("plugins", &profile.name);
            }
        }
        false
    }
}

impl Inherit for Version {
    fn inherit(self, served: &Arc<Self>) -> Arc<Self> {
        let (ours, theirs) = (&self.plugin.profile, &served.plugin.profile);
        let is_same_plugin = self.plugin.code.hash == served.plugin.code.hash
            && (ours.is_bundled, ours.limits, ours.captures, ours.buffering)
                == (theirs.is_bundled, theirs.limits, theirs.captures, theirs.buffering)
            && ours.grants == theirs.grants
            && ours.files == theirs.files
            && are_the_same(&ours.services, &theirs.services);
        match is_same_plugin {
            true if self.filters.keys().eq(served.filters.keys()) => served.clone(),
            true => Arc::new(Self { revision: served.revision, ..self }),
            false => Arc::new(self),
        }
    }
}

/// A plugin holds only what it is granted, so that a change to anything else leaves it as it is.
fn granted(all: &Services, grants: &Grants) -> Services {
    let upstreams = all.upstreams.iter().filter(|(name, _)| grants.upstreams.allows(name));
    let issuers = all.issuers.iter().filter(|(name, _)| grants.issuers.allows(name));
    Services {
        upstreams: upstreams.map(|(name, it)| (name.clone(), it.clone())).collect(),
        issuers: issuers.map(|(name, it)| (name.clone(), it.clone())).collect(),
        api_keys: all.api_keys.clone(),
        plans: if grants.read.allows(config::Grant::API_KEYS) {
            all.plans.clone()
        } else {
            Arc::default()
        },
        state: all.state.clone(),
        reserved: OnceLock::new(),
    }
}

/// `state` needs no comparing: a change of `[redis]` also replaces `api_keys`.
fn are_the_same(ours: &Services, theirs: &Services) -> bool {
    let parts = |it: &Services| {
        let upstreams = it.upstreams.iter().map(|(name, it)| (name.clone(), it.revision));
        let issuers = it.issuers.iter().map(|(name, it)| (name.clone(), Arc::as_ptr(it)));
        let reserved = it.reserved.get().map(|it| it.iter().cloned().collect::<HashSet<_>>());
        let api_keys = Arc::as_ptr(&it.api_keys);
        (BTreeMap::from_iter(upstreams), BTreeMap::from_iter(issuers), reserved, api_keys)
    };
    parts(ours) == parts(theirs) && ours.plans == theirs.plans
}

/// The `[table.name]` that a refusal misses, if it passes on the host's words for that.
fn undefined_table(refusal: &str) -> Option<(&str, &str)> {
    refusal.split_once("there is no [")?.1.split_once(']')?.0.split_once('.')
}

/// A plugin's manifest only asks. The file must grant.
fn check_needs(code: &Code, profile: &Profile, name: &Located<String>) -> Result<(), ConfigError> {
    let lines = code.manifest.needs.lines_to_add(&profile.grants, &profile.files);
    if lines.is_empty() {
        return Ok(());
    }
    let error = name.location.error(format!("plugin `{}` needs more than it is given", **name));
    Err(error.with_fix(format!(
        "if you trust it, add to [plugins.{}]: {}",
        **name,
        lines.join("; ")
    )))
}

fn check_pin(bytes: &[u8], pin: Option<&Located<Sha256>>) -> Result<(), ConfigError> {
    let Some(pin) = pin else { return Ok(()) };
    let hash = Hash::of(bytes);
    if hash.0 == pin.0 {
        return Ok(());
    }
    let cause = format!("the plugin is not the one that `sha256` pins: its hash is {hash}");
    let fix = "restore the pinned file, or update `sha256` if the change is meant";
    Err(pin.location.error(cause).with_fix(fix))
}
