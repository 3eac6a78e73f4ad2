//! The gateway's own filters, and the catalog that makes a filter of each entry in the file.

mod catalog;
mod login;
pub(crate) mod native;
mod rollout;

use std::sync::Arc;

pub(crate) use catalog::{Catalog, PluginOverview, Plugins};

use crate::chain::Filter;
use crate::config::schema::{Describe, derived};
use crate::config::{ConfigError, Settings};
use crate::sandbox::{PluginEntry, PluginFilter, Services, bundled};

type BuildWithServices = fn(&Settings, &Services) -> Result<Arc<dyn Filter>, ConfigError>;

/// The gateway's own filters that call an issuer or an upstream.
fn with_services() -> impl Iterator<Item = &'static (&'static str, BuildWithServices, Describe)> {
    login::ALL.iter().chain(native::WITH_SERVICES)
}

/// The names that a filter entry can use without a `[plugins.NAME]`.
fn built_in_names() -> impl Iterator<Item = &'static str> {
    let own = native::ALL.iter().map(|it| it.0).chain(with_services().map(|it| it.0));
    own.chain(bundled::ALL.iter().map(|it| it.name))
}

pub(crate) fn is_built_in(name: &str) -> bool {
    built_in_names().any(|known| known == name)
}

/// The name of each built-in filter, and the schema of its settings as schemars derives it.
pub(crate) fn settings_schemas() -> serde_json::Result<Vec<(&'static str, serde_json::Value)>> {
    let native = native::ALL.iter().map(|(name, _, describe)| (*name, Ok(derived(*describe))));
    let calling = with_services().map(|(name, _, describe)| (*name, Ok(derived(*describe))));
    let bundled = bundled::ALL.iter().map(|it| (it.name, serde_json::from_str(it.settings_schema)));
    native.chain(calling).chain(bundled).map(|(name, schema)| Ok((name, schema?))).collect()
}

/// The versions of a plugin that serve a filter's requests. A shadow serves none.
pub(crate) fn serving_entries(filter: &dyn Filter) -> impl Iterator<Item = &Arc<PluginEntry>> {
    let rollout = filter.downcast_ref::<rollout::RolloutFilter>();
    let current = rollout.map(|it| &it.current).or(filter.downcast_ref::<PluginFilter>());
    let candidate = rollout.filter(|it| !it.trial.is_shadow()).map(|it| &it.candidate);
    current.into_iter().chain(candidate).map(|version| &version.0)
}

/// Whether the named filter may refuse a request, or hide data from the client or the upstream.
pub(crate) fn may_protect(name: &str) -> bool {
    const HARMLESS: [&str; 11] = [
        "cache",
        "compress",
        "grpc-web",
        "logging",
        "mirror",
        "response-headers",
        "rewrite-location",
        "rewrite-path",
        "secure-headers",
        "set-status",
        "strip-prefix",
    ];
    !HARMLESS.contains(&name)
}
