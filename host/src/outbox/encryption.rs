//! Encrypts a kept request's query and headers, any of which may be a credential.
//!
//! The entry's id is the associated data, so that one entry's head cannot pass for another's.

use std::fs;
use std::path::PathBuf;

use anyhow::{anyhow, ensure};

use crate::config::Secret;
use crate::config::outbox::MIN_SECRET_BYTES;
use crate::runtime::cipher::Cipher;
use crate::runtime::random;
use crate::state::DataDir;

/// `outbox.secret` and the key file. The file is read for each batch, so that a deleted or
/// restored one is noticed.
pub(super) struct KeySource {
    secrets: Vec<Secret>,
    file: PathBuf,
}

impl KeySource {
    pub(super) fn new(secrets: &[Secret], folder: &DataDir) -> Self {
        Self { secrets: secrets.into(), file: folder.path("outbox.key") }
    }

    /// The first secret's key, or else the file's. A missing file is made. This blocks.
    pub(super) fn current(&self) -> anyhow::Result<Cipher> {
        if let Some(secret) = self.secrets.first() {
            return derive(secret.expose());
        }
        let made = if self.file.exists() { Ok(()) } else { random::create_secret_file(&self.file) };
        made.map_err(Into::into).and_then(|()| self.read_file()).map_err(|cause| {
            anyhow!("{}: {cause}; restore the file, or set outbox.secret", self.file.display())
        })
    }

    /// Every key that an entry may have been encrypted with. This blocks.
    pub(super) fn all(&self) -> Vec<Cipher> {
        let configured = self.secrets.iter().map(|secret| derive(secret.expose()));
        configured.chain([self.read_file()]).flatten().collect()
    }

    fn read_file(&self) -> anyhow::Result<Cipher> {
        let text = fs::read_to_string(&self.file)?;
        ensure!(text.trim().len() >= MIN_SECRET_BYTES, "it is too short to be a key");
        derive(text.trim())
    }
}

fn derive(secret: &str) -> anyhow::Result<Cipher> {
    Cipher::derive(secret, "gatewright outbox", "request head")
        .map_err(|_| anyhow!("no key can be derived"))
}
