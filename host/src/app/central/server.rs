//! The server that has the configuration.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::access::{Fetcher, setting};
use crate::client::{Limits, Url};
use crate::config::file::{MAX_DOCUMENT_BYTES, decode_document};
use crate::config::include::{Documents, MAX_DOCUMENTS, included_by};
use crate::config::origin::http_url;
use crate::config::{ConfigError, Origin, Time};
use crate::runtime::background;

const FOLDER: &str = "GATEWRIGHT_CONFIG_DIR";
const TIMEOUT: &str = "GATEWRIGHT_CONFIG_TIMEOUT";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
/// As long as a local file must be quiet.
const PAUSE_BETWEEN_READS: Duration = Duration::from_millis(200);
const MAX_READS: usize = 5;

#[derive(Clone)]
pub(crate) struct ConfigServer {
    pub(crate) origin: Origin,
    /// As it was given: it may hold a password.
    pub(super) url: Url,
    /// For reading all the documents once.
    timeout: Duration,
}

pub(super) type Fetched = Result<Arc<Documents>, ConfigError>;

/// A fetch on a thread of its own. Waiting for it can be given up, and taken up again.
pub(in crate::app) type Fetch = BoxFuture<'static, Fetched>;

impl ConfigServer {
    pub(super) fn new(url: &str) -> anyhow::Result<Self> {
        let url = http_url(url).map_err(|cause| anyhow::anyhow!("-c: {cause}"))?;
        let timeout = setting(TIMEOUT).map(|text| text.parse::<Time>()).transpose();
        let timeout = timeout.map_err(|cause| anyhow::anyhow!("{TIMEOUT}: {cause}"))?;
        let folder = setting(FOLDER).map(PathBuf::from).unwrap_or_default();
        let origin = Origin::remote(url.clone(), folder);
        Ok(Self { origin, url, timeout: timeout.map_or(DEFAULT_TIMEOUT, |it| it.0) })
    }

    /// Fetches the main document and all that it includes. What differs from `known` is accepted
    /// once two reads agree: it may have been half written, or partly from before a commit.
    pub(in crate::app) fn fetch(&self, known: Option<Arc<Documents>>) -> Fetch {
        let (server, (done, outcome)) = (self.clone(), oneshot::channel());
        let _ = background::spawn("fetch", async move || {
            let _ = done.send(server.read_until_stable(known).await);
        });
        let cause = "the thread that fetches it crashed, or could not start";
        let no_thread = ConfigError::in_file(self.origin.name(), cause);
        Box::pin(async { outcome.await.unwrap_or(Err(no_thread)) })
    }

    async fn read_until_stable(&self, mut last: Option<Arc<Documents>>) -> Fetched {
        for _ in 0..MAX_READS {
            let documents = self.read_once().await?;
            if let Some(same) = last.filter(|last| *last == documents) {
                return Ok(same);
            }
            last = Some(documents);
            tokio::time::sleep(PAUSE_BETWEEN_READS).await;
        }
        Err(self.failure(format!("it was different each of {MAX_READS} times")))
    }

    /// Reads all the documents, within the timeout.
    pub(crate) async fn read_once(&self) -> Fetched {
        tokio::time::timeout(self.timeout, self.read_all()).await.unwrap_or_else(|_| {
            let error = self.failure(format!("no whole answer within {:?}", self.timeout));
            Err(error.with_fix(format!("if the server is only slow, raise {TIMEOUT}")))
        })
    }

    async fn read_all(&self) -> Fetched {
        let fetcher = Fetcher::new(Some(&self.url)).map_err(|cause| self.failure(cause))?;
        // Longer than the timeout for all documents, whose error has the better fix.
        let limits = Limits { time: self.timeout * 2, bytes: MAX_DOCUMENT_BYTES };
        let (mut documents, mut bytes) = (Documents::new(), 0);
        let mut wanted = vec![self.origin.clone()];
        while let Some(origin) = wanted.pop() {
            let Some(url) = origin.url().filter(|url| !documents.contains_key(url.as_str())) else {
                continue;
            };
            let body = fetcher.get(url, limits).await.map_err(|cause| self.failure(cause))?;
            bytes += body.len();
            let text = decode_document(&body, origin.name())?;
            wanted.extend(included_by(&text, &origin).into_iter().rev());
            documents.insert(url.to_string(), text);
            if documents.len() > MAX_DOCUMENTS || bytes > MAX_DOCUMENT_BYTES {
                let mebibytes = MAX_DOCUMENT_BYTES >> 20;
                let cause = format!("it has more than {MAX_DOCUMENTS} files or {mebibytes}MiB");
                return Err(self.failure(cause));
            }
        }
        Ok(Arc::new(documents))
    }

    fn failure(&self, cause: String) -> ConfigError {
        let cause = cause.strip_prefix(&format!("GET {}: ", self.origin)).unwrap_or(&cause);
        ConfigError::in_file(self.origin.name(), format!("cannot fetch the configuration: {cause}"))
    }
}
