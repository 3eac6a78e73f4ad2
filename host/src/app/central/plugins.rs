//! Plugins that are given by URL. Each is downloaded once, and kept under its hash.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::access::Fetcher;
use super::{ConfigSnapshot, write_whole};
use crate::client::{Limits, without_secrets};
use crate::config::{ConfigError, Download, Draft, FilePath, inputs};
use crate::runtime::hash::Hash;
use crate::sandbox::Code;
use crate::state::DataDir;
use crate::telemetry::log;

const FOLDER: &str = "plugins";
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

/// Makes the path of each plugin that has a URL lead to its file, and tells whether all downloads
/// succeeded. Nothing is downloaded for a configuration that has errors already.
pub(crate) async fn provide(
    Draft { config, errors }: &mut Draft,
    snapshot: &ConfigSnapshot,
    data: &DataDir,
    missing: Missing<'_>,
) -> bool {
    let had_errors = !errors.is_empty();
    for plugin in &mut config.plugins {
        let name = plugin.name.clone();
        for (download, file) in plugin.downloads() {
            file.path = data.path(FOLDER).join(download.file_name());
            inputs::ignore(file);
            match Code::read(file).is_ok_and(|bytes| Hash::of(bytes).0 == download.sha256.0) {
                true => {}
                false if had_errors => errors.leave_out("plugins", &name),
                false => {
                    let obtained = obtain(download, file, snapshot, missing).await;
                    errors.check_part("plugins", &name, obtained);
                }
            }
        }
    }
    had_errors || errors.is_empty()
}

async fn obtain(
    download: &Download,
    file: &mut FilePath,
    snapshot: &ConfigSnapshot,
    missing: Missing<'_>,
) -> Result<(), ConfigError> {
    let place = &download.url.location;
    match missing {
        Missing::Keep => {}
        Missing::DownloadTo(folder) => file.path = folder.join(download.file_name()),
        Missing::Refuse => {
            let error = place.error(format!("the plugin is not kept in {file} yet"));
            return Err(error.with_fix("leave out --offline, or put the file there"));
        }
    }
    write_whole(file, &fetch(download, snapshot).await?).map_err(|cause| {
        place.error(cause).with_fix("set server.data-dir to a folder that may be written")
    })
}

async fn fetch(download: &Download, snapshot: &ConfigSnapshot) -> Result<Vec<u8>, ConfigError> {
    let Download { url, sha256 } = download;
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
