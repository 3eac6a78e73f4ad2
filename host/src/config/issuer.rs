//! `[issuers.NAME]`: whose tokens are believed, and where their keys come from.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD};
use schemars::JsonSchema;
use serde::Deserialize;

use super::file::decode_lossy;
use super::token_scope::{self, Audience, Tenants};
use super::units::{AnyDuration, NonZeroDuration, seconds};
use super::{ConfigError, FilePath, Located, Secret, deref_to_table};

/// The size of an HS256 hash, which RFC 7518 §3.2 makes the least for a key.
const MIN_SECRET_BYTES: usize = 32;
const MAX_PEM_BYTES: usize = 1 << 20;

#[derive(Clone, PartialEq)]
pub(crate) struct Issuer {
    pub(crate) name: Located<String>,
    /// The `iss` to expect. Always present when the keys are fetched.
    pub(crate) url: Option<String>,
    /// Present if `url` stands for the issuers of several tenants.
    pub(crate) tenants: Option<Tenants>,
    pub(crate) audience: Audience,
    /// A token must have been issued to one of these. Empty: to any.
    pub(crate) clients: Vec<String>,
    pub(crate) keys: KeySource,
    /// The gateway as this issuer's client.
    pub(crate) client: Option<OAuthClient>,
    /// Whether the issuer is asked about tokens that are not JWTs.
    pub(crate) opaque_tokens: bool,
    table: IssuerTable,
}
deref_to_table!(Issuer, IssuerTable);

#[derive(Clone, PartialEq)]
pub(crate) struct OAuthClient {
    pub(crate) id: String,
    /// None for a public client.
    pub(crate) secret: Option<Secret>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Encoding {
    Text,
    Base64,
}

#[derive(Clone, PartialEq)]
pub(crate) enum KeySource {
    /// By OpenID Connect discovery, from the issuer's `url`, repeated here.
    Discovery(Located<String>),
    JwksUrl(Located<String>),
    /// PEM text, already read if the setting named a file.
    PublicKey(Located<String>),
    /// A `secret`, decoded.
    Secret(Located<Vec<u8>>),
    /// There are no keys: the issuer is asked about every token.
    Introspection,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct IssuerTable {
    /// The `iss` that tokens must carry. Keys are found from it.
    url: Option<Located<String>>,
    /// The ids that `{tenantid}` in `url` stands for; "*" means any.
    tenants: Option<Located<Vec<String>>>,
    /// A token's `aud` must name one of these; "*" means any. Required unless there is `clients` or
    /// a `secret`.
    audience: Option<Located<Vec<String>>>,
    /// A token's `azp` or `client_id` must be one of these. Default: any.
    clients: Option<Located<Vec<String>>>,
    /// Where the keys are fetched. Default: found from `url`.
    jwks_url: Option<Located<String>>,
    /// PEM text, or the path of a PEM file.
    public_key: Option<Located<String>>,
    /// A shared secret of at least 32 bytes.
    secret: Option<Secret>,
    /// How `secret` is written. Default: text.
    secret_encoding: Option<Located<Encoding>>,
    /// Where the gateway reaches the issuer. Default: `url`.
    pub(crate) internal_url: Option<Located<String>>,
    /// The gateway as a client of the issuer, for logins, logouts and introspection.
    client_id: Option<Located<String>>,
    /// That client's secret.
    client_secret: Option<Secret>,
    /// Where the issuer is asked about a token. Default: found from `url`.
    pub(crate) introspection_url: Option<Located<String>>,
    /// How long its answer is believed. Default: 30s.
    #[serde(default = "seconds::<30>", with = "AnyDuration")]
    pub(crate) introspection_cache: Duration,
    /// Ask the issuer about tokens that are not JWTs, or that lack the audience or client. Default:
    /// false.
    opaque_tokens: Option<Located<bool>>,
    /// PEM file of the authorities to trust. Default: the system's.
    pub(crate) ca: Option<FilePath>,
    /// Allowance for clocks that differ. Default: 30s.
    #[serde(default = "seconds::<30>", with = "AnyDuration")]
    pub(crate) leeway: Duration,
    /// How often keys are fetched again. Default: 5m.
    #[serde(default = "seconds::<300>", with = "NonZeroDuration")]
    pub(crate) refresh: Duration,
}

impl IssuerTable {
    pub(super) fn check(mut self, name: Located<String>) -> Result<Issuer, ConfigError> {
        if let Some(url) = self.url.as_ref().filter(|url| url.is_empty()) {
            return Err(url.location.error("url is empty").with_fix("give the tokens' `iss`"));
        }
        self.check_companions()?;
        let tenants = token_scope::tenants(self.tenants.take(), self.url.as_ref())?;
        let clients = token_scope::clients(self.clients.take())?;
        let has_secret = self.secret.is_some();
        let audience =
            token_scope::audience(self.audience.take(), !clients.is_empty(), has_secret)?;
        let encoding = self.secret_encoding.take().map_or(Encoding::Text, |it| it.value);
        let keys =
            match (&self.url, self.jwks_url.take(), self.public_key.take(), self.secret.take()) {
                (Some(url), None, None, None) => KeySource::Discovery(fetchable(url.clone())?),
                (Some(_), Some(jwks_url), None, None) => KeySource::JwksUrl(fetchable(jwks_url)?),
                (_, None, Some(key), None) => KeySource::PublicKey(public_key(key)?),
                (_, None, None, Some(secret)) => KeySource::Secret(shared_key(&secret, encoding)?),
                (None, None, None, None) if self.introspection_url.is_some() => {
                    KeySource::Introspection
                }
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
        for url in self.internal_url.iter().chain(&self.introspection_url) {
            fetchable(url.clone())?;
        }
        let secret = self.client_secret.take();
        let opaque = self.opaque_tokens.take().filter(|it| it.value);
        let issuer = Issuer {
            client: self.client_id.take().map(|id| OAuthClient { id: id.value, secret }),
            opaque_tokens: opaque.is_some(),
            url: self.url.take().map(|url| url.value),
            tenants,
            audience: audience.ok_or_else(|| token_scope::missing_audience(&name))?,
            clients,
            name,
            keys,
            table: self,
        };
        let opaque = opaque.as_ref().map(|it| &it.location);
        let asking = opaque.or(issuer.introspection_url.as_ref().map(|url| &url.location));
        if let Some((place, fix)) = asking.zip(issuer.lack_for_introspection()) {
            return Err(place.error("the issuer cannot be asked about tokens").with_fix(fix));
        }
        Ok(issuer)
    }

    /// Keys that mean nothing without another.
    fn check_companions(&self) -> Result<(), ConfigError> {
        if let Some(id) = self.client_id.as_ref().filter(|id| id.trim().is_empty()) {
            let fix = "give the id of the gateway's client at the issuer";
            return Err(id.location.error("client-id is empty").with_fix(fix));
        }
        let encoding = self.secret_encoding.as_ref().map(|it| &it.location);
        let internal_url = self.internal_url.as_ref().map(|it| &it.location);
        let client_secret = self.client_secret.as_ref().map(Secret::location);
        for (key, place, companion, is_there) in [
            ("secret-encoding", encoding, "secret", self.secret.is_some()),
            ("internal-url", internal_url, "url", self.url.is_some()),
            ("client-secret", client_secret, "client-id", self.client_id.is_some()),
        ] {
            if let Some(place) = place.filter(|_| !is_there) {
                let error = place.error(format!("{key} needs {companion} beside it"));
                return Err(error.with_fix(format!("set {companion}, or remove {key}")));
            }
        }
        Ok(())
    }
}

impl Issuer {
    /// Whether there is a URL to ask for its discovery document.
    pub(crate) fn is_discoverable(&self) -> bool {
        let is_web = |url: &String| url.starts_with("https://") || url.starts_with("http://");
        self.internal_url.is_some() || self.url.as_ref().is_some_and(is_web)
    }

    /// What has to be set before the issuer can be asked about tokens, if anything.
    pub(crate) fn lack_for_introspection(&self) -> Option<&'static str> {
        if self.client.as_ref().is_none_or(|client| client.secret.is_none()) {
            Some("set client-id and client-secret")
        } else if self.introspection_url.is_none() && !self.is_discoverable() {
            Some("set introspection-url")
        } else {
            None
        }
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

fn public_key(mut key: Located<String>) -> Result<Located<String>, ConfigError> {
    const FIX: &str = "give PEM text, from \"-----BEGIN PUBLIC KEY-----\" on, or the path of a file that holds it";
    if !key.contains("-----BEGIN") {
        let file = FilePath::new(&key.value, key.location.clone());
        let bytes = file.read(MAX_PEM_BYTES).map_err(|error| error.with_fix(FIX))?;
        key.value = decode_lossy(&bytes);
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

fn shared_key(secret: &Secret, encoding: Encoding) -> Result<Located<Vec<u8>>, ConfigError> {
    let location = secret.location().clone();
    let (bytes, fix) = match encoding {
        Encoding::Text => (secret.expose().into(), "make one with: openssl rand -hex 32"),
        Encoding::Base64 => {
            let bytes = from_base64(secret.expose()).ok_or_else(|| {
                let fix = "correct it, or remove secret-encoding to use the text as it is";
                location.error("secret is not base64").with_fix(fix)
            })?;
            (bytes, "make one with: openssl rand -base64 32")
        }
    };
    if bytes.len() < MIN_SECRET_BYTES {
        let cause =
            format!("secret is shorter than {MIN_SECRET_BYTES} bytes, so it can be guessed");
        return Err(location.error(cause).with_fix(fix));
    }
    Ok(Located { value: bytes, location })
}

/// As lenient as Java's decoders: either alphabet, any padding, line breaks, and spare bits.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    let config = NO_PAD.with_decode_allow_trailing_bits(true);
    let text: String = text.split_ascii_whitespace().collect();
    let text = text.trim_end_matches('=').replace('-', "+").replace('_', "/");
    GeneralPurpose::new(&base64::alphabet::STANDARD, config).decode(text).ok()
}

#[cfg(test)]
impl Issuer {
    /// The issuer whose table has the keys in `text`.
    pub(crate) fn from_toml(name: &str, text: &str) -> Result<Self, ConfigError> {
        let table: Located<IssuerTable> = super::read(text, "gateway.toml".as_ref())?;
        let name = Located { value: name.to_owned(), location: table.location };
        table.value.check(name)
    }
}
