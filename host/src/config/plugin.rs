//! `[plugins.NAME]`: a component, its limits, its grants, and the version on trial beside it.

use std::time::Duration;

use serde::Deserialize;

use super::download::{self, Download};
use super::names::check_name;
use super::units::{GIB, KIB, MIB, count, size, time};
use super::{ConfigError, FilePath, Issuer, Located, Upstream, debug_as_place, unknown_name};

const DEFAULT_SAMPLE: f64 = 10.0;

#[derive(Clone, PartialEq)]
pub(crate) struct Plugin {
    pub(crate) name: Located<String>,
    /// `None` adjusts the bundled plugin of this name. Whether there is one is not checked here.
    pub(crate) path: Option<FilePath>,
    pub(crate) download: Option<Download>,
    pub(crate) sha256: Option<Located<Sha256>>,
    pub(crate) limits: PluginLimits,
    pub(crate) allow: Allow,
    pub(crate) candidate: Option<Candidate>,
}
debug_as_place!(Plugin, name.location);

impl Plugin {
    pub(crate) fn local_files(&self) -> impl Iterator<Item = &FilePath> {
        self.files().filter(|(_, download)| download.is_none()).map(|(file, _)| file)
    }

    pub(crate) fn downloaded(&self) -> impl Iterator<Item = &FilePath> {
        self.files().filter(|(_, download)| download.is_some()).map(|(file, _)| file)
    }

    fn files(&self) -> impl Iterator<Item = (&FilePath, Option<&Download>)> {
        let own = self.path.iter().map(|path| (path, self.download.as_ref()));
        own.chain(self.candidate.iter().map(|it| (&it.path, it.download.as_ref())))
    }

    /// Its versions that are given by URL, each with the path that is to lead to its file.
    pub(crate) fn downloads(&mut self) -> impl Iterator<Item = (&Download, &mut FilePath)> {
        let candidate = self.candidate.as_mut();
        let candidate = candidate.and_then(|it| it.download.as_ref().zip(Some(&mut it.path)));
        self.download.as_ref().zip(self.path.as_mut()).into_iter().chain(candidate)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Sha256(pub(crate) [u8; 32]);

impl TryFrom<String> for Sha256 {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let mut hash = [0; 32];
        hex::decode_to_slice(text, &mut hash)
            .map_err(|_| "expected 64 hexadecimal digits, as sha256sum prints them")?;
        Ok(Self(hash))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct PluginLimits {
    #[serde(deserialize_with = "time")]
    pub(crate) cpu: Duration,
    #[serde(deserialize_with = "time")]
    pub(crate) time: Duration,
    /// From one WebAssembly page to all that a 32-bit guest can address.
    #[serde(deserialize_with = "size::<_, { 64 * KIB }, { GIB.saturating_mul(4) }>")]
    pub(crate) memory: usize,
    #[serde(deserialize_with = "size::<_, 0, { usize::MAX }>")]
    pub(crate) body: usize,
    #[serde(deserialize_with = "size::<_, 0, { usize::MAX }>")]
    pub(crate) store: usize,
    /// Calls at once, per worker.
    #[serde(deserialize_with = "count::<_, 1, 100_000>")]
    pub(crate) instances: usize,
    /// Streams at once, per worker.
    #[serde(deserialize_with = "count::<_, 1, 100_000>")]
    pub(crate) streams: usize,
}

impl Default for PluginLimits {
    fn default() -> Self {
        Self {
            cpu: Duration::from_millis(50),
            time: Duration::from_secs(10),
            memory: 64 * MIB,
            body: MIB,
            store: 16 * MIB,
            instances: 256,
            streams: 512,
        }
    }
}

/// `None` leaves a grant as the plugin comes: denied, unless a bundled plugin needs it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Allow {
    pub(crate) upstreams: Option<Grant>,
    pub(crate) issuers: Option<Grant>,
    pub(crate) read: Option<Grant>,
    pub(crate) write: Option<Grant>,
    pub(crate) identity: Option<bool>,
}

/// What a plugin may use, of one kind. The default is nothing.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Grant {
    All,
    Only(Vec<String>),
}

impl Grant {
    /// The store through which plugins read the gateway's own API keys.
    pub(crate) const API_KEYS: &str = "api-keys";

    pub(crate) fn allows(&self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.iter().any(|granted| granted == name),
        }
    }
}

impl Default for Grant {
    fn default() -> Self {
        Self::Only(Vec::new())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Candidate {
    pub(crate) path: FilePath,
    pub(crate) download: Option<Download>,
    pub(crate) sha256: Option<Located<Sha256>>,
    pub(crate) rollout: Rollout,
}

/// Both numbers are percentages of requests, from 0 to 100.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rollout {
    Shadow { sample: f64 },
    Share(f64),
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct PluginTable {
    path: Option<FilePath>,
    url: Option<Located<String>>,
    sha256: Option<Located<Sha256>>,
    #[serde(default)]
    limits: PluginLimits,
    #[serde(default)]
    allow: AllowTable,
    candidate: Option<Located<CandidateTable>>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct AllowTable {
    upstreams: Option<Vec<Located<String>>>,
    issuers: Option<Vec<Located<String>>>,
    read: Option<Vec<Located<String>>>,
    write: Option<Vec<Located<String>>>,
    identity: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct CandidateTable {
    path: Option<FilePath>,
    url: Option<Located<String>>,
    sha256: Option<Located<Sha256>>,
    #[serde(default)]
    shadow: bool,
    sample: Option<Located<Percent>>,
    share: Option<Located<Percent>>,
}

#[derive(Deserialize)]
#[serde(try_from = "f64")]
struct Percent(f64);

impl TryFrom<f64> for Percent {
    type Error = &'static str;

    fn try_from(number: f64) -> Result<Self, Self::Error> {
        (0.0..=100.0).contains(&number).then_some(Self(number)).ok_or("must be from 0 to 100")
    }
}

impl PluginTable {
    pub(super) fn check(
        self,
        name: Located<String>,
        upstreams: &[Upstream],
        issuers: &[Issuer],
    ) -> Result<Plugin, ConfigError> {
        let Self { path, url, sha256, limits, allow, candidate } = self;
        let (path, download) = download::check(path, url, sha256.as_ref())?;
        let upstreams = upstreams.iter().map(|upstream| upstream.name.as_str());
        let issuers = issuers.iter().map(|issuer| issuer.name.as_str());
        let allow = Allow {
            upstreams: grant(allow.upstreams, |name| exists("upstream", name, upstreams.clone()))?,
            issuers: grant(allow.issuers, |name| exists("issuer", name, issuers.clone()))?,
            read: grant(allow.read, check_store)?,
            write: grant(allow.write, check_writable_store)?,
            identity: allow.identity,
        };
        let candidate = candidate.map(check_candidate).transpose()?;
        Ok(Plugin { name, path, download, sha256, limits, allow, candidate })
    }
}

fn grant(
    names: Option<Vec<Located<String>>>,
    check: impl Fn(&Located<String>) -> Result<(), ConfigError>,
) -> Result<Option<Grant>, ConfigError> {
    let Some(names) = names else { return Ok(None) };
    names.iter().filter(|name| name.as_str() != "*").try_for_each(check)?;
    if names.iter().any(|name| name.as_str() == "*") {
        return Ok(Some(Grant::All));
    }
    Ok(Some(Grant::Only(names.into_iter().map(|name| name.value).collect())))
}

fn exists<'a>(
    kind: &str,
    name: &Located<String>,
    known: impl Iterator<Item = &'a str> + Clone,
) -> Result<(), ConfigError> {
    if known.clone().any(|known| known == name.as_str()) {
        return Ok(());
    }
    Err(unknown_name(kind, name, known))
}

fn check_store(name: &Located<String>) -> Result<(), ConfigError> {
    if name.as_str() == "own" {
        let error = name.location.error("the store \"own\" cannot be granted");
        return Err(error.with_fix("remove it: every plugin has its own store already"));
    }
    check_name(name).map_err(|cause| name.location.error(cause))
}

fn check_writable_store(name: &Located<String>) -> Result<(), ConfigError> {
    if name.as_str() == Grant::API_KEYS {
        let error = name.location.error("the store \"api-keys\" can only be read");
        return Err(error.with_fix("move it to `allow.read`; `gatewright key` changes keys"));
    }
    check_store(name)
}

fn check_candidate(table: Located<CandidateTable>) -> Result<Candidate, ConfigError> {
    let CandidateTable { path, url, sha256, shadow, sample, share } = table.value;
    let (Some(path), download) = download::check(path, url, sha256.as_ref())? else {
        let error = table.location.error("the candidate has no component");
        return Err(error.with_fix("add path, or url and sha256"));
    };
    let rollout = match (shadow, sample, share) {
        (true, sample, None) => {
            Rollout::Shadow { sample: sample.map_or(DEFAULT_SAMPLE, |sample| sample.value.0) }
        }
        (false, None, Some(share)) => Rollout::Share(share.value.0),
        (true, _, Some(share)) => {
            let error = share.location.error("a candidate cannot have both shadow and share");
            return Err(error.with_fix("keep shadow to compare it, or share to let it serve"));
        }
        (false, Some(sample), _) => {
            let error = sample.location.error("sample applies only with shadow = true");
            return Err(error.with_fix("remove sample, or use shadow = true without share"));
        }
        (false, None, None) => {
            let error = table.location.error("the candidate would get no requests");
            return Err(error.with_fix("add shadow = true, or share = PERCENT"));
        }
    };
    Ok(Candidate { path, download, sha256, rollout })
}
