//! `[issuers.NAME]`: whose tokens are believed, and where their keys come from.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::units::time;
use super::{ConfigError, FilePath, Located, Secret, Time, debug_as_place};

/// The size of an HS256 hash, which RFC 7518 §3.2 makes the least for a key.
const MIN_SECRET_BYTES: usize = 32;
const MAX_PEM_BYTES: usize = 1 << 20;

#[derive(Clone, PartialEq)]
pub(crate) struct Issuer {
    pub(crate) name: Located<String>,
    /// The `iss` to expect. Always present when the keys are fetched.
    pub(crate) url: Option<String>,
    /// A token must name one of these. Empty: the audience is not checked.
    pub(crate) audience: Vec<String>,
    pub(crate) keys: KeySource,
    /// The authorities to trust when fetching keys.
    pub(crate) ca: Option<FilePath>,
    pub(crate) leeway: Duration,
    pub(crate) refresh: Duration,
}
debug_as_place!(Issuer, name.location);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum KeySource {
    /// By OpenID Connect discovery, from the issuer's `url`, repeated here.
    Discovery(Located<String>),
    JwksUrl(Located<String>),
    /// PEM text, already read if the setting named a file.
    PublicKey(Located<String>),
    Secret(Secret),
}

#[derive(Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct IssuerTable {
    url: Option<Located<String>>,
    audience: Option<Located<Vec<String>>>,
    jwks_url: Option<Located<String>>,
    public_key: Option<Located<String>>,
    secret: Option<Secret>,
    ca: Option<FilePath>,
    #[serde(deserialize_with = "Time::or_zero")]
    leeway: Duration,
    #[serde(deserialize_with = "time")]
    refresh: Duration,
}

impl Default for IssuerTable {
    fn default() -> Self {
        Self {
            url: None,
            audience: None,
            jwks_url: None,
            public_key: None,
            secret: None,
            ca: None,
            leeway: Duration::from_secs(30),
            refresh: Duration::from_secs(5 * 60),
        }
    }
}

impl IssuerTable {
    pub(super) fn check(
        self,
        name: Located<String>,
        inputs: &mut Vec<PathBuf>,
    ) -> Result<Issuer, ConfigError> {
        if let Some(url) = self.url.as_ref().filter(|url| url.is_empty()) {
            return Err(url.location.error("url is empty").with_fix("give the tokens' `iss`"));
        }
        if let Some(audience) = &self.audience
            && (audience.is_empty() || audience.iter().any(String::is_empty))
        {
            let fix = "name an audience, or remove the key to accept any";
            return Err(audience.location.error("audience is empty").with_fix(fix));
        }
        let keys = match (&self.url, self.jwks_url, self.public_key, self.secret) {
            (Some(url), None, None, None) => KeySource::Discovery(fetchable(url.clone())?),
            (Some(_), Some(jwks_url), None, None) => KeySource::JwksUrl(fetchable(jwks_url)?),
            (_, None, Some(key), None) => KeySource::PublicKey(public_key(key, inputs)?),
            (_, None, None, Some(secret)) => KeySource::Secret(long_enough(secret)?),
            (None, Some(jwks_url), None, None) => {
                let error = jwks_url.location.error("jwks-url needs url beside it");
                return Err(error.with_fix("set url to the `iss` that the tokens carry"));
            }
            (None, None, None, None) => {
                let error = name.location.error(format!("issuer {:?} has no keys", *name));
                return Err(error.with_fix("set url, public-key or secret"));
            }
            _ => {
                let cause = format!("issuer {:?} has more than one source of keys", *name);
                let fix = "keep one of jwks-url, public-key and secret";
                return Err(name.location.error(cause).with_fix(fix));
            }
        };
        Ok(Issuer {
            name,
            url: self.url.map(|url| url.value),
            audience: self.audience.map(|audience| audience.value).unwrap_or_default(),
            keys,
            ca: self.ca,
            leeway: self.leeway,
            refresh: self.refresh,
        })
    }
}

fn fetchable(url: Located<String>) -> Result<Located<String>, ConfigError> {
    let uri = url.parse::<http::Uri>().unwrap_or_default();
    match (uri.scheme_str(), uri.authority()) {
        (_, Some(authority)) if authority.as_str().contains('@') => Err(url
            .location
            .error("an issuer's URL cannot carry credentials")
            .with_fix("remove them")),
        (Some("http" | "https"), Some(authority)) if !authority.host().is_empty() => Ok(url),
        _ => Err(url
            .location
            .error("keys cannot be fetched from this URL")
            .with_fix("write a URL that starts with https:// or http://")),
    }
}

fn public_key(
    mut key: Located<String>,
    inputs: &mut Vec<PathBuf>,
) -> Result<Located<String>, ConfigError> {
    const FIX: &str = "give PEM text, from \"-----BEGIN PUBLIC KEY-----\" on, or the path of a file that holds it";
    if !key.contains("-----BEGIN") {
        let file = FilePath::new(&key.value, key.location.clone());
        let bytes = file.read(MAX_PEM_BYTES, inputs).map_err(|error| error.with_fix(FIX))?;
        key.value = String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned();
    }
    if key.contains("PRIVATE KEY-----") {
        let fix = "give its public half: openssl pkey -in KEY.pem -pubout";
        return Err(key.location.error("public-key is a private key").with_fix(fix));
    }
    if !key.contains("-----BEGIN") {
        return Err(key.location.error("public-key names a file that is not PEM").with_fix(FIX));
    }
    Ok(key)
}

fn long_enough(secret: Secret) -> Result<Secret, ConfigError> {
    if secret.expose().len() >= MIN_SECRET_BYTES {
        return Ok(secret);
    }
    let cause = format!("secret is shorter than {MIN_SECRET_BYTES} bytes, so it can be guessed");
    Err(secret.location().error(cause).with_fix("make one with: openssl rand -hex 32"))
}

#[cfg(test)]
impl Issuer {
    /// The issuer whose table has the keys in `text`.
    pub(crate) fn from_toml(name: &str, text: &str) -> Result<Self, ConfigError> {
        let table: Located<IssuerTable> = super::read(text, "gateway.toml".as_ref())?;
        let name = Located { value: name.to_owned(), location: table.location };
        table.value.check(name, &mut Vec::new())
    }
}
