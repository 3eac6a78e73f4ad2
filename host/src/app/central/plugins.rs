//! Plugins that are given by `url` or by `oci`. Each is downloaded once, and kept under its hash.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::access::Fetcher;
use super::artifacts::{self, Offers, Pulled, Record};
use super::{ConfigSnapshot, write_whole};
use crate::client::{Limits, without_secrets};
use crate::config::{ConfigError, Download, Draft, FilePath, UrlSource, inputs};
use crate::runtime::hash::Hash;
use crate::sandbox::Code;
use crate::state::DataDir;
use crate::telemetry::log;

pub(super) const FOLDER: &str = "plugins";
const LIMITS: Limits = Limits { time: Duration::from_secs(120), bytes: Code::MAX_BYTES };
/// Beside those in use, so that going back to an earlier version needs no network.
const SPARE_FILES: usize = 16;

/// What to do about a plugin that is not kept yet.
#[derive(Clone, Copy)]
pub(crate) enum Missing<'a> {
    /// Download it to the data folder.
    Keep,
    /// Download it to this folder, and leave the data folder as it is.
    DownloadTo(&'a Path),
    Refuse,
}

/// What `provide` has found.
pub(crate) struct Provided {
    /// Whether all downloads succeeded.
    pub(crate) is_whole: bool,
    pub(crate) pulled: Pulled,
}

pub(super) fn kept_file(sha256: Hash) -> String {
    format!("{sha256}.wasm")
}

/// Makes the path of each plugin that is downloaded lead to its file. Nothing is downloaded for a
/// configuration that has errors already.
pub(crate) async fn provide(
    Draft { config, errors }: &mut Draft,
    snapshot: &ConfigSnapshot,
    data: &DataDir,
    offers: &Offers,
    missing: Missing<'_>,
) -> Provided {
    let (had_errors, kept, mut pulled) = (!errors.is_empty(), data.path(FOLDER), Pulled::new());
    for plugin in &mut config.plugins {
        let name = plugin.name.clone();
        for (download, file) in plugin.downloads() {
            let (sha256, mut record) = match download {
                Download::Url(source) => (Some(Hash(source.sha256.0)), None),
                Download::Oci(source) => {
                    let record = offers
                        .get(&source.identity())
                        .cloned()
                        .or_else(|| artifacts::recorded(source, data));
                    (record.as_ref().map(|record| record.sha256), record)
                }
            };
            file.path = sha256.map_or_else(|| kept.clone(), |sha256| kept.join(kept_file(sha256)));
            inputs::ignore(file);
            match sha256.is_some() && Code::read(file).ok().map(Hash::of) == sha256 {
                true => {}
                false if had_errors => errors.leave_out("plugins", &name),
                false => {
                    let obtained = obtain(download, file, &kept, snapshot, missing).await;
                    record = errors.check_part("plugins", &name, obtained).flatten();
                }
            }
            if let (Download::Oci(source), Some(record)) = (download, record) {
                pulled.push(((**source).clone(), record));
            }
        }
    }
    Provided { is_whole: had_errors || errors.is_empty(), pulled }
}

async fn obtain(
    download: &Download,
    file: &mut FilePath,
    kept: &Path,
    snapshot: &ConfigSnapshot,
    missing: Missing<'_>,
) -> Result<Option<Record>, ConfigError> {
    let place = file.location.clone();
    let folder = match missing {
        Missing::Keep => kept,
        Missing::DownloadTo(folder) => folder,
        Missing::Refuse => {
            let error = place.error(format!("the plugin is not kept in {file} yet"));
            return Err(error.with_fix("leave out --offline, or start the gateway once"));
        }
    };
    let (record, bytes) = match download {
        Download::Url(source) => (None, fetch(source, snapshot).await?),
        Download::Oci(source) => {
            let refuse = |cause| {
                place.error(format!(
                    "cannot pull the plugin {}: {cause}",
                    place.quote_part(&source.artifact.to_string())
                ))
            };
            let (record, bytes) = artifacts::pull(source).await.map_err(refuse)?;
            (Some(record), bytes)
        }
    };
    file.path = folder.join(kept_file(Hash::of(&bytes)));
    inputs::ignore(file);
    write_whole(file, &bytes).map(|()| record).map_err(|cause| {
        place.error(cause).with_fix("set server.data-dir to a folder that may be written")
    })
}

async fn fetch(source: &UrlSource, snapshot: &ConfigSnapshot) -> Result<Vec<u8>, ConfigError> {
    let UrlSource { url, sha256 } = source;
    let get = async { Fetcher::new(snapshot.server().map(|it| &it.url))?.get(url, LIMITS).await };
    let bytes = get.await.map_err(|cause: String| {
        // `redact` would not know the URL without its query.
        let shown = without_secrets(url);
        let cause = cause.strip_prefix(&format!("GET {shown}: ")).unwrap_or(&cause);
        let shown = url.location.quote_part(&shown);
        url.location.error(format!("cannot download the plugin {shown}: {cause}"))
    })?;
    let hash = Hash::of(&bytes);
    if hash.0 != sha256.0 {
        let cause = format!("the download is not the one that `sha256` pins: its hash is {hash}");
        let fix = "correct `url`, or update `sha256` if the change is meant";
        return Err(sha256.location.error(cause).with_fix(fix));
    }
    Ok(bytes)
}

/// Removes the oldest of the kept files that are not `in_use`.
pub(in crate::app) fn prune(data: &DataDir, in_use: &[PathBuf]) {
    let is_ours = |path: &PathBuf| {
        let hash = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".wasm"));
        hash.is_some_and(|it| it.len() == 64 && it.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    let files = std::fs::read_dir(data.path(FOLDER)).into_iter().flatten().flatten();
    let mut spare: Vec<PathBuf> =
        files.map(|it| it.path()).filter(|it| is_ours(it) && !in_use.contains(it)).collect();
    spare.sort_by_cached_key(|path| Reverse(path.metadata().and_then(|it| it.modified()).ok()));
    for path in spare.iter().skip(SPARE_FILES) {
        if let Err(cause) = std::fs::remove_file(path) {
            log!(Warn, "cannot remove an unused plugin", file = path.display(), cause = cause);
        }
    }
}
