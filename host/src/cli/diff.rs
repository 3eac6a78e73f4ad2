//! `gatewright diff`

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use serde_json::json;

use super::print;
use super::stand_ins::environment_or_stand_in;
use crate::config::{Config, Download, Draft, FilePath, Plugin};
use crate::gateway::outline::{Outline, Outlined, changes};
use crate::matching::Router;
use crate::runtime::hash::Hash;
use crate::sandbox::Code;

#[derive(Args)]
pub(super) struct Diff {
    /// The configuration as it is
    old: PathBuf,
    /// The configuration as it is to be
    new: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Diff {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let (old, new) = (read(&self.old)?, read(&self.new)?);
        let mut changes = changes(Outlined(&old.1, &old.2), Outlined(&new.1, &new.2));
        changes.iter_mut().for_each(|it| it.redact(&[&old.0.location, &new.0.location]));
        if self.json {
            print(format_args!("{:#}", json!({ "changes": changes })));
        } else if changes.is_empty() {
            print("Nothing changes in meaning.");
        } else {
            changes.iter().for_each(print);
        }
        Ok(())
    }
}

/// Compiles and contacts nothing, so `check` may still refuse the file.
fn read(path: &Path) -> anyhow::Result<(Config, Outline, Router)> {
    let config = Draft::load(path, &environment_or_stand_in)?.finish()?;
    let enabled = config.routes.iter().filter(|route| route.enabled);
    let router =
        Router::new(enabled.map(|route| Arc::new(route.condition.value.clone())).collect());
    let hash = |path: &FilePath, download: &Option<Download>| match download {
        Some(Download::Url(source)) => Some(Hash(source.sha256.0)),
        Some(Download::Oci(source)) => Some(source.identity()),
        None => Code::read(path).ok().map(Hash::of),
    };
    let hashes = |plugin: &Plugin| {
        let candidate = plugin.candidate.as_ref().and_then(|it| hash(&it.path, &it.download));
        [plugin.path.as_ref().and_then(|path| hash(path, &plugin.download)), candidate]
    };
    let outline = Outline::of(&config, &router, hashes);
    Ok((config, outline, router))
}
