//! The last configuration from a server that the gateway served, kept for a start without it.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{ConfigServer, write_whole};
use crate::config::include::Documents;
use crate::runtime::hash::Hash;

const VERSION: u64 = 1;

pub(crate) struct LastGood {
    pub(crate) saved_at: String,
    pub(crate) documents: Arc<Documents>,
}

impl ConfigServer {
    /// Not under `server.data-dir`, which only the copy itself could tell.
    pub(crate) fn copy_path(&self) -> PathBuf {
        let url = self.origin.url().map(|url| url.as_str()).unwrap_or_default();
        let hash = Hash::of(url.as_bytes()).to_string();
        self.origin.folder().join(format!("data/last-good-{}.json", &hash[..16]))
    }

    /// None if no gateway has served this URL from this folder.
    pub(crate) fn read_copy(&self) -> Result<Option<LastGood>, String> {
        let path = self.copy_path();
        let unusable = |cause| format!("cannot use the copy in {}: {cause}", path.display());
        let bytes = match std::fs::read(&path) {
            Ok(bytes) => bytes,
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            Err(cause) => return Err(unusable(cause.to_string())),
        };
        // The parser's own message may quote the file.
        let damaged = |_| unusable("it is damaged".into());
        let stored: Value = serde_json::from_slice(&bytes).map_err(damaged)?;
        let version = u64::deserialize(&stored["version"]).map_err(damaged)?;
        if version != VERSION {
            let cause = format!("it has format {version}, and this gateway knows {VERSION}");
            return Err(unusable(cause));
        }
        let saved_at = String::deserialize(&stored["saved_at"]).map_err(damaged)?;
        let documents = Documents::deserialize(&stored["documents"]).map_err(damaged)?;
        Ok(Some(LastGood { saved_at, documents: Arc::new(documents) }))
    }

    /// The documents are as the server sent them, so the copy holds no variable's value.
    pub(super) fn write_copy(&self, documents: &Documents) -> Result<(), String> {
        let saved_at = format!("{:.0}", jiff::Timestamp::now());
        let stored = json!({ "version": VERSION, "saved_at": saved_at, "documents": documents });
        write_whole(&self.copy_path(), format!("{stored:#}").as_bytes())
    }
}
