//! `acme/` in the data folder: a file for each domain's certificate, and one for each account.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::Context;
use tempfile::NamedTempFile;

use super::Plan;
use super::certificate::Issued;
use crate::runtime::hash::Hash;
use crate::state::DataDir;

pub(super) struct Folder {
    data: DataDir,
    /// Held while an account is read or made, so that the domains share one.
    pub(super) account_lock: tokio::sync::Mutex<()>,
}

impl Folder {
    pub(super) fn new(data: &DataDir) -> Self {
        Self { data: data.clone(), account_lock: Default::default() }
    }

    /// None also for a file that cannot be used, which the next order then replaces.
    pub(super) fn certificate(&self, domain: &str) -> Option<Issued> {
        Issued::parse(fs::read_to_string(self.path(domain)).ok()?).ok()
    }

    pub(super) async fn save_certificate(
        &self,
        domain: &str,
        issued: &Issued,
    ) -> anyhow::Result<()> {
        self.save(domain, issued.text.clone()).await
    }

    pub(super) fn account(&self, plan: &Plan) -> Option<String> {
        fs::read_to_string(self.path(&account_name(plan))).ok()
    }

    pub(super) async fn save_account(
        &self,
        plan: &Plan,
        credentials: String,
    ) -> anyhow::Result<()> {
        self.save(&account_name(plan), credentials).await
    }

    pub(super) fn forget_account(&self, plan: &Plan) {
        let _ = fs::remove_file(self.path(&account_name(plan)));
    }

    fn path(&self, name: &str) -> PathBuf {
        self.data.path("acme").join(format!("{name}.json"))
    }

    /// Replaces the file whole or not at all. Only its owner can read it.
    async fn save(&self, name: &str, text: String) -> anyhow::Result<()> {
        let (data, path) = (self.data.clone(), self.path(name));
        let failure = format!("cannot write {}", path.display());
        let write = move || {
            data.create().map_err(anyhow::Error::msg)?;
            DirBuilder::new().recursive(true).mode(0o700).create(data.path("acme"))?;
            let mut draft = NamedTempFile::new_in(data.path("acme"))?;
            draft.write_all(text.as_bytes())?;
            draft.as_file().sync_all()?;
            draft.persist(path)?;
            anyhow::Ok(())
        };
        tokio::task::spawn_blocking(write).await?.context(failure)
    }
}

/// No domain has an `@`.
fn account_name(Plan { directory, email, .. }: &Plan) -> String {
    let hash = Hash::of(format!("{directory} {}", email.as_deref().unwrap_or_default()));
    format!("account@{}", hex::encode(&hash.0[..8]))
}
