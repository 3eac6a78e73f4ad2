//! Plugins from OCI registries. A record beside the kept files says which file a reference last stood
//! for, so a start needs no registry. It is written only once that file serves.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::plugins::{FOLDER, kept_file};
use super::write_whole;
use crate::client::oci::{Manifest, Registry};
use crate::config::oci::OciSource;
use crate::runtime::hash::Hash;
use crate::sandbox::Code;
use crate::state::DataDir;
use crate::telemetry::log;

/// What a reference stood for when it was pulled and checked.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub(crate) struct Record {
    digest: String,
    /// Of the component.
    pub(super) sha256: Hash,
}

/// The versions that tags have moved to, by `OciSource::identity`. They are kept, and yet to serve.
pub(crate) type Offers = HashMap<Hash, Record>;

/// One of `Offers`.
type Move = (Hash, Record);

/// The artifacts of one load.
pub(crate) type Pulled = Vec<(OciSource, Record)>;

fn record_file(source: &OciSource, data: &DataDir) -> PathBuf {
    data.path(FOLDER).join(format!("oci-{}.json", source.identity()))
}

pub(super) fn recorded(source: &OciSource, data: &DataDir) -> Option<Record> {
    serde_json::from_slice(&std::fs::read(record_file(source, data)).ok()?).ok()
}

pub(super) async fn pull(source: &OciSource) -> Result<(Record, Vec<u8>), String> {
    let registry = Registry::of(&source.artifact).await?;
    download(source, &registry, registry.manifest().await?).await
}

async fn download(
    source: &OciSource,
    registry: &Registry,
    manifest: Manifest,
) -> Result<(Record, Vec<u8>), String> {
    let bytes = registry.component(&manifest, source.signed_by.as_ref(), Code::MAX_BYTES).await?;
    Ok((Record { digest: manifest.digest, sha256: Hash::of(&bytes) }, bytes))
}

/// Asks the registries whether the tags of the served plugins have moved.
pub(in crate::app) struct Tags {
    pub(in crate::app) offers: Offers,
    followed: (Pulled, Option<Duration>),
    polls: JoinSet<()>,
    moves: (mpsc::Sender<Move>, mpsc::Receiver<Move>),
}

impl Tags {
    pub(in crate::app) fn new() -> Self {
        Self {
            offers: Offers::new(),
            followed: Default::default(),
            polls: JoinSet::new(),
            moves: mpsc::channel(16),
        }
    }

    /// `served` have begun to serve. Without an interval, the registries are asked only by `ask_now`.
    pub(in crate::app) fn commit(
        &mut self,
        served: Pulled,
        interval: Option<Duration>,
        data: &DataDir,
    ) {
        for (source, record) in
            served.iter().filter(|it| recorded(&it.0, data).as_ref() != Some(&it.1))
        {
            let json = serde_json::json!(record).to_string();
            if let Err(cause) = write_whole(&record_file(source, data), json.as_bytes()) {
                log!(Warn, "the next start needs the plugin's registry", cause = cause);
            }
        }
        self.offers.retain(|identity, offer| {
            served.iter().any(|it| it.0.identity() == *identity && it.1 != *offer)
        });
        let followed = (served, interval);
        if std::mem::replace(&mut self.followed, followed) != self.followed {
            self.polls = JoinSet::new();
            interval.inspect(|_| self.ask_now(data));
        }
    }

    pub(in crate::app) fn ask_now(&mut self, data: &DataDir) {
        let (served, interval) = &self.followed;
        self.polls = JoinSet::new();
        for (source, record) in
            served.iter().filter(|it| it.0.artifact.reference.digest().is_none())
        {
            let latest = self.offers.get(&source.identity()).unwrap_or(record).clone();
            self.polls.spawn(follow(
                source.clone(),
                latest,
                *interval,
                data.clone(),
                self.moves.0.clone(),
            ));
        }
    }

    /// Waits until a tag has a new version that is checked and kept. It loses nothing by being cancelled.
    pub(in crate::app) async fn moved(&mut self) {
        self.offers.extend(self.moves.1.recv().await);
    }
}

async fn follow(
    source: OciSource,
    mut latest: Record,
    interval: Option<Duration>,
    data: DataDir,
    moves: mpsc::Sender<Move>,
) {
    let mut last_failure = None;
    loop {
        match newer(&source, &latest, &data).await {
            Ok(found) => {
                last_failure = None;
                if let Some(record) = found {
                    log!(
                        Info,
                        "a plugin's tag has moved",
                        oci = source.artifact,
                        digest = record.digest
                    );
                    latest = record.clone();
                    let _ = moves.send((source.identity(), record)).await;
                }
            }
            Err(cause) if last_failure.as_ref() == Some(&cause) => {}
            Err(cause) => {
                log!(
                    Warn,
                    "cannot follow a plugin's tag, and its old version serves on",
                    oci = source.artifact,
                    cause = cause
                );
                last_failure = Some(cause);
            }
        }
        let Some(interval) = interval else { return };
        tokio::time::sleep(super::with_jitter(interval)).await;
    }
}

async fn newer(
    source: &OciSource,
    latest: &Record,
    data: &DataDir,
) -> Result<Option<Record>, String> {
    let registry = Registry::of(&source.artifact).await?;
    let manifest = registry.manifest().await?;
    if manifest.digest == latest.digest {
        return Ok(None);
    }
    let (record, bytes) = download(source, &registry, manifest).await?;
    let file = data.path(FOLDER).join(kept_file(record.sha256));
    let written = tokio::task::spawn_blocking(move || write_whole(&file, &bytes)).await;
    written.map_err(|crash| crash.to_string())?.map(|()| Some(record))
}
