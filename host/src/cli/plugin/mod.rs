//! `gatewright plugin`: from an empty folder to a tested component.

mod build;
mod capture;
mod inspect;
mod language;
mod new;
mod registry;
mod watch;

use std::path::Path;

use anyhow::{Context, anyhow};
use clap::Subcommand;

pub(super) use self::new::{make_or_find_empty, write_rust_project};
use super::ConfigFile;
use super::cases::PluginTest;
use crate::sandbox::Code;

/// Where in a project `build` puts the component, in every language.
pub(super) const COMPONENT: &str = "plugin.wasm";

#[derive(Subcommand)]
pub(super) enum Plugin {
    /// Start a project with a filter, its tests and a gateway.toml
    New(new::New),
    /// Build a project's component as plugin.wasm
    Build(build::Build),
    /// Run a file of cases against a built component, in the real sandbox
    Test(PluginTest),
    /// Write a case that fails as a filter has in the running gateway
    Capture(capture::Capture),
    /// Show what a component says of itself, its imports and its hash, or why it will not load
    Inspect(inspect::Inspect),
    /// Upload a component to an OCI registry, and print its digest
    Push(registry::Push),
    /// Download a component from an OCI registry
    Pull(registry::Pull),
}

impl Plugin {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        match self {
            Self::New(new) => new.run(),
            Self::Build(build) => build.run().await,
            Self::Test(test) => test.run().await,
            Self::Capture(capture) => capture.run(file).await,
            Self::Inspect(inspect) => inspect.run(),
            Self::Push(push) => push.run().await,
            Self::Pull(pull) => pull.run().await,
        }
    }
}

pub(super) fn read_component(path: &Path) -> anyhow::Result<Vec<u8>> {
    Code::read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub(super) fn will_not_load(path: &Path, cause: &str) -> anyhow::Error {
    anyhow!("{} will not load: {cause}", path.display())
}

pub(super) fn readable_size(bytes: usize) -> String {
    match bytes.div_ceil(1024) {
        kibibytes @ ..1024 => format!("{kibibytes} KiB"),
        kibibytes => format!("{:.1} MiB", kibibytes as f64 / 1024.0),
    }
}
