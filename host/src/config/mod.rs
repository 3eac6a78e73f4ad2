//! gateway.toml: text in, checked values out.
//!
//! Text becomes a tree of `Node`s, each with its [`Location`] and its variables expanded. Serde
//! reads the tree into a struct per table, which the rest of the gateway uses, and from which the
//! [`schema`] is derived. Where keys must be resolved or combined, that struct is a `…Table`, and
//! `check` makes a second one that holds the results and derefs to it.
//! Whatever has a place lacks `Debug`, since its value may be a secret from a variable.
//! A load collects its mistakes in [`Errors`], and the files that it reads in [`inputs`].

pub(crate) mod acme;
pub(crate) mod admin;
mod assembly;
pub(crate) mod balancing;
pub(crate) mod broker;
pub(crate) mod central;
mod chains;
pub(crate) mod cors;
pub(crate) mod credentials;
mod deserializer;
mod digest;
pub(crate) mod discovery;
mod document;
mod download;
mod endpoint;
mod error;
mod error_page;
mod errors;
mod excerpt;
pub(crate) mod fallback;
pub(crate) mod file;
mod files;
mod filter;
pub(crate) mod glob;
pub(crate) mod include;
pub(crate) mod inputs;
pub(crate) mod issuer;
mod listener;
mod location;
mod names;
mod node;
pub(crate) mod oci;
pub(crate) mod origin;
pub(crate) mod outbox;
mod overview;
pub(crate) mod plan;
mod plugin;
pub(crate) mod policy;
mod recovery;
pub(crate) mod redis;
mod respond;
mod route;
pub(crate) mod schema;
mod secrets;
mod server;
mod settings;
pub(crate) mod statuses;
mod stubbed;
pub(crate) mod template;
#[cfg(test)]
mod tests;
pub(crate) mod token_scope;
pub(crate) mod tracing;
mod units;
mod upstream;
mod values;
mod variables;
pub(crate) mod wildcard;

use std::path::Path;

use serde::de::DeserializeOwned;

pub(crate) use self::deserializer::from_node;
pub(crate) use self::digest::Digests;
pub(crate) use self::document::{Config, Draft, main_text};
pub(crate) use self::download::{Download, UrlSource};
pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::error::ConfigError;
pub(crate) use self::error_page::ErrorPage;
pub(crate) use self::errors::Errors;
pub(crate) use self::files::Files;
pub(crate) use self::filter::{Alternatives, FilterEntry, OnError, ResolvedFilter};
pub(crate) use self::issuer::{Issuer, KeySource};
pub(crate) use self::listener::{Certificate, Listener, ListenerTls, RedirectToHttps, covers};
pub(crate) use self::location::Location;
pub(crate) use self::names::{Entries, Header, nearest, unknown_name};
pub(crate) use self::origin::Origin;
pub(crate) use self::overview::RouteOverview;
pub(crate) use self::plugin::{Allow, Grant, Granted, Plugin, PluginLimits, Rollout, Sha256};
pub(crate) use self::redis::Redis;
pub(crate) use self::respond::{Redirect, Respond, RespondTable, final_status};
pub(crate) use self::route::{Action, Overridden, Route, RouteCors};
pub(crate) use self::secrets::sounds_secret;
pub(crate) use self::server::{AccessFormat, Log, LogFormat, Server, ServerLimits, ServerTimeouts};
pub(crate) use self::settings::Settings;
pub(crate) use self::stubbed::IssuerStub;
pub(crate) use self::units::{ByteSize, Count, Percentage, Size, Time};
pub(crate) use self::upstream::{Protocol, Upstream, UpstreamTls};
pub(crate) use self::values::{FilePath, Located, Secret};
use self::variables::Lookup;

/// The value of a variable in this process's environment.
pub(crate) fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

/// Reads any TOML text with gateway.toml's rules and errors, and variables from the environment.
pub(crate) fn read<T: DeserializeOwned>(text: &str, path: &Path) -> Result<T, ConfigError> {
    read_with(text, path, &environment)
}

pub(crate) fn read_with<T: DeserializeOwned>(
    text: &str,
    path: &Path,
    variables: Lookup<'_>,
) -> Result<T, ConfigError> {
    node::Node::parse_strictly(text, path, variables)?.read()
}

/// Refuses what a route's `match` may not be.
pub(crate) fn check_condition(
    table: &toml::Value,
    variables: Lookup<'_>,
) -> Result<(), ConfigError> {
    let text = format!("match = {table}");
    let root = node::Node::parse_strictly(&text, Path::new("match"), variables)?;
    root.get("match").map_or(Ok(()), |entry| filter::condition(&entry.value).map(drop))
}

/// For a type that keeps the `table` it was checked from, so that it need not repeat plain keys.
macro_rules! deref_to_table {
    ($type:ident, $table:ident) => {
        impl std::ops::Deref for $type {
            type Target = $table;

            fn deref(&self) -> &$table {
                &self.table
            }
        }
    };
}
pub(crate) use deref_to_table;
