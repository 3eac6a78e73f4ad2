//! `[plugins.NAME]`: a component, its limits, its grants, and the version on trial beside it.

use std::collections::BTreeMap;
use std::time::Duration;

use gatewright_rules::limits;
use schemars::JsonSchema;
use serde::Deserialize;

use super::download::{self, Download, Keys};
use super::names::check_name;
use super::units::{ByteSize, Count, GIB, KIB, MIB, NonZeroDuration};
use super::{
    ConfigError, Errors, FilePath, Issuer, Located, Upstream, deref_to_table, unknown_name,
};

const DEFAULT_SAMPLE: f64 = 10.0;

#[derive(Clone, PartialEq)]
pub(crate) struct Plugin {
    pub(crate) name: Located<String>,
    /// `None` adjusts the bundled plugin of this name. Whether there is one is not checked here.
    pub(crate) path: Option<FilePath>,
    pub(crate) download: Option<Download>,
    pub(crate) candidate: Option<Candidate>,
    table: PluginTable,
}
deref_to_table!(Plugin, PluginTable);

impl Plugin {
    /// The files of its versions that are downloaded.
    pub(crate) fn downloaded(&self) -> impl Iterator<Item = &FilePath> {
        let candidate = self.candidate.iter().filter(|it| it.download.is_some());
        let own = self.path.iter().filter(|_| self.download.is_some());
        own.chain(candidate.map(|it| &it.path))
    }

    /// Its versions that are downloaded, each with the path that is to lead to its file.
    pub(crate) fn downloads(&mut self) -> impl Iterator<Item = (&Download, &mut FilePath)> {
        let candidate = self.candidate.as_mut();
        let candidate = candidate.and_then(|it| it.download.as_ref().zip(Some(&mut it.path)));
        self.download.as_ref().zip(self.path.as_mut()).into_iter().chain(candidate)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct PluginLimits {
    /// CPU time per hook call. Default: 50ms.
    #[serde(with = "NonZeroDuration")]
    pub(crate) cpu: Duration,
    /// Time per hook call, waiting included. Default: 10s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) time: Duration,
    /// How long it may read a response on after its client has left. Default: 2m.
    #[serde(with = "NonZeroDuration")]
    pub(crate) drain: Duration,
    // From one WebAssembly page to all that a 32-bit guest can address.
    /// Memory per instance. Default: 64MiB.
    #[serde(with = "ByteSize::<{ 64 * KIB }, { GIB.saturating_mul(4) }>")]
    pub(crate) memory: usize,
    /// A body held in memory. Default: 1MiB.
    #[serde(with = "ByteSize::<0, { usize::MAX }>")]
    pub(crate) body: usize,
    /// The size to which it may fill a store. Default: 16MiB.
    #[serde(with = "ByteSize::<0, { usize::MAX }>")]
    pub(crate) store: usize,
    /// Calls that wait at once, per worker. Default: 256.
    #[serde(with = "Count::<1, 100_000>")]
    pub(crate) instances: usize,
    /// Body streams at once, per worker. Default: 512.
    #[serde(with = "Count::<1, 100_000>")]
    pub(crate) streams: usize,
}

impl Default for PluginLimits {
    fn default() -> Self {
        Self {
            cpu: Duration::from_millis(50),
            time: limits::DEFAULT_TIME,
            drain: Duration::from_secs(120),
            memory: 64 * MIB,
            body: limits::DEFAULT_BODY_BYTES,
            store: limits::DEFAULT_STORE_BYTES,
            instances: 256,
            streams: 512,
        }
    }
}

/// The names in one key of `allow`.
#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
pub(crate) struct Granted(Vec<Located<String>>);

impl Granted {
    pub(crate) fn grant(&self) -> Grant {
        let names = Vec::from_iter(self.0.iter().map(|name| name.value.clone()));
        if names.iter().any(|name| name == "*") { Grant::All } else { Grant::Only(names) }
    }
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

#[derive(Clone, PartialEq)]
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

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct PluginTable {
    /// The component's file.
    path: Option<FilePath>,
    /// In place of `path`, with `sha256`: where to fetch it.
    url: Option<Located<String>>,
    /// In place of `path`, with `digest` or `signed-by`: its reference in an OCI registry.
    oci: Option<Located<String>>,
    /// With `oci`: the digest of the artifact's manifest, as sha256:HEX.
    digest: Option<Located<String>>,
    /// With `oci`: the cosign public key that must have signed it, as PEM text or a file's path.
    signed_by: Option<Located<String>>,
    /// A component with another hash is refused.
    pub(crate) sha256: Option<Located<Sha256>>,
    /// What a call may take.
    #[serde(default)]
    pub(crate) limits: PluginLimits,
    /// What it may reach. In a grant, "*" means all.
    #[serde(default)]
    pub(crate) allow: Allow,
    /// Files that it may read, each by the name that it has under /files.
    #[serde(default)]
    pub(crate) files: BTreeMap<String, FilePath>,
    /// Keep what it was given when it fails, for `gatewright plugin capture`. Default: false.
    #[serde(default)]
    pub(crate) capture: bool,
    /// Read a request's body before the plugin runs, if it is JSON or has no type. Default: false.
    pub(crate) buffer_json: Option<bool>,
    /// Read a request's body before the plugin runs, whatever its type. Default: false.
    #[serde(default)]
    pub(crate) buffer_body: bool,
    /// A second version to try, with either `shadow` or `share`.
    candidate: Option<Located<CandidateTable>>,
}

/// `None` leaves a grant as the plugin comes: denied, unless a bundled plugin needs it.
#[derive(Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Allow {
    /// Upstreams that it may call or choose.
    pub(crate) upstreams: Option<Granted>,
    /// Issuers that it may verify tokens with.
    pub(crate) issuers: Option<Granted>,
    /// Shared stores that it may read.
    pub(crate) read: Option<Granted>,
    /// Shared stores that it may read and write.
    pub(crate) write: Option<Granted>,
    /// Whether it may say who the caller is. Default: false.
    pub(crate) identity: Option<bool>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct CandidateTable {
    /// The component's file.
    path: Option<FilePath>,
    /// In place of `path`, with `sha256`: where to fetch it.
    url: Option<Located<String>>,
    /// In place of `path`, with `digest` or `signed-by`: its reference in an OCI registry.
    oci: Option<Located<String>>,
    /// With `oci`: the digest of the artifact's manifest, as sha256:HEX.
    digest: Option<Located<String>>,
    /// With `oci`: the cosign public key that must have signed it, as PEM text or a file's path.
    signed_by: Option<Located<String>>,
    /// A component with another hash is refused.
    sha256: Option<Located<Sha256>>,
    /// Replay requests to it, and compare what it would have done.
    #[serde(default)]
    shadow: bool,
    /// With `shadow`: the percentage of requests to replay. Default: 10.
    sample: Option<Located<Percent>>,
    /// The percentage of requests that it serves.
    share: Option<Located<Percent>>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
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
        mut self,
        name: Located<String>,
        upstreams: &[Upstream],
        issuers: &[Issuer],
        errors: &Errors,
    ) -> Result<Plugin, ConfigError> {
        let (path, download) = download::check(Keys {
            path: self.path.take(),
            url: self.url.take(),
            sha256: self.sha256.clone(),
            oci: self.oci.take(),
            digest: self.digest.take(),
            signed_by: self.signed_by.take(),
        })?;
        let upstreams = upstreams.iter().map(|upstream| upstream.name.as_str());
        let issuers = issuers.iter().map(|issuer| issuer.name.as_str());
        let allow = &self.allow;
        named(&allow.upstreams)
            .try_for_each(|name| exists("upstream", name, upstreams.clone(), errors))?;
        named(&allow.issuers)
            .try_for_each(|name| exists("issuer", name, issuers.clone(), errors))?;
        named(&allow.read).try_for_each(check_store)?;
        named(&allow.write).try_for_each(check_writable_store)?;
        for (file, path) in &self.files {
            let dots = || Err(format!("{file:?} is not a file's name"));
            let checked = if file.bytes().all(|it| it == b'.') { dots() } else { check_name(file) };
            checked.map_err(|cause| path.location.error(cause))?;
        }
        let candidate = self.candidate.take().map(check_candidate).transpose()?;
        Ok(Plugin { name, path, download, candidate, table: self })
    }
}

fn named(granted: &Option<Granted>) -> impl Iterator<Item = &Located<String>> {
    granted.iter().flat_map(|it| &it.0).filter(|name| name.as_str() != "*")
}

fn exists<'a>(
    kind: &str,
    name: &Located<String>,
    known: impl Iterator<Item = &'a str> + Clone,
    errors: &Errors,
) -> Result<(), ConfigError> {
    if known.clone().any(|known| known == name.as_str()) {
        return Ok(());
    }
    let error = unknown_name(kind, name, known);
    if errors.is_follow_on(&error) { Ok(()) } else { Err(error) }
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
    let CandidateTable { path, url, oci, digest, signed_by, sha256, shadow, sample, share } =
        table.value;
    let keys = Keys { path, url, sha256: sha256.clone(), oci, digest, signed_by };
    let (Some(path), download) = download::check(keys)? else {
        let error = table.location.error("the candidate has no component");
        return Err(error.with_fix("add path, or url and sha256, or oci"));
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
